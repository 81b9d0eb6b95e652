"""`Design`: what a study simulates and what it estimates, checked before anything is computed."""

import inspect
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from gexp_jax.bundled_examples import example_or_path
from gexp_jax.data.reading.text import PathLike, name_of, read_toml
from gexp_jax.errors import SpecificationError, suggest
from gexp_jax.families.catalogue import BY_NAME
from gexp_jax.families.family import Family
from gexp_jax.families.lookup import find_family, named_after
from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.results import Tabular
from gexp_jax.model.model import Model
from gexp_jax.model.regression.regression_model import with_formulas
from gexp_jax.model.regression.simulation import for_covariates
from gexp_jax.numerics.arguments import PROBABILITY, one_of, plain_number, whole_number
from gexp_jax.status import Status
from gexp_jax.studies.design import drawing
from gexp_jax.studies.design.cells import Cell
from gexp_jax.studies.design.design_grid import SamplingPlan, read_cells, read_plans
from gexp_jax.studies.design.design_values import entries_of, listed, table, under
from gexp_jax.studies.design.estimators import (
    find_function,
    read_losses,
    read_methods,
    read_priors,
    read_targets,
)
from gexp_jax.studies.design.procedure import Procedure
from gexp_jax.studies.design.suitability import check_suitability
from gexp_jax.studies.design.units import Units, read_units

MAX_REPLICATES = 2_000_000_000
MAX_ROWS = 1_000_000
MAX_ESTIMATES = 2_000
MAX_CHECKED = 1_000

_CHECKED = 4  # replicates of each cell, if check = true
_FAILED_STATUSES = [status for status in Status if status not in (Status.OK, Status.BOUNDARY)]

SHOWN = (
    *("mean", "relative_mean", "bias", "empirical_se", "model_se", "mse", "rmse", "relative_rmse", "risk"),
    *("coverage", "length", "median", "median_bias", "median_abs_error", "robust_se"),
)
"""The measures of a row. Each has its Monte Carlo standard error under NAME_mcse."""


