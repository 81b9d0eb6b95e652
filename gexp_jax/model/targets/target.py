"""Targets: the quantities that are estimated."""

import math
import operator
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data.covariates import SAMPLE
from gexp_jax.errors import SpecificationError
from gexp_jax.families.definition import Definition, Params
from gexp_jax.families.integrals.moments import log_mean_life
from gexp_jax.families.parametric import Parametric
from gexp_jax.model.targets.given_units import Given, UnitTable, design_rows, units_given
from gexp_jax.numerics.arguments import PROBABILITY, numbers_in, whole_number
from gexp_jax.numerics.compiler.user_function import call_by_name
from gexp_jax.numerics.constraints import Constraint, positive, real
from gexp_jax.numerics.pytree import Array, ArrayLike, Aside, added_later, array_module, pytree, show, static
from gexp_jax.numerics.sizes import MOST_POINTS
from gexp_jax.numerics.special import log_neg_log

_LOG_FUNCTIONS: dict[str, Callable[[Definition, Params, Array], Array]] = {
    "survival": lambda definition, params, t: definition.logsf(t, params),
    "hazard": lambda definition, params, t: definition.log_hazard(t, params),
    "cumulative_hazard": lambda definition, params, t: _log_cumulative_hazard(definition, params, t),
    "quantile": lambda definition, params, q: jnp.log(definition.inverse_logcdf(jnp.log(q), params)),
    "mean": lambda definition, params, _: log_mean_life(definition, params),
}


def _log_cumulative_hazard(definition: Definition, params: Params, t: Array) -> Array:
    return log_neg_log(definition.logsf(t, params), definition.logcdf(t, params))


