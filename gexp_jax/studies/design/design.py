"""`Design`: what a study simulates and what it estimates, checked before anything is computed."""

import functools
import inspect
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from gexp_jax.bundled_examples import example_or_path
from gexp_jax.data.batch import Batch
from gexp_jax.data.reading.text import PathLike, name_of, read_toml
from gexp_jax.data.sample import Sample
from gexp_jax.data.schemes.scheme import endless_test
from gexp_jax.errors import SpecificationError, suggest
from gexp_jax.families.catalogue import BY_NAME, SignedGompertz
from gexp_jax.families.family import Family, drawable
from gexp_jax.families.lookup import find_family, named_after
from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.results import Tabular
from gexp_jax.model.density import bind_prior
from gexp_jax.model.model import Model
from gexp_jax.model.regression.regression_model import with_formulas
from gexp_jax.model.regression.simulation import for_covariates
from gexp_jax.numerics.arguments import PROBABILITY, one_of, plain_number, whole_number
from gexp_jax.status import Status
from gexp_jax.studies.design import drawing
from gexp_jax.studies.design.cells import Cell, read_cells, read_plans
from gexp_jax.studies.design.design_values import listed, table, under
from gexp_jax.studies.design.estimators import (
    find_function,
    read_losses,
    read_methods,
    read_priors,
    read_targets,
)
from gexp_jax.studies.design.procedure import Procedure
from gexp_jax.studies.design.units import Units, read_units

MAX_REPLICATES = 2_000_000_000
MAX_ROWS = 1_000_000
MAX_ESTIMATES = 2_000
MAX_CHECKED = 1_000

SHOWN = (
    *("mean", "relative_mean", "bias", "empirical_se", "model_se", "mse", "rmse", "relative_rmse", "risk"),
    *("coverage", "length", "median", "median_bias", "median_abs_error", "robust_se"),
)
"""The measures of a row. Each has its Monte Carlo standard error under NAME_mcse."""


class Design(Tabular):
    """A simulation study. The arguments are the keys of a study file, and lists multiply into a grid.

    Wherever a file takes text, Python may also give the object itself. The manual has the details of each
    key.

    Parameters
    ----------
    family : Family, regression, Model or str
        What is fitted; by default also what the data are drawn from.
    truth : dict
        The true value of each parameter: a number, a list, or a prior to draw it from.
    n, scheme, replicates, seed
        The sample sizes, how the tests are run, how many of each, and the seed.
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
        Another source of the data, and the parameters that it has in common with the family.
    level, intervals
        The level of intervals; and True or "hpd" for credible intervals.
    check : int
        On how many replicates of each cell the Bayes estimates are checked to exist.
    keep, show : list of str
        Failed statuses whose values still count, and the measures that tables show.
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
        place = None if folder is None else Path(folder)
        fitted, units = _read_family(family, formula, covariates, fix, place)
        source = _read_generator(generator, fitted, place)
        if units and generator is not None:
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
        plans = read_plans(units.period if n is None and units and units.period > 2 else n, scheme, place)
        for size, _ in plans if units else ():
            with under("n"):
                units.check_size(size)  # type: ignore[union-attr]
        cells = read_cells(truth, plans, procedure.source, list(priors.values()), extras=callable(source))
        _limit_size(len(cells), procedure.count)
        with under("keep"):
            kept = tuple(one_of(name, list(Status)[2:], "failed status") for name in listed(keep, empty=True))
        with under("show"):
            shown = tuple(one_of(name, SHOWN, "measure") for name in listed(show))
        is_built_in = lambda item: any(
            getattr(item, "definition", 0) == f.definition for f in BY_NAME.values()
        )
        vars(self).update(
            cells=cells,
            procedure=procedure,
            replicates=whole_number(replicates, "replicates", most=MAX_REPLICATES),
            check=4 * check
            if isinstance(check, bool)
            else whole_number(check, "check", most=MAX_CHECKED, least=0),
            keep=kept,
            show=shown,
            runs_user_code=not (is_built_in(fitted) and is_built_in(source))
            or _holds_code([truth, scheme, methods, prior, losses, targets]),
        )
        _check_suitability(procedure, cells)

    @classmethod
    def from_file(cls, path: PathLike, **changes: Any) -> "Design":
        """The design in a TOML study file, or in a bundled one by name.

        Keyword arguments replace the file's keys.
        """
        entries = read_toml(path := example_or_path(path))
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
    """In TOML, every key below a [table] belongs to it. A user's code may have a parameter of any name."""
    if _holds_code([entries.get("family", ""), entries.get("generator", "")]):
        return
    for key in ("truth", "fix", "losses"):
        if isinstance(entries.get(key), Mapping) and (
            strays := [name for name in entries[key] if name in KEYS]
        ):
            raise SpecificationError(f"{key}: {strays[0]} belongs at the top level: move it above [{key}].")


