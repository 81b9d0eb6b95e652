"""Targets: the quantities that are estimated."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.errors import SpecificationError
from gexp_jax.families.definition import Definition
from gexp_jax.families.integrals.moments import log_mean_life
from gexp_jax.families.parametric import Parametric
from gexp_jax.families.support import Params
from gexp_jax.model.covariate_columns import place_in_batch
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.model import function_name
from gexp_jax.model.targets.given_units import Given, UnitTable, design_rows, units_given
from gexp_jax.numerics.arguments import PROBABILITY, numbers_in, whole_number
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.compiler.user_function import call_by_name
from gexp_jax.numerics.constraints import Constraint, positive, real
from gexp_jax.numerics.pytree import ArrayLike, HostNote, added_later, array_module, pytree, show, static
from gexp_jax.numerics.sizes import MOST_POINTS
from gexp_jax.numerics.special import log_neg_log

_INTEGRAL_EFFORT = 1000
"""The cost of a value that is an integral or a root, relative to a closed form."""
_ROUNDING_AT_END = 1e-12
"""A value may pass the top of a bounded range by this much, as a probability may by rounding."""
_CLOSED_FORMS = ("survival", "hazard", "cumulative_hazard", "quantile")


def _log_lifetime_quantity(name: str, law: Definition, params: Params, argument: Array) -> Array:
    if name == "survival":
        return law.logsf(argument, params)
    if name == "hazard":
        return law.log_hazard(argument, params)
    if name == "cumulative_hazard":
        return log_neg_log(law.logsf(argument, params), law.logcdf(argument, params))
    if name == "quantile":
        return jnp.log(law.inverse_logcdf(jnp.log(argument), params))
    assert name == "mean"
    return log_mean_life(law, params)


def _covariate_text(name: str, value: Any) -> str:
    if isinstance(value, float):
        return f"{name}={value:.12g}"
    return f"{name}={value}"


def _unit_text(unit: Mapping[str, Any]) -> str:
    return "[" + ",".join(_covariate_text(name, value) for name, value in unit.items()) + "]"


@pytree
class Target:
    """A quantity to estimate: a scalar function of the parameters.

    Make one with `survival`, `hazard`, `quantile`, `mean`, `target` and their like. A target with a new time
    or probability needs no new compilation.

    Examples
    --------
    >>> gx.survival(50.0).label
    'survival:50'
    """

    argument: Any  # a time or a probability, an array of them for a curve, or None
    name: str = static()
    kind: Literal["parameter", "function", "lifetime", "prediction"] = static()
    range: Constraint | None = static(default=None)  # None if it is not known
    function: Callable[..., Array] | None = static(default=None)  # for the kind "function"
    given: HostNote = static(default=HostNote(()))  # the covariates of each unit that it is about
    rows: Array | None = None  # those units' rows of the model's design
    rows_by_sample: Array | None = added_later()  # in place of `rows`, if each sample has its own design
    unit_index: Array | None = added_later()  # for a table of units, its row at each point of the curve

    # Its name.

    @property
    def label(self) -> str:
        """The name in tables, as the command line writes it: `alpha`, `survival:50`."""
        if not self._has_one_argument:
            return self.name + self._units_text
        return f"{self.name}:{show(self._given_argument.reshape(()), 12)}{self._units_text}"

    @property
    def _has_one_argument(self) -> bool:
        argument = self._given_argument
        if argument is None:
            return False
        if self._table is None:
            return np.ndim(argument) == 0
        return np.size(argument) == 1

    @property
    def _units_text(self) -> str:
        """Such as `[age=60,arm=b]`. A table of units is not shown."""
        if self._table is not None:
            return ""
        return "".join(map(_unit_text, self.given.value))

    def __repr__(self) -> str:
        return f"Target({self.label})"

    # Its points and its units.

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its values for one sample. It is empty unless there are several times or units."""
        if self.unit_index is not None:
            return np.shape(self.unit_index)
        return np.shape(self.argument)

    @property
    def curve(self) -> Any:
        """The times or probabilities, if there are several; otherwise None."""
        if np.ndim(self.argument) == 0:
            return None
        return self.argument

    def points(self) -> list["Target"]:
        """Each point of a curve."""
        return [jax.tree.map(operator.itemgetter(index), self) for index in range(self.shape[0])]

    @property
    def _table(self) -> UnitTable | None:
        return next((unit for unit in self.given.value if isinstance(unit, UnitTable)), None)

    @property
    def _given_argument(self) -> Any:
        """The argument as it was before it was repeated for each row of a table."""
        table = self._table
        is_repeated = self.unit_index is not None and np.ndim(self.unit_index) > 0
        if self.argument is None or table is None or not is_repeated:
            return self.argument
        return self.argument[: len(self.argument) // table.size]

    def _covariates_along(self, model: Parametric) -> dict[str, np.ndarray]:
        """For a table of units, the covariates at each point of the curve."""
        if self._table is None:
            return {}
        return {name: column[self.unit_index] for name, column in self._table.shown(model).items()}

    # Preparing it for a model and for data.

    def _for_model(self, model: Parametric) -> "Target":
        """The target with its units' rows of this model's design. Raises an error if it does not suit."""
        if self.kind in ("parameter", "function"):
            return self
        if not self.given.value:
            self._require_one_law(model)
            return self
        if self._table is not None:
            return self._for_table(model, self._table)
        rows = np.concatenate([design_rows(model, unit) for unit in self.given.value])
        return self._with_rows(model, np.broadcast_to(rows, (*np.shape(self.argument), *rows.shape)))

    def _require_one_law(self, model: Parametric) -> None:
        if model._needs_covariates:
            example = ", ".join(f'"{name}": ...' for name in model._variables)
            raise SpecificationError(
                f"Under {model.name}, {self.label} depends on the covariates: add given={{{example}}}, "
                f"or in text {self.label}[{model._variables[0]}=...]."
            )
        model.lifetime_law(f"The target {self.label}, unlike a function of the parameters,")

    def _for_table(self, model: Parametric, table: UnitTable) -> "Target":
        """A curve that runs through the rows, and within each row through the times."""
        argument = self._given_argument
        points = table.size * np.size(argument)
        whole_number(points, "The rows of given, times the points of each,", most=MOST_POINTS)
        index = np.repeat(np.arange(table.size), np.size(argument))
        if argument is not None:
            argument = array_module(argument).tile(argument, table.size)
        curve = replace(self, argument=argument, unit_index=index)
        return curve._with_rows(model, design_rows(model, table)[index, None])

    def _with_rows(self, model: Parametric, rows: np.ndarray) -> "Target":
        if model._samples_apart:
            return replace(self, rows=None, rows_by_sample=rows)
        return replace(self, rows=rows, rows_by_sample=None)

    def _check_data(self, likelihood: Likelihood) -> None:
        """Raises an error if the target cannot be estimated from these data."""

    def _for_sample(self, likelihood: Likelihood) -> Self:
        """The target with whatever it takes from one data set."""
        if self.rows_by_sample is None:
            return self
        rows = jnp.asarray(self.rows_by_sample)[..., place_in_batch(likelihood.data)]
        return replace(self, rows=rows, rows_by_sample=None)

    def _law(self, model: Parametric, params: Params, unit: int = 0) -> tuple[Definition, Params]:
        """The law of one of its units, and that law's parameters."""
        if self.rows_by_sample is not None:
            raise SpecificationError(
                f"Each sample of this batch has its own knots, centres or scales, so this method gives "
                f"{self.name} only for a sample that is fitted alone."
            )
        if self.rows is None:
            return model._law_at(params, None)
        return model._law_at(params, self.rows[unit])

    # Its range.

    @property
    def scale(self) -> Constraint:
        """Its range, whose log or logit is its `coordinate`. An unknown range is taken as the real line."""
        if self.range is None:
            return real
        return self.range

    @property
    def is_positive(self) -> bool:
        """Whether it is above 0 even in floating point. A probability far out in a tail is not."""
        is_mean_life = self.kind == "lifetime" and self.name == "mean"
        return self.scale.lower >= 0 and (self.kind == "parameter" or is_mean_life)

    @property
    def _is_a_time(self) -> bool:
        """Whether it is a mean or a quantile, which may be infinite."""
        return self.kind == "lifetime" and self.name in ("mean", "quantile")

    @property
    def _why_infinite(self) -> str:
        if self.name == "mean":
            return "The mean is infinite at the estimate: some units never fail, or the tail is too heavy."
        name = "quantile"
        if np.all(self.argument == 0.5):
            name = "median"
        return f"The {name} is infinite at the estimate: too few of the units fail in any finite time."

    def extremes(self, model: Parametric) -> tuple[Real, Real]:
        """Bounds on its value, whatever the parameters."""
        if self._is_a_time:
            return self._extreme_times(model)
        return self.scale.lower, self.scale.upper

    def _extreme_times(self, model: Parametric) -> tuple[Real, Real]:
        """Bounds on a lifetime: the ends of the support, or those of the range of an end that is free."""
        law, _ = self._law(model, {**model.fixed, **dict.fromkeys(model.parameters, 0.0)})
        lower, upper = law.support
        widest: dict[str, Real] = {}
        if isinstance(lower, str):
            widest[lower] = max(law.space[lower].lower, 0.0)
        if isinstance(upper, str):
            widest[upper] = law.space[upper].upper
        return law.support.ends({**widest, **model.fixed})

    def admits(self, value: Array) -> Array:
        """Whether a number lies in the target's range, up to rounding at its ends."""
        highest = self.scale.upper
        if self.scale.is_bounded:
            highest += _ROUNDING_AT_END
        return array_module(value).isfinite(value) & (value >= self.scale.lower) & (value <= highest)

    # Its value.

    def effort(self, model: Parametric) -> int:
        """The cost of one value, relative to a closed form. Some are an integral at every point."""
        if self.kind in ("parameter", "function"):
            return 1
        if self.name in _CLOSED_FORMS and model.tail_effort == 1:
            return 1
        return _INTEGRAL_EFFORT

    def by_fixed_rule(self) -> "Target":
        """A quicker form, which is NaN where this one would refine its integral. Most targets have none."""
        return self

    def value(self, model: Parametric, params: Params) -> Array:
        """The target at values of all the parameters."""
        if self.kind == "parameter":
            return cast(Array, params[self.name])
        if self.function is not None:
            return jnp.asarray(call_by_name(self.function, params, "target"), float)
        return jnp.exp(self.log_value(model, params))

    def log_value(self, model: Parametric, params: Params) -> Array:
        """Its logarithm. For a quantity of the lifetime, this is right even where the value underflows."""
        if self.kind == "lifetime":
            law, law_params = self._law(model, params)
            return _log_lifetime_quantity(self.name, law, law_params, self.argument)
        value = self.value(model, params)
        return array_module(value).log(value)

    def coordinate(self, model: Parametric, params: Params) -> Array:
        """The target on a scale without bounds: its log or logit, or itself if its range is unknown."""
        if self.kind != "lifetime":
            return self.scale.unconstrain(self.value(model, params))
        log_value = self.log_value(model, params)
        if self.name != "survival":
            return log_value
        law, law_params = self._law(model, params)
        return log_value - law.logcdf(self.argument, law_params)

    def from_coordinate(self, coordinate: Array) -> Array:
        return self.scale.constrain(coordinate)


TargetLike = Target | str | Callable[..., Any]


def effort_of(targets: Iterable[Target], model: Parametric) -> int:
    """The cost of all their values at one point."""
    return sum(math.prod(target.shape) * target.effort(model) for target in targets)


def checked_argument(name: str, argument: Any, valid: Constraint) -> Array:
    """The time or probability of a target, or a list of them, as an array."""
    values = numbers_in(argument, f"The argument of {name}", valid)
    if values.ndim > 1 or not values.size:
        raise SpecificationError(f"{name}({show(values)}): give a number, or a list of numbers, in {valid}.")
    whole_number(values.size, f"The number of points of {name}", most=MOST_POINTS)
    return values


def _lifetime(
    name: str, argument: Any, valid: Constraint, given: Given, values: Constraint = positive
) -> Target:
    """`valid` is the range of the argument, and `values` is that of the target."""
    return Target(checked_argument(name, argument, valid), name, "lifetime", values, given=units_given(given))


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
    function: Callable[..., Any], *, name: str | None = None, range: Constraint | None = None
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
    if not name:
        name = function_name(function, default="function")
    return Target(None, name, "function", range, function)
