"""Targets that set one law against another: stress against strength, and one cause against the rest."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax

from gexp_jax.errors import SpecificationError, suggest
from gexp_jax.families.definition import Definition
from gexp_jax.families.integrals.averages import Care
from gexp_jax.families.integrals.over_levels import log_integral_over_levels
from gexp_jax.families.parametric import Parametric
from gexp_jax.families.several_laws import log_incidence
from gexp_jax.families.support import Params
from gexp_jax.model.targets.given_units import Given, units_given
from gexp_jax.model.targets.target import Target, checked_argument
from gexp_jax.numerics.arguments import PROBABILITY
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.constraints import positive
from gexp_jax.numerics.pytree import ArrayLike, pytree, static
from gexp_jax.numerics.special import log1mexp


@functools.partial(jax.jit, static_argnums=(0, 1, 4))  # traced once, so that its repeats in a graph merge
def _log_reliability(
    strength: Definition, stress: Definition, of_strength: Params, of_stress: Params, care: Care
) -> Array:
    def stress_is_below(time: Array) -> Array:
        return stress.logcdf(time, of_stress)

    piecewise = strength.parts.piecewise or stress.parts.piecewise
    return log_integral_over_levels(strength, of_strength, stress_is_below, piecewise=piecewise, care=care)


@pytree
class _Chance(Target):
    """A probability that is an integral, and whose logarithm keeps its digits near 0."""

    refines: bool = static(default=True)  # whether the integral is refined where a fixed rule falls short

    def by_fixed_rule(self) -> Target:
        return replace(self, refines=False)

    def coordinate(self, model: Parametric, params: Params) -> Array:
        log_value = self.log_value(model, params)
        return log_value - log1mexp(-log_value)


@pytree
class _StressStrength(_Chance):
    """Its two units are the strength and the stress.

    A group that is given by its name alone is held as {None: name}, until the model says which column it is.
    """

    def _for_model(self, model: Parametric) -> Target:
        selector, units = model.hints.selector, self.given.value
        if not units and selector is not None:
            units = [{None: level} for level in selector.levels]
        if len(units) != 2 or not model._needs_covariates:
            raise SpecificationError(
                "stress_strength compares two groups, of gx.groups or of a regression. Name them, as in "
                'gx.stress_strength({"arm": "a"}, {"arm": "b"}).'
            )
        column = model._variables[0]
        if selector is not None:
            column = selector.column
        named = replace(self, given=units_given(*(_with_column_named(unit, column) for unit in units)))
        return replace(Target._for_model(named, model), given=self.given)  # the label stays as it was given

    @property
    def _units_text(self) -> str:
        return super()._units_text.replace("[None=", "[")

    def log_value(self, model: Parametric, params: Params) -> Array:
        strength, of_strength = self._law(model, params, 0)
        stress, of_stress = self._law(model, params, 1)
        return _log_reliability(strength, stress, of_strength, of_stress, Care(self.refines))


def _with_column_named(unit: Mapping[str | None, Any], column: str) -> Mapping[str | None, Any]:
    if None in unit:
        return {column: unit[None]}
    return unit


def _as_unit(group_or_covariates: Given | str) -> Given:
    if group_or_covariates is None or hasattr(group_or_covariates, "items"):
        return group_or_covariates
    return {None: group_or_covariates}


@pytree
class _Incidence(_Chance):
    cause: str = static(default="")

    @property
    def _units_text(self) -> str:
        covariates = super()._units_text
        if not covariates:
            return f"[cause={self.cause}]"
        return f"[cause={self.cause},{covariates.removeprefix('[')}"

    def _for_model(self, model: Parametric) -> Target:
        selector = model.hints.selector
        if selector is None or not selector.are_causes:
            raise SpecificationError(
                f"cumulative_incidence needs competing risks, from gx.competing, not {model.name}."
            )
        if self.cause not in selector.levels:
            raise SpecificationError(
                f"There is no cause {self.cause!r}. {suggest(self.cause, selector.levels)}"
            )
        return super()._for_model(model)

    def log_value(self, model: Parametric, params: Params) -> Array:
        law, law_params = self._law(model, params)
        selector = law.hints.selector
        assert selector is not None
        cause = selector.levels.index(self.cause)
        return log_incidence(selector.laws, cause, law_params, None, self.argument, Care(self.refines))


def stress_strength(strength: Given | str = None, stress: Given | str = None) -> Target:
    """The reliability P(Y < X) of a strength X against an independent stress Y.

    Parameters
    ----------
    strength, stress : str or dict, optional
        The name of a group, or the covariates of a unit. By default the first of two groups is the strength.

    Returns
    -------
    Target

    Examples
    --------
    >>> data = {"x": gx.datasets.load("achcar-25"), "y": gx.datasets.load("achcar-50")}
    >>> fit = gx.mle(gx.groups(x=gx.GE, y=gx.GE, shared="lam"), data)
    >>> print(round(fit.estimate(gx.stress_strength("x", "y")).value, 7))
    0.5317179
    """
    given = units_given(_as_unit(strength), _as_unit(stress))
    return _StressStrength(None, "stress_strength", "lifetime", PROBABILITY, given=given)


def cumulative_incidence(t: ArrayLike, cause: str, *, given: Given = None) -> Target:
    """Under competing risks, the chance of failing from one cause by the time t.

    Parameters
    ----------
    t : float or array
        The time. An array gives a curve.
    cause : str
        Its name in `gx.competing`.
    given : dict or DataFrame, optional
        For a regression, the value of each covariate. A DataFrame gives an estimate for each of its rows.

    Returns
    -------
    Target

    Examples
    --------
    >>> data = {"time": [1.0, 2.0, 3.0, 4.0], "cause": ["a", "a", "a", "b"]}
    >>> fit = gx.mle(gx.competing(a=gx.Exponential, b=gx.Exponential), data)
    >>> print(round(fit.estimate(gx.cumulative_incidence(100.0, "a")).value, 4))
    0.75
    """
    times = checked_argument("cumulative_incidence", t, positive)
    return _Incidence(
        times, "cumulative_incidence", "lifetime", PROBABILITY, given=units_given(given), cause=str(cause)
    )