def _read_family(
    spec: Any, formula: Any, covariates: Any, fix: Any, folder: Path | None
) -> tuple[Parametric, Units | None]:
    with under("family"):
        found = find_function(spec, folder)
        if isinstance(found, Family) and found is not spec:
            found = named_after(found, spec)
        family = found if isinstance(found, Parametric) else find_family(spec, folder)
    with under("formula"):
        family = with_formulas(family, formula)
    if units := read_units(covariates, family, folder):
        with under("formula"):
            family = for_covariates(family, units.reference())
    with under("fix"):
        values = table({} if fix is None else fix, "{ lam = 1.0 }")
        family = family.fix(**{name: plain_number(value, name) for name, value in values.items()})
        if not family.parameters:
            raise SpecificationError(f"Every parameter of {family} is fixed: leave one free.")
    with under("family"):
        return family._current(), units


def _read_generator(spec: Any, fitted: Parametric, folder: Path | None) -> Any:
    with under("generator"):
        if spec is None and isinstance(fitted, Model):
            raise SpecificationError(
                "A Model does not say how its data arise: give generator(key, n, **truth)."
            )
        if spec is None:
            return fitted
        found = find_function(spec, folder)
        return (
            found
            if callable(found)
            else find_family(found if isinstance(found, Family) else spec, folder)._current()
        )


def _read_shared(spec: Any, fitted: Parametric, generator: Any) -> tuple[str, ...]:
    same = callable(generator) or generator.definition == getattr(fitted, "definition", None)
    with under("shared"):
        names = [str(name) for name in listed(spec, empty=True)]
        for name in names:
            fitted.full_space.index(name)
            (fitted if same else generator).full_space.index(name)
    return fitted.full_space.names if same else tuple(names)


def _read_intervals(value: Any) -> str | None:
    if isinstance(value, bool):
        return "equal_tailed" if value else None
    with under("intervals"):
        return one_of(value, ("equal_tailed", "hpd"), "kind of interval")


def _without_counts(batch: Batch) -> Batch:
    """Those of a dummy sample are no numbers."""
    if not isinstance(batch.data, Sample):
        return batch
    return Batch(Sample.of_rows({kind: rows._replace(count=None) for kind, rows in batch.data.rows.items()}))


def _check_suitability(procedure: Procedure, cells: Sequence[Cell]) -> None:
    """Raises if the generator, a prior or a target does not suit the design."""
    if isinstance(procedure.generator, Family) and not procedure.units:
        for truth in {tuple(cell.truth.items()) for cell in cells if cell.truth_prior is None}:
            with under("truth"):
                drawable(procedure.generator, dict(truth))
        for cell in (cell for cell in cells if cell.truth_prior is None and cell.scheme.kind == "complete"):
            # The other built-in families have no mass at infinity, and need not wait for a compilation.
            law = procedure.generator
            may_never_fail = law.definition.key not in BY_NAME or law.definition == SignedGompertz.definition
            if may_never_fail and law.logsf(1e300, **{k: cell.truth[k] for k in law.parameters}) > -9:
                raise endless_test(cell.scheme, law.name)
    for cell in {id(cell.truth_prior): cell for cell in cells}.values():
        with under("truth"):
            drawing.verify_truth(procedure, cell)
    has_ends = isinstance(procedure.family, Family) and not procedure.family.definition.support.is_usual
    for cell in {cell.scheme.kind: cell for cell in cells}.values():
        with under("generator" if callable(procedure.generator) else "family"):
            shapes = None if procedure.units else drawing.shapes(procedure, cell)
        shapes = Sample.of_rows(shapes.rows) if isinstance(shapes, Sample) else shapes
        # Only the shapes matter. A time that is NaN lies outside no support.
        filled = lambda leaf: np.full((1, *leaf.shape), np.nan if has_ends else 1, leaf.dtype)
        dummy = (
            drawing.draw(procedure, cell, np.arange(1), None)[0]
            if procedure.units
            else Batch(jax.tree.map(filled, shapes))
        )
        for chosen in procedure.methods:
            with under(f"methods: {chosen.label}"):
                chosen.method.check_suits(procedure.family, _without_counts(dummy), chosen.options)
        with under("prior"):
            for prior in procedure.priors.values() if procedure.bayesian else ():
                bind_prior(procedure.family, dummy, prior)[0].on_support()
    with under("targets"):
        params = dict.fromkeys(procedure.family.full_space.names, 0.5)
        for target in procedure.targets.values():
            if target.function is not None:
                jax.eval_shape(functools.partial(target.value, procedure.family), params)


def _limit_size(cells: int, estimates: int) -> None:
    if estimates > MAX_ESTIMATES or cells * estimates > MAX_ROWS:
        raise SpecificationError(
            f"The grid has {cells:,} cells of {estimates:,} estimates. The limits are {MAX_ESTIMATES:,} "
            f"estimates a cell and {MAX_ROWS:,} in all: shorten its lists, or split the study."
        )


def _holds_code(spec: Any) -> bool:
    """Whether an entry holds anything that its label might not describe in full."""
    if isinstance(spec, Mapping | list | tuple):
        return any(map(_holds_code, spec.values() if isinstance(spec, Mapping) else spec))
    return ".py:" in spec if isinstance(spec, str) else not isinstance(spec, int | float)