def _shown(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


@pytree
class Target:
    """A quantity to estimate: a scalar function of the parameters.

    Make one with `survival`, `hazard`, `quantile`, `mean`, `target` and their like. Its time or probability
    is data, so a new one compiles nothing.

    Examples
    --------
    >>> gx.survival(50.0).label
    'survival:50'
    """

    argument: Array
    name: str = static()
    kind: str = static()  # "parameter", "function", "lifetime" or "prediction"
    range: Constraint | None = static(default=None)
    function: Callable[..., Array] | None = static(default=None)
    given: Aside = static(default=Aside(()))  # the covariates of each unit that it is about
    rows: Array = None  # the same as rows of the model's design
    rows_by_sample: Array = added_later()  # in their place, where each sample of a batch has its own design
    unit_index: Array = added_later()  # for a table of units, the row of it behind each point of the curve

    @property
    def label(self) -> str:
        """The name in tables, as the command line writes it: `alpha`, `survival:50`."""
        argument = self._own_argument
        is_number = argument is not None and np.size(argument) == 1 and (self._table or not np.ndim(argument))
        return (f"{self.name}:{show(argument.reshape(()), 12)}" if is_number else self.name) + self._units

    @property
    def _table(self) -> UnitTable | None:
        return next((unit for unit in self.given.value if isinstance(unit, UnitTable)), None)

    @property
    def _own_argument(self) -> Array:
        """Before it was repeated for each row of a table."""
        if self.argument is None or not self._table or not np.ndim(self.unit_index):
            return self.argument
        return self.argument[: len(self.argument) // self._table.size]

    @property
    def _units(self) -> str:
        if self._table:
            return ""
        return "".join(
            f"[{','.join(f'{name}={_shown(value)}' for name, value in unit.items())}]"
            for unit in self.given.value
        )

    def _covariates_along(self, model: Parametric) -> dict[str, np.ndarray]:
        """For a table of units, the covariates at each point of the curve."""
        if not self._table:
            return {}
        return {name: column[self.unit_index] for name, column in self._table.shown(model).items()}

    def _for_model(self, model: Parametric) -> "Target":
        """With the covariates of its units worked out for this model."""
        if self.kind in ("parameter", "function"):
            return self
        if not self.given.value:
            if model._needs_covariates:
                example = ", ".join(f'"{name}": ...' for name in model._variables)
                raise SpecificationError(
                    f"Under {model.name}, {self.label} depends on the covariates: add given={{{example}}}, "
                    f"or in text {self.label}[{model._variables[0]}=...]."
                )
            model.lifetime_law(f"The target {self.label}, unlike a function of the parameters,")
            return self
        if self._table:
            return self._for_table(model, self._table)
        rows = np.concatenate([design_rows(model, unit) for unit in self.given.value])
        return self._with_rows(model, np.broadcast_to(rows, (*np.shape(self.argument), *rows.shape)))

    def _for_table(self, model: Parametric, table: UnitTable) -> "Target":
        """A curve that runs through the rows, and within each row through the times."""
        argument = self._own_argument
        whole_number(
            table.size * np.size(argument), "The rows of given, times the points of each,", most=MOST_POINTS
        )
        index = np.repeat(np.arange(table.size), np.size(argument))
        if argument is not None:
            argument = array_module(argument).tile(argument, table.size)
        curve = replace(self, argument=argument, unit_index=index)
        return curve._with_rows(model, design_rows(model, table)[index, None])

    def _with_rows(self, model: Parametric, rows: np.ndarray) -> "Target":
        if model._samples_apart:
            return replace(self, rows=None, rows_by_sample=rows)
        return replace(self, rows=rows, rows_by_sample=None)

    def _check_data(self, likelihood: Any) -> None:
        """Raises if these data cannot give it."""

    def _on(self, likelihood: Any) -> Self:
        """With whatever it takes from one data set."""
        if self.rows_by_sample is None:
            return self
        sample = next(iter(likelihood.data.rows.values())).covariates[SAMPLE][0]
        return replace(self, rows=jnp.asarray(self.rows_by_sample)[..., sample], rows_by_sample=None)

    def _law(self, model: Parametric, params: Params, unit: int = 0) -> tuple[Definition, Params]:
        if self.rows_by_sample is not None:
            raise SpecificationError(
                f"Each sample of this batch has its own knots, centres or scales, so this method gives "
                f"{self.name} only for a sample that is fitted alone."
            )
        return model._law_at(params, None if self.rows is None else self.rows[unit])

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its values for one sample: empty, unless it has several times or units."""
        return np.shape(self.argument if self.unit_index is None else self.unit_index)

    @property
    def curve(self) -> Array:
        """The times or probabilities, if there are several."""
        return self.argument if np.ndim(self.argument) else None

    @property
    def scale(self) -> Constraint:
        """The map from its coordinate."""
        return self.range or real

    @property
    def is_positive(self) -> bool:
        """Whether it is above 0 even in floating point, as a chance far out in a tail is not."""
        return self.scale.lower >= 0 and (
            self.kind == "parameter" or (self.kind, self.name) == ("lifetime", "mean")
        )

    @property
    def _is_a_time(self) -> bool:
        """Whether it is a mean or a quantile, which may be infinite."""
        return self.kind == "lifetime" and self.name in ("mean", "quantile")

    @property
    def _why_infinite(self) -> str:
        if self.name == "mean":
            return "The mean is infinite at the estimate: some units never fail, or the tail is too heavy."
        name = "median" if np.all(self.argument == 0.5) else "quantile"
        return f"The {name} is infinite at the estimate: too few of the units fail in any finite time."

    def extremes(self, model: Parametric) -> tuple[Array, Array]:
        """Bounds on its value, whatever the parameters."""
        if self._is_a_time:
            return self._extreme_times(model)
        return self.scale.lower, self.scale.upper

    def _extreme_times(self, model: Parametric) -> tuple[Array, Array]:
        """Bounds on a lifetime: the ends of the support, or those of the range of an end that is free."""
        law, _ = self._law(model, {**model.fixed, **dict.fromkeys(model.parameters, 0.0)})
        lowest, highest = law.support
        if isinstance(lowest, str):
            lowest = model.fixed.get(lowest, max(law.space[lowest].lower, 0.0))
        if isinstance(highest, str):
            highest = model.fixed.get(highest, law.space[highest].upper)
        return lowest, highest

    def points(self) -> list["Target"]:
        """Each point of a curve."""
        return [jax.tree.map(operator.itemgetter(index), self) for index in range(self.shape[0])]

    def effort(self, model: Parametric) -> int:
        """The cost of one value, relative to a closed form. Some are an integral at every point."""
        is_plain = model.tail_effort == 1 and self.name in _BY_NAME
        return 1 if is_plain or self.kind in ("parameter", "function") else 1000

    def by_fixed_rule(self) -> "Target":
        """A quicker form, which is NaN where this one would refine its integral; itself if it has none."""
        return self

    def value(self, model: Parametric, params: Params) -> Array:
        """The target at values of all the parameters."""
        if self.kind == "parameter":
            return params[self.name]
        if self.function is not None:
            return jnp.asarray(call_by_name(self.function, params, "target"), float)
        return jnp.exp(self.log_value(model, params))

    def log_value(self, model: Parametric, params: Params) -> Array:
        """Its logarithm, which for a lifetime quantity holds where the value underflows."""
        if self.kind != "lifetime":
            return array_module(value := self.value(model, params)).log(value)
        return _LOG_FUNCTIONS[self.name](*self._law(model, params), self.argument)

    def coordinate(self, model: Parametric, params: Params) -> Array:
        """The target on a scale without bounds: its log or logit, or itself if its range is unknown."""
        if self.kind == "lifetime":
            log_value = self.log_value(model, params)
            if self.name != "survival":
                return log_value
            law, own = self._law(model, params)
            return log_value - law.logcdf(self.argument, own)
        return self.scale.unconstrain(self.value(model, params))

    def from_coordinate(self, coordinate: Array) -> Array:
        return self.scale.constrain(coordinate)

    def admits(self, value: Array) -> Array:
        """Whether a number lies in the target's range, up to rounding at its ends."""
        slack = 1e-12 if self.scale.is_bounded else 0
        return (abs(value) < np.inf) & (value >= self.scale.lower) & (value <= self.scale.upper + slack)

    def __repr__(self) -> str:
        return f"Target({self.label})"


TargetLike = Target | str | Callable[..., Array]


def effort_of(targets: Iterable[Target], model: Parametric) -> int:
    """The cost of all their values at one point."""
    return sum(math.prod(target.shape) * target.effort(model) for target in targets)


def checked_argument(name: str, argument: Any, valid: Constraint) -> Array:
    values = numbers_in(argument, f"The argument of {name}", valid)
    if values.ndim > 1 or not values.size:
        raise SpecificationError(f"{name}({show(values)}): give a number, or a list of numbers, in {valid}.")
    whole_number(values.size, f"The number of points of {name}", most=MOST_POINTS)
    return values


def _lifetime(name: str, argument: Any, valid: Constraint, given: Given, of: Constraint = positive) -> Target:
    return Target(checked_argument(name, argument, valid), name, "lifetime", of, given=units_given(given))


def survival(t: ArrayLike, *, given: Given = None) -> Target:
    """The reliability S(t), the chance of outliving t.

    Parameters
    ----------
    t : float or array
        The time. An array gives a curve.
    given : dict or DataFrame, optional
        For a regression, the value of each covariate. A DataFrame gives an estimate for each of its rows.

    Returns
    -------
    Target

    Examples
    --------
    >>> fit = gx.mle(gx.Exponential, [1.0, 2.0, 3.0])
    >>> print(round(fit.estimate(gx.survival(2.0)).value, 4))
    0.3679
    """
    return _lifetime("survival", t, positive, given, PROBABILITY)


def hazard(t: ArrayLike, *, given: Given = None) -> Target:
    """The hazard rate f(t) / S(t).

    Parameters
    ----------
    t : float or array
        The time. An array gives a curve.
    given : dict or DataFrame, optional
        For a regression, the value of each covariate. A DataFrame gives an estimate for each of its rows.

    Returns
    -------
    Target

    Examples
    --------
    >>> fit = gx.mle(gx.Exponential, [1.0, 2.0, 3.0])
    >>> print(round(fit.estimate(gx.hazard(2.0)).value, 4))
    0.5
    """
    return _lifetime("hazard", t, positive, given)


def cumulative_hazard(t: ArrayLike, *, given: Given = None) -> Target:
    """The cumulative hazard -log S(t).

    Parameters
    ----------
    t : float or array
        The time. An array gives a curve.
    given : dict or DataFrame, optional
        For a regression, the value of each covariate. A DataFrame gives an estimate for each of its rows.

    Returns
    -------
    Target

    Examples
    --------
    >>> fit = gx.mle(gx.Exponential, [1.0, 2.0, 3.0])
    >>> print(round(fit.estimate(gx.cumulative_hazard(3.0)).value, 4))
    1.5
    """
    return _lifetime("cumulative_hazard", t, positive, given)


def quantile(q: ArrayLike, *, given: Given = None) -> Target:
    """The time by which a fraction q has failed.

    Parameters
    ----------
    q : float or array
        The probability. An array gives a curve.
    given : dict or DataFrame, optional
        For a regression, the value of each covariate. A DataFrame gives an estimate for each of its rows.

    Returns
    -------
    Target

    Examples
    --------
    >>> fit = gx.mle(gx.Exponential, [1.0, 2.0, 3.0])
    >>> print(round(fit.estimate(gx.quantile(0.5)).value, 4))
    1.3863
    """
    return _lifetime("quantile", q, PROBABILITY, given)


def mean(*, given: Given = None) -> Target:
    """The mean life.

    Parameters
    ----------
    given : dict or DataFrame, optional
        For a regression, the value of each covariate. A DataFrame gives an estimate for each of its rows.

    Returns
    -------
    Target

    Examples
    --------
    >>> fit = gx.mle(gx.Exponential, [1.0, 2.0, 3.0])
    >>> print(round(fit.estimate(gx.mean()).value, 4))
    2.0
    """
    return Target(None, "mean", "lifetime", positive, given=units_given(given))


def target(
    function: Callable[..., Array], *, name: str | None = None, range: Constraint | None = None
) -> Target:
    """Any function of the parameters, as a target.

    Parameters
    ----------
    function : callable
        It takes the parameters by name, and is written with `jax.numpy`.
    name : str, optional
        Its label in tables.
    range : constraint, optional
        With it, intervals use the log or logit scale, and an estimate outside it is `undefined`.

    Returns
    -------
    Target

    Examples
    --------
    >>> scale = gx.target(lambda lam: 1 / lam, name="scale", range=gx.positive)
    >>> print(round(gx.mle(gx.Exponential, [1.0, 2.0, 3.0]).estimate(scale).value, 4))
    2.0
    """
    if not callable(function) or not isinstance(range, Constraint | None):
        raise SpecificationError("target takes a function and, as range=, a constraint such as gx.positive.")
    own_name = getattr(function, "__name__", "")
    return Target(
        None, name or (own_name if own_name.isidentifier() else "function"), "function", range, function
    )


_BY_NAME = {make.__name__: make for make in (survival, hazard, cumulative_hazard, quantile)}