class Design(Tabular):
    """A simulation study. The arguments are the keys of a study file, and lists multiply into a grid.

    Where a file names a family, a scheme, a prior or a loss, Python may also give the object itself. The
    manual has the details of each key.

    Parameters
    ----------
    family : Family, regression, Model or str
        What is fitted; by default also what the data are drawn from.
    truth : dict
        The true value of each parameter: a number, a list, or a prior to draw it from.
    n, scheme, replicates, seed
        The sample sizes, the censoring schemes, the number of replicates in each cell, and the seed.
    methods : list
        Names such as "mle", tables with a name and its options, or your own functions.
    search : {"auto", "global", "local", "nearest"}
        As for `mle`, in every method that maximises a likelihood or another criterion. With "nearest", each
        climb starts at the true values.
    prior, losses, targets
        As for a single fit. Each may be a list.
    fix : dict, optional
        Parameters that are known.
    formula, covariates : optional
        For a regression: texts such as "lam ~ age", and the values or the law of each covariate.
    generator, shared : optional
        A family or a function that makes the data, if they do not come from `family`; and the names of
        the parameters that mean the same in both.
    level, intervals
        The level of all intervals; and True for equal-tailed credible intervals, or "hpd" for the shortest.
    check : int
        The number of replicates in each cell on which it is checked that the Bayes estimates exist.
    keep, show : list of str
        The statuses of failure whose estimates still enter the summaries; and the measures that tables show.
    folder : path, optional
        Where `FILE.py:NAME` is looked for.

    Examples
    --------
    >>> gx.Design("ge", truth={"alpha": [1, 2], "lam": 1}, n=[20, 50], replicates=100)
    Design(ge(alpha, lam): 4 cells of 100 replicates; mle)
    """

    cells: tuple[Cell, ...]
    procedure: Procedure
    replicates: int
    check: int
    keep: tuple[str, ...]
    show: tuple[str, ...]
    runs_user_code: bool

    def __init__(
        self,
        family: Any = "ge",
        *,
        truth: Any = None,
        n: Any = None,
        scheme: Any = "complete",
        replicates: int = 1000,
        seed: int = 0,
        methods: Any = "mle",
        search: str = "auto",
        prior: Any = "reciprocal",
        losses: Any = "squared",
        targets: Any = (),
        fix: Mapping[str, float] | None = None,
        formula: Any = None,
        covariates: Any = None,
        generator: Any = None,
        shared: Any = (),
        level: float = 0.95,
        intervals: bool | str = False,
        check: int | bool = 4,
        keep: Any = (),
        show: Any = ("mean", "rmse"),
        folder: PathLike | None = None,
    ) -> None:
        place = None
        if folder is not None:
            place = Path(folder)
        fitted, units = _read_family(family, formula, covariates, fix, place)
        source = _read_generator(generator, fitted, place)
        if units is not None and generator is not None:
            raise SpecificationError(
                "generator: With covariates, the data come from the fitted model: leave it out."
            )
        priors = read_priors(prior, place)
        chosen = read_targets(targets, fitted, place)
        procedure = Procedure(
            family=fitted,
            generator=source,
            shared=_read_shared(shared, fitted, source),
            seed=whole_number(seed, "seed", most=2**63 - 1, least=0),
            methods=read_methods(methods, search, place),
            priors=priors,
            targets=chosen,
            losses=read_losses(losses, list(chosen), fitted, place),
            level=plain_number(level, "level", PROBABILITY),
            intervals=_read_intervals(intervals),
            units=units,
        )
        if truth is None:
            raise SpecificationError(
                f"truth: The true values are missing. Give those of {', '.join(procedure.source.parameters)}."
            )
        plans = _read_plans(n, scheme, units, place)
        cells = read_cells(truth, plans, procedure.source, list(priors.values()), extras=callable(source))
        _limit_size(len(cells), procedure.count)
        with under("keep"):
            kept = tuple(one_of(name, _FAILED_STATUSES, "failed status") for name in listed(keep, empty=True))
        with under("show"):
            shown = tuple(one_of(name, SHOWN, "measure") for name in listed(show))
        has_other_law = not (_is_built_in(fitted) and _is_built_in(source))
        vars(self).update(  # __setattr__ refuses every change
            cells=cells,
            procedure=procedure,
            replicates=whole_number(replicates, "replicates", most=MAX_REPLICATES),
            check=_read_check(check),
            keep=kept,
            show=shown,
            runs_user_code=has_other_law or _holds_code([truth, scheme, methods, prior, losses, targets]),
        )
        check_suitability(procedure, cells)

    @classmethod
    def from_file(cls, path: PathLike, **changes: Any) -> "Design":
        """The design in a TOML study file, or in a bundled one by name.

        Keyword arguments replace the file's keys.
        """
        path = example_or_path(path)
        entries = read_toml(path)
        with under(name_of(path)):
            check_keys(entries)
            check_keys(changes)
            _check_placement(entries)
            return cls(**{**entries, **changes}, folder=Path(os.path.expanduser(path)).parent)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Design is immutable: build a new one.")

    def _locate(self, cell: int, replicate: int) -> tuple[Cell, int]:
        index = whole_number(cell, "cell", most=len(self.cells) - 1, least=0)
        return self.cells[index], whole_number(replicate, "replicate", most=MAX_REPLICATES, least=0)

    def sample(self, cell: int, replicate: int) -> Any:
        """The data of one replicate, drawn again. Cells and replicates are numbered from 0."""
        return drawing.one_replicate(self.procedure, *self._locate(cell, replicate))[0]

    def truth(self, cell: int, replicate: int = 0) -> dict[str, float]:
        """The true parameters of one replicate, which vary if they are drawn from a prior."""
        return drawing.one_replicate(self.procedure, *self._locate(cell, replicate))[1]

    def _columns(self) -> dict[str, Any]:
        names = dict.fromkeys(name for cell in self.cells for name in cell.truth)
        return {
            "cell": range(len(self.cells)),
            "n": [cell.n for cell in self.cells],
            "scheme": [repr(cell.scheme) for cell in self.cells],
            **{f"truth.{name}": [cell.truth.get(name) for cell in self.cells] for name in names},
        }

    def __repr__(self) -> str:
        methods = ", ".join(method.label for method in self.procedure.methods)
        size = f"{len(self.cells)} cells of {self.replicates} replicates"
        return f"Design({self.procedure.family}: {size}; {methods})"


KEYS = tuple(key for key in inspect.signature(Design).parameters if key != "folder")


def check_keys(entries: Mapping[str, Any]) -> None:
    """Refuses a key that a design does not have."""
    for key in entries:
        if key not in KEYS:
            raise SpecificationError(f"There is no key {key!r}. {suggest(key, KEYS)}")


