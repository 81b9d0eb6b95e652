"""The covariates of a study's units: a fixed design, or columns that each replicate draws."""

import math
import re
from collections.abc import Mapping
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

_LAWS: dict[str, Any] = {
    "normal": lambda rng, n, mean=0.0, sd=1.0: rng.normal(mean, sd, n),
    "lognormal": lambda rng, n, mu=0.0, sigma=1.0: rng.lognormal(mu, sigma, n),
    "uniform": lambda rng, n, lower=0.0, upper=1.0: rng.uniform(lower, upper, n),
    "exponential": lambda rng, n, rate=1.0: rng.exponential(1 / rate, n),
    "bernoulli": lambda rng, n, p=0.5: 1.0 * rng.binomial(1, p, n),
}
_REFERENCE_UNITS = 4096
_LONGEST_DESIGN = 1_000_000


def _draw(text: str, rng: np.random.Generator, n: int) -> np.ndarray:
    name, given, named = read_call(text, "normal(0, 1)")
    if name not in _LAWS:
        raise SpecificationError(f"There is no law {name!r} for a covariate. {suggest(name, _LAWS)}")
    try:
        return _LAWS[name](rng, n, *(plain_number(x, name) for x in given), **named)  # type: ignore[no-any-return]
    except (TypeError, ValueError, ZeroDivisionError) as error:
        raise SpecificationError(
            f"{text} cannot be drawn from: {re.sub(r'.*lambda>.. ', 'it ', str(error))}."
        ) from None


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

    def table(self, n: int, seeds: Any) -> Covariates:
        """With a row for each seed, or a single row if nothing is drawn."""
        rngs: list[Any] = [np.random.default_rng(seed) for seed in seeds] if self.drawn else [None]
        require_draws(len(rngs), n, len(self.fixed) + len(self.drawn))
        fixed = jax.tree.map(
            lambda column: np.tile(np.resize(column, n), (len(rngs), 1)),
            {**self.fixed, ROW: np.arange(float(n))},
        )
        return {
            **fixed,
            **{name: np.array([_draw(text, rng, n) for rng in rngs]) for name, text in self.drawn.items()},
        }  # type: ignore[arg-type]

    def reference(self) -> Covariates:
        """Units that set a model's levels, knots and centres, whatever the cell and the seed."""
        n = self.period * (-(-_REFERENCE_UNITS // self.period) if self.drawn else 1)
        return jax.tree.map(lambda column: column[0], self.table(n, [0]))  # type: ignore[no-any-return]

    def describe(self) -> dict[str, Any]:
        return {**{name: labels_of(column).tolist() for name, column in self.fixed.items()}, **self.drawn}


def _fixed_column(spec: Any) -> Any:
    """From a list, or from a table of each value's count."""
    if isinstance(spec, Mapping):
        counts = [
            whole_number(count, f"The count of {level}", most=_LONGEST_DESIGN)
            for level, count in spec.items()
        ]
        whole_number(sum(counts), "The sum of the counts", 0, _LONGEST_DESIGN)
        is_numeric = all(re.fullmatch(r"-?\d+(\.\d+)?", str(level)) for level in spec)
        return as_column(
            np.repeat([float(level) if is_numeric else level for level in spec], counts).tolist()
        )
    if not (is_list(spec) or np.ndim(spec) == 1) or not len(spec) or any(map(is_list, spec)):
        raise SpecificationError(
            "Give a list of values, a table of counts such as { a = 20, b = 30 }, or a law such as "
            '"normal(0, 1)".'
        )
    return as_column(spec)


def read_units(spec: Any, model: Parametric, folder: Path | None) -> Units | None:
    """The key `covariates`: a table of columns, a DataFrame or a file.

    Groups are by default of equal size.
    """
    selector = model.hints.selector
    wanted = [
        name
        for name in model._variables
        if not (selector and selector.are_causes and name == selector.column)
    ]
    with under("covariates"):
        if isinstance(spec, str | Path):
            spec = read_columns((folder or Path()) / spec)
        given = (
            {}
            if spec is None
            else dict(spec.items())
            if hasattr(spec, "columns")
            else table(spec, '{ age = "normal(60, 10)" }')
        )
        if selector and selector.column in wanted:
            given.setdefault(selector.column, list(selector.levels))
        if missing := [name for name in wanted if name not in given]:
            raise SpecificationError(
                f'{missing[0]} is missing: give its values as a list, or a law such as "normal(0, 1)".'
            )
        if given and not wanted:
            raise SpecificationError(f"{model.name} reads no covariates: give a formula.")
        drawn, fixed = {name: own for name, own in given.items() if isinstance(own, str)}, {}
        for name in given.keys() - drawn.keys():
            with under(name):
                fixed[name] = _fixed_column(given[name])
        units = Units(dict(sorted(fixed.items())), drawn)
        whole_number(units.period, "The length of the design", most=_LONGEST_DESIGN)
        units.reference()
    return units if wanted or hasattr(model, "formulas") else None
