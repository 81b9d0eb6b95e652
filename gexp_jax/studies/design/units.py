"""The covariates of a study's units: a fixed design, or columns that each replicate draws."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from gexp_jax.data.covariates import ROW, Covariates, as_column, labels_of
from gexp_jax.data.reading.read import read_columns
from gexp_jax.errors import SpecificationError, suggest
from gexp_jax.families.parametric import Parametric
from gexp_jax.language.calls import read_call
from gexp_jax.numerics.arguments import plain_number, whole_number
from gexp_jax.numerics.sizes import require_draws
from gexp_jax.studies.design.design_values import is_list, table, under

_LAWS: dict[str, Callable[..., np.ndarray]] = {
    "normal": lambda rng, n, mean=0.0, sd=1.0: rng.normal(mean, sd, n),
    "lognormal": lambda rng, n, mu=0.0, sigma=1.0: rng.lognormal(mu, sigma, n),
    "uniform": lambda rng, n, lower=0.0, upper=1.0: rng.uniform(lower, upper, n),
    "exponential": lambda rng, n, rate=1.0: rng.exponential(1 / rate, n),
    "bernoulli": lambda rng, n, p=0.5: 1.0 * rng.binomial(1, p, n),
}
_REFERENCE_UNITS = 4096  # are drawn to place the knots and centres of a formula
_LONGEST_DESIGN = 1_000_000


def _draw(text: str, rng: np.random.Generator, n: int) -> np.ndarray:
    """n values from a law that is written as in "normal(0, 1)"."""
    name, given, named = read_call(text, "normal(0, 1)")
    if name not in _LAWS:
        raise SpecificationError(f"There is no law {name!r} for a covariate. {suggest(name, _LAWS)}")
    try:
        return _LAWS[name](rng, n, *(plain_number(x, name) for x in given), **named)
    except (TypeError, ValueError, ZeroDivisionError) as error:
        reason = re.sub(r".*<lambda>\(\) ", "it ", str(error))  # Python's message names the function
        raise SpecificationError(f"{text} cannot be drawn from: {reason}.") from None


@dataclass(frozen=True, eq=False)
class Units:
    """A fixed column is repeated until it has n entries, as R would recycle it."""

    fixed: Covariates
    drawn: Mapping[str, str]

    @property
    def period(self) -> int:
        """The smallest n in which every fixed column is repeated whole."""
        return math.lcm(*map(len, jax.tree.leaves(dict(self.fixed))))

    def check_size(self, n: int) -> None:
        if n % self.period:
            raise SpecificationError(
                f"The design has {self.period} units, so n must be a multiple of that, not {n}."
            )

    def table(self, n: int, seeds: Iterable[int | Sequence[int]]) -> Covariates:
        """The covariates of n units. Each column has a row for each seed, or one row if none is drawn."""
        generators = []
        if self.drawn:
            generators = [np.random.default_rng(seed) for seed in seeds]
        rows = max(len(generators), 1)
        require_draws(rows, n, len(self.fixed) + len(self.drawn))
        fixed = {**self.fixed, ROW: np.arange(float(n))}
        columns = jax.tree.map(lambda column: np.tile(np.resize(column, n), (rows, 1)), fixed)
        for name, law in self.drawn.items():
            columns[name] = np.array([_draw(law, rng, n) for rng in generators])
        return columns

    def reference(self) -> Covariates:
        """Units that set a model's levels, knots and centres, whatever the cell and the seed."""
        n = self.period
        if self.drawn:
            n *= math.ceil(_REFERENCE_UNITS / self.period)
        return jax.tree.map(lambda column: column[0], self.table(n, [0]))

    def describe(self) -> dict[str, Any]:
        return {**{name: labels_of(column).tolist() for name, column in self.fixed.items()}, **self.drawn}


def _repeated_levels(counts_by_level: Mapping[Any, Any]) -> list[Any]:
    """Each level as often as its count. TOML's keys are text, so they are read as numbers if all can be."""
    counts = [
        whole_number(count, f"The count of {level}", most=_LONGEST_DESIGN)
        for level, count in counts_by_level.items()
    ]
    whole_number(sum(counts), "The sum of the counts", 0, _LONGEST_DESIGN)
    levels = list(counts_by_level)
    if all(re.fullmatch(r"-?\d+(\.\d+)?", str(level)) for level in levels):
        levels = [float(level) for level in levels]
    return np.repeat(levels, counts).tolist()


def _is_flat_list(spec: Any) -> bool:
    if not is_list(spec) and np.ndim(spec) != 1:
        return False
    return len(spec) > 0 and not any(map(is_list, spec))


def _fixed_column(spec: Any) -> Any:
    """From a list, or from a table of each value's count."""
    if isinstance(spec, Mapping):
        return as_column(_repeated_levels(spec))
    if not _is_flat_list(spec):
        raise SpecificationError(
            "Give a list of values, a table of counts such as { a = 20, b = 30 }, or a law such as "
            '"normal(0, 1)".'
        )
    return as_column(spec)


def _needed_covariates(model: Parametric) -> list[str]:
    """The columns that the model reads. The cause of a failure is drawn with it, and is no covariate."""
    selector = model.hints.selector
    if selector is not None and selector.are_causes:
        return [name for name in model._variables if name != selector.column]
    return list(model._variables)


def _given_covariates(spec: Any, folder: Path | None) -> dict[str, Any]:
    if spec is None:
        return {}
    if isinstance(spec, str | Path):
        spec = read_columns(Path(folder or ".") / spec)
    if hasattr(spec, "columns"):  # a DataFrame
        return dict(spec.items())
    return table(spec, '{ age = "normal(60, 10)" }')


def _units_of(given: Mapping[str, Any]) -> Units:
    fixed, drawn = {}, {}
    for name, spec in given.items():
        if isinstance(spec, str):
            drawn[name] = spec
        else:
            with under(name):
                fixed[name] = _fixed_column(spec)
    units = Units(dict(sorted(fixed.items())), drawn)
    whole_number(units.period, "The length of the design", most=_LONGEST_DESIGN)
    units.reference()  # refuses a law that cannot be drawn from
    return units


def read_units(spec: Any, model: Parametric, folder: Path | None) -> Units | None:
    """The key `covariates`, which is a table of columns, a DataFrame or a file. None for a plain family.

    The groups of a model with groups are by default of equal size.
    """
    needed = _needed_covariates(model)
    selector = model.hints.selector
    with under("covariates"):
        given = _given_covariates(spec, folder)
        if selector is not None and selector.column in needed:
            given.setdefault(selector.column, list(selector.levels))
        for name in needed:
            if name not in given:
                raise SpecificationError(
                    f'{name} is missing: give its values as a list, or a law such as "normal(0, 1)".'
                )
        if given and not needed:
            raise SpecificationError(f"{model.name} reads no covariates: give a formula.")
        if not needed and not hasattr(model, "formulas"):
            return None
        return _units_of(given)