def _check_placement(entries: Mapping[str, Any]) -> None:
    """Finds a key of the design that stands below a [table], to which TOML then gives it."""
    if _holds_code([entries.get("family", ""), entries.get("generator", "")]):
        return  # a user's code may have a parameter of any name
    for heading in ("truth", "fix", "losses"):
        if not isinstance(entries.get(heading), Mapping):
            continue
        for key in entries[heading]:
            if key in KEYS:
                raise SpecificationError(
                    f"{heading}: {key} belongs at the top level: move it above [{heading}]."
                )


def _find_model(spec: Any, folder: Path | None) -> Parametric:
    found = find_function(spec, folder)
    if isinstance(found, Family) and found is not spec:
        return named_after(found, spec)
    if isinstance(found, Parametric):
        return found
    return find_family(spec, folder)


def _read_family(
    spec: Any, formula: Any, covariates: Any, fix: Any, folder: Path | None
) -> tuple[Parametric, Units | None]:
    """The model that is fitted, and the covariates of its units if it has any."""
    with under("family"):
        family = _find_model(spec, folder)
    with under("formula"):
        family = with_formulas(family, formula)
    units = read_units(covariates, family, folder)
    if units is not None:
        with under("formula"):
            family = for_covariates(family, units.reference())
    with under("fix"):
        if fix is None:
            fix = {}
        values = {name: plain_number(value, name) for name, value in table(fix, "{ lam = 1.0 }").items()}
        family = family.fix(**values)
        if not family.parameters:
            raise SpecificationError(f"Every parameter of {family} is fixed: leave one free.")
    with under("family"):
        return family._current(), units


def _read_generator(spec: Any, fitted: Parametric, folder: Path | None) -> Parametric | Callable[..., Any]:
    with under("generator"):
        if spec is None and isinstance(fitted, Model):
            raise SpecificationError(
                "A Model does not say how its data arise: give generator(key, n, **truth)."
            )
        if spec is None:
            return fitted
        found = find_function(spec, folder)
        if callable(found):
            return found
        if isinstance(found, Family):
            spec = found
        return find_family(spec, folder)._current()


def _read_shared(spec: Any, fitted: Parametric, generator: Any) -> tuple[str, ...]:
    """The fitted parameters that have true values. All have, unless another family makes the data."""
    shares_all = callable(generator) or generator.definition == getattr(fitted, "definition", None)
    with under("shared"):
        names = tuple(str(name) for name in listed(spec, empty=True))
        for name in names:
            fitted.full_space.index(name)  # refuses an unknown name
            if not shares_all:
                generator.full_space.index(name)
    if shares_all:
        return fitted.full_space.names
    return names


def _read_intervals(value: Any) -> str | None:
    if value is False:
        return None
    if value is True:
        return "equal_tailed"
    with under("intervals"):
        return one_of(value, ("equal_tailed", "hpd"), "kind of interval")


def _read_plans(n: Any, scheme: Any, units: Units | None, folder: Path | None) -> list[SamplingPlan]:
    if units is None:
        return read_plans(n, scheme, folder)
    if n is None and units.period > 2:  # a shorter design only lists the levels of a covariate
        n = units.period
    plans = read_plans(n, scheme, folder)
    with under("n"):
        for plan in plans:
            units.check_size(plan.n)
    return plans


def _read_check(value: Any) -> int:
    if value is True:
        return _CHECKED
    if value is False:
        return 0
    return whole_number(value, "check", most=MAX_CHECKED, least=0)


def _limit_size(cells: int, estimates: int) -> None:
    if estimates > MAX_ESTIMATES or cells * estimates > MAX_ROWS:
        raise SpecificationError(
            f"The grid has {cells:,} cells of {estimates:,} estimates. The limits are {MAX_ESTIMATES:,} "
            f"estimates a cell and {MAX_ROWS:,} in all: shorten its lists, or split the study."
        )


def _is_built_in(law: object) -> bool:
    definition = getattr(law, "definition", None)
    return any(definition == family.definition for family in BY_NAME.values())


def _holds_code(spec: object) -> bool:
    """Whether an entry holds an object or names a Python file. Its label may then not describe it in full."""
    if isinstance(spec, Mapping | list | tuple):
        return any(map(_holds_code, entries_of(spec)))
    if isinstance(spec, str):
        return ".py:" in spec
    return not isinstance(spec, int | float)
