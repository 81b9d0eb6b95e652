"""The properties of a law as targets, such as `skewness` and `mean_residual_life:50`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from gexp_jax.errors import SpecificationError
from gexp_jax.families.integrals.moments import QUICK
from gexp_jax.families.measures import inequality, shape_measures, tail_measures, usual_measures
from gexp_jax.families.measures.law_at import LawAt
from gexp_jax.families.parametric import Parametric
from gexp_jax.families.support import Params
from gexp_jax.model.targets.given_units import Given, units_given
from gexp_jax.model.targets.target import Target, checked_argument
from gexp_jax.numerics.arguments import PROBABILITY
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.constraints import Constraint, interval, positive, real
from gexp_jax.numerics.pytree import pytree


class _Property(NamedTuple):
    function: Callable[..., Array]
    range: Constraint | None  # of its values; None if it has no bounds
    argument: Constraint | None = None  # the range of its time, order or share, if it takes one


PROPERTIES = {
    "variance": _Property(usual_measures.variance_of, positive),
    "mode": _Property(usual_measures.mode_of, None),
    "entropy": _Property(usual_measures.entropy_of, None),
    "moment": _Property(usual_measures.moment_of, positive, real),
    "skewness": _Property(shape_measures.skewness_of, None),
    "kurtosis": _Property(shape_measures.kurtosis_of, positive),
    "bowley_skewness": _Property(shape_measures.bowley_skewness_of, interval(-1, 1)),
    "moors_kurtosis": _Property(shape_measures.moors_kurtosis_of, positive),
    "incomplete_moment": _Property(tail_measures.incomplete_moment_of, positive, positive),
    "mean_residual_life": _Property(tail_measures.mean_residual_life_of, positive, positive),
    "mean_inactivity_time": _Property(tail_measures.mean_inactivity_time_of, positive, positive),
    "mean_deviation": _Property(tail_measures.mean_deviation_of, positive),
    "median_deviation": _Property(tail_measures.median_deviation_of, positive),
    "lorenz": _Property(inequality.lorenz_of, PROBABILITY, PROBABILITY),
    "bonferroni": _Property(inequality.bonferroni_of, PROBABILITY, PROBABILITY),
    "gini": _Property(inequality.gini_of, PROBABILITY),
}


@pytree
class _PropertyTarget(Target):
    def value(self, model: Parametric, params: Params) -> Array:
        law = LawAt(*self._law(model, params), QUICK)
        function = PROPERTIES[self.name].function
        if self.argument is None:
            return jnp.asarray(function(law))
        return jnp.asarray(function(law, self.argument))

    def log_value(self, model: Parametric, params: Params) -> Array:
        return jnp.log(self.value(model, params))

    def coordinate(self, model: Parametric, params: Params) -> Array:
        return self.scale.unconstrain(self.value(model, params))


def _checked_number(name: str, argument: str) -> Array | None:
    valid = PROPERTIES[name].argument
    if valid is None and argument:
        raise SpecificationError(f"The target {name} takes no number: write it alone.")
    if valid is None:
        return None
    if not argument:
        raise SpecificationError(f"The target {name} needs a number, as in {name}:0.5.")
    return checked_argument(name, argument, valid)


def property_target(name: str, argument: str, given: Given) -> Target:
    """From the parts of a text such as `lorenz:0.5[age=60]`."""
    number = _checked_number(name, argument)
    return _PropertyTarget(number, name, "lifetime", PROPERTIES[name].range, given=units_given(given))


def is_property_function(function: Callable[..., Any]) -> bool:
    """Whether this is a function of `gx.properties`, which stands for the target of the same name."""
    module = str(getattr(function, "__module__", ""))
    return module.rpartition(".")[0] == usual_measures.__package__
