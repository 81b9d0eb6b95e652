"""The compiled pieces of the true values. Test points are data, so each compiles once for a family."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from gexp_jax.data.sample import Sample
from gexp_jax.data.schemes.constructors import Scheme
from gexp_jax.data.schemes.scheme import Exposure, always
from gexp_jax.families.definition import Definition, Params
from gexp_jax.families.family import Family
from gexp_jax.formulas.problem.quantities import OF_FAMILY
from gexp_jax.language.arithmetic import TRACED
from gexp_jax.language.evaluation import Evaluator
from gexp_jax.language.syntax import Node
from gexp_jax.model import losses
from gexp_jax.model.expectations import expected_information
from gexp_jax.model.information import unit_information
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.priors.prior import Prior
from gexp_jax.model.sample_likelihood import SampleLikelihood
from gexp_jax.model.targets import target as targets
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler import derivatives
from gexp_jax.numerics.compiler.compilation import compiled
from gexp_jax.numerics.compiler.derivatives import Expansion

_LOGARITHMS = {"pdf": "logpdf", "cdf": "logcdf", "survival": "logsf", "hazard": "log_hazard"}


class _WithFamily(Evaluator):
    """Evaluates, at one point, a tree that may call the family's functions."""

    def __init__(self, definition: Definition, symbols: Params) -> None:
        super().__init__(TRACED, symbols)
        self.definition, self.params = definition, {name: symbols[name] for name in definition.space.names}

    def _name(self, node: Node) -> Array:
        if node.text == "mean_life" and node.text not in self.symbols:
            return targets.mean().value(Family(self.definition, {}), self.params)
        return super()._name(node)

    def _call(self, node: Node) -> Array:
        if node.text not in OF_FAMILY:
            return super()._call(node)
        argument = jnp.asarray(self(node.args[0]))
        if node.text == "quantile":
            return self.definition.inverse_logcdf(jnp.log(argument), self.params)
        if node.text == "cumulative_hazard":
            return -self.definition.logsf(argument, self.params)
        if node.text in _LOGARITHMS:
            return jnp.exp(getattr(self.definition, _LOGARITHMS[node.text])(argument, self.params))
        return getattr(self.definition, node.text)(argument, self.params)


@compiled("definition", "node", "names", "order")
def expand_tree(
    point: Array, others: Params, *, definition: Definition, node: Node, names: tuple[str, ...], order: int
) -> Expansion:
    """Derivatives of a tree in the parameters `names`, with the test points on the last axis."""

    def function(values: Any, rest: Params) -> Array:
        return _WithFamily(definition, {**rest, **dict(zip(names, values))})(node)

    return derivatives.expand(function, point, order, others, True)


def likelihood_of(definition: Definition, known: Mapping[str, Array], sample: Sample) -> Likelihood:
    """The likelihood that a prior such as Jeffreys's is made from."""
    family = Family(definition, dict(known))
    return SampleLikelihood(family, sample, family.space)


@compiled("definition", "names", "order")
def expand_prior(
    point: Array,
    known: Params,
    sample: Sample,
    prior: Prior,
    *,
    definition: Definition,
    names: tuple[str, ...],
    order: int,
) -> Expansion:
    """Derivatives of the log density of a named prior, laid out as those of `expand_tree` are."""

    def function(values: Any, rest: tuple[Mapping[str, Array], Sample]) -> Array:
        return prior.log_density({**rest[0], **dict(zip(names, values))}, likelihood_of(definition, *rest))

    return derivatives.expand(function, point, order, (known, sample), True)


class _Until(Scheme):
    """Type I censoring at a time that is traced."""

    censors_independently = True

    def __init__(self, time: Any) -> None:
        self.time = time

    def exposures(self, n: int) -> list[Exposure]:
        return [Exposure(always, self.time)]


@compiled("definition")
def information_until(params: Mapping[str, Array], times: Array, *, definition: Definition) -> Array:
    """One unit's expected information at each test point, under Type I censoring at its own time."""
    family = Family(definition, {})

    def one(values: Mapping[str, Array], time: Array) -> Array:
        u = family.space.unconstrain(values)
        slopes = family.space.slopes(u)
        return unit_information(family, u, _Until(time), 1) / slopes[:, None] / slopes[None]

    return jax.vmap(one)(params, times)


@compiled("definition", "scheme", "n")
def information(params: Params, *, definition: Definition, scheme: Scheme, n: int) -> Array:
    """The expected information at each test point."""
    return jax.vmap(lambda one: expected_information(Family(definition, {}), one, n=n, scheme=scheme))(params)


def _function_of_target(need: Any, target: Array) -> Array:
    """The function whose posterior expectation a loss needs, at a value of the target."""
    if need.of_log:
        return need.function(jnp.log(target))
    return need.function(target)


@compiled("loss")
def bayes_estimate(
    value: Array, shift: Array, spread: Array, constants: Sequence[Array], *, loss: str
) -> Array:
    """A loss's estimate of g, given that E[h(g)] is approximated by h + shift h' + spread h''."""

    def at_point(g: Array, first: Array, second: Array, constant: Sequence[Array]) -> Array:
        chosen, summaries = getattr(losses, loss)(*constant), []
        for need in chosen.needs():
            f = functools.partial(_function_of_target, need)
            slope, curvature = jax.jacfwd(f)(g), jax.jacfwd(jax.jacfwd(f))(g)
            if need.kind == "mean":
                summaries.append(f(g) + first * slope + second * curvature)
            else:
                summaries.append(f(g) + jnp.log1p(first * slope + second * (curvature + slope**2)))
        return chosen.combine(summaries)

    return jax.vmap(at_point)(value, shift, spread, constants)
