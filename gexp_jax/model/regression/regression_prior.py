"""Priors for a regression: the family's own prior at the mean covariates, and one for the slopes."""

import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data.sample import Sample
from gexp_jax.data.schemes.scheme import Scheme
from gexp_jax.errors import SpecificationError
from gexp_jax.families.support import Params
from gexp_jax.model.covariate_columns import place_in_batch
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.priors.independent import Flat, Independent, MarginalPrior, Reciprocal
from gexp_jax.model.priors.prior import FunctionPrior, ParamArrays, Prior
from gexp_jax.model.priors.weak import Weak
from gexp_jax.model.regression.column_moments import ColumnMoments
from gexp_jax.model.regression.regression_model import Regression
from gexp_jax.model.terms import total_of
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.constraints import real
from gexp_jax.numerics.pytree import HostNote, pytree, static
from gexp_jax.numerics.space import Space

_SLOPE_SD = 2.5
"""Under the weak prior, the spread of a linear predictor over the sample, in each independent direction."""
_ROUNDING = 1e-9
"""The allowance for rounding in the coefficients that make a linear predictor 1 in every row."""
_ANY_VALUE = 0.5
"""Stands for a parameter whose value is not read: the family only has to treat it as known."""


def _is_coefficient(name: str) -> bool:
    return "[" in name


@pytree
class RegressionPrior(Prior):
    """The prior of a regression. Its likelihood is always a `CovariateLikelihood`."""

    base: Prior  # of the family's parameters
    named: Mapping[str, MarginalPrior]  # of single coefficients
    centred: tuple[str, ...] = static()  # the parameters whose value at the mean covariates has `base`
    text: HostNote = static()  # the label
    moments_by_sample: tuple[ColumnMoments, ...] | None = None  # for a batch, in place of the model's

    @property
    def label(self) -> str:
        return str(self.text.value)

    def _baseline(self, likelihood: Any, values: Params) -> Likelihood:
        """The plain family's likelihood, with those parameters fixed that `base` must leave out."""
        plain = likelihood.baseline
        left_out = [name for name, _ in likelihood.model.formulas if name not in self.centred]
        fixed = {**plain.model.fixed, **{name: values.get(name, _ANY_VALUE) for name in left_out}}
        family = replace(plain.model, fixed=fixed)
        return replace(plain, model=family, ranges=family.space)

    def fitted_to(self, likelihood: Likelihood, scheme: Scheme | None) -> Prior:
        return replace(self, base=self.base.fitted_to(self._baseline(likelihood, {}), scheme))

    def without_latent(self) -> Prior:
        return replace(self, base=self.base.without_latent())

    def support(self, space: Space) -> Space:
        ranges = dict(space.items())
        for name, prior in self.named.items():
            ranges[name] = prior.narrow(ranges[name])
        of_family = space.without(list(filter(_is_coefficient, space.names)))
        ranges.update(self.base.support(of_family).items())
        return Space.of(ranges)

    def _moments(self, model: Regression, sample: Sample) -> tuple[ColumnMoments, ...]:
        if self.moments_by_sample is None:
            return model.moments
        place = place_in_batch(sample)
        return jax.tree.map(lambda of_all: jnp.asarray(of_all)[place], self.moments_by_sample)

    def log_density(self, params: ParamArrays, likelihood: Likelihood) -> Array:
        model, at_means = likelihood.model, dict(params)
        assert isinstance(model, Regression)
        total: Real = sum(prior.log_prob(params[name], real) for name, prior in self.named.items())
        for (name, names), moments in zip(model.coefficients(), self._moments(model, likelihood.data)):
            link, is_centred = model.definition.space[name], name in self.centred
            predictor = total_of(params[each] * moments.centre[j] for j, each in enumerate(names))
            at_means[name] = link.constrain(predictor)
            if is_centred:
                total += link.log_jacobian(predictor)
            columns = [
                j for j, each in enumerate(names) if each not in self.named and each not in model.fixed
            ]
            if isinstance(self.base, Weak) and columns:
                coefficients = jnp.stack([params[names[j]] for j in columns])
                total += _weak_log_density(coefficients, moments, columns, is_centred)
        return total + self.base.log_density(at_means, self._baseline(likelihood, at_means))


def _weak_log_density(
    coefficients: Array, moments: ColumnMoments, columns: list[int], is_centred: bool
) -> Array:
    """The normal density of the slopes of these columns, with the Jacobian that makes the whole prior proper.

    If `is_centred`, one direction is the predictor's mean, whose density comes from the family's prior.
    """
    root = moments.root[:, columns] / _SLOPE_SD
    triangle = jnp.linalg.qr(jnp.vstack([root, moments.centre[None, columns] * is_centred]), "r")
    log_jacobian = jnp.log(abs(jnp.diagonal(triangle))).sum()
    slopes = len(columns) - int(is_centred)
    return log_jacobian - ((root @ coefficients) ** 2).sum() / 2 - slopes * math.log(2 * math.pi) / 2


def _coefficients_named_by(key: str, model: Regression) -> list[str]:
    """A key names one coefficient, the slopes of one parameter as "lam[*]", or all of them as "slopes"."""
    coefficients = dict(model.coefficients())
    if key == "slopes":
        names = list(itertools.chain(*coefficients.values()))
    elif key.removesuffix("[*]") in coefficients:
        names = list(coefficients[key.removesuffix("[*]")])
    else:
        model.space.index(key)  # raises if it is no free coefficient
        return [key]
    return [name for name in names if not name.endswith("[Intercept]") and name not in model.fixed]


def _specificity(key: str) -> int:
    """Where two keys name the same coefficient, the more specific one holds."""
    if key == "slopes":
        return 0
    if "*" in key:
        return 1
    return 2


def _split_off_coefficients(prior: Independent, model: Regression) -> tuple[Prior, dict[str, MarginalPrior]]:
    """The part of a prior that is for the family's parameters, and the priors of single coefficients."""
    named: dict[str, MarginalPrior] = {}
    rest = prior.rest
    if rest.suits(real) and not isinstance(
        rest, Flat | Reciprocal
    ):  # a normal, say, serves every coefficient
        named = {name: rest for name in model.parameters if _is_coefficient(name)}
        if not any(valid.is_real for valid in model.space.without(named).constraints):
            rest = Reciprocal()
    keys = [key for key in prior.marginals if _is_coefficient(key) or key == "slopes"]
    for key in sorted(keys, key=_specificity):
        named.update(dict.fromkeys(_coefficients_named_by(key, model), prior.marginals[key]))
    of_family = {key: marginal for key, marginal in prior.marginals.items() if key not in keys}
    return Independent(of_family, rest), named


def _has_free_intercept(names: Sequence[str], moments: ColumnMoments, taken: Collection[str]) -> bool:
    """Whether the coefficients that are not `taken` can shift the linear predictor of every row alike."""
    if any(abs(part) > _ROUNDING for name, part in zip(names, moments.constant) if name in taken):
        return False
    return bool(np.isclose(moments.centre @ moments.constant, 1, rtol=_ROUNDING, atol=0))


def for_regression(
    prior: Prior, model: Regression, moments_by_sample: Callable[[], tuple[ColumnMoments, ...] | None]
) -> Prior:
    """A user's prior, as a prior of the regression's coefficients and other parameters."""
    if isinstance(prior, FunctionPrior | RegressionPrior):
        return prior
    base = prior
    named: dict[str, MarginalPrior] = {}
    if isinstance(base, MarginalPrior):
        base = Independent({}, base)
    if isinstance(base, Independent):
        base, named = _split_off_coefficients(base, model)
    elif not isinstance(base, Weak) and model._needs_covariates:
        raise SpecificationError(
            f"The prior {prior.label} is for units that are all alike: use weak, or give each parameter its "
            "own."
        )
    centred = tuple(
        name
        for (name, names), moments in zip(model.coefficients(), model._learned.moments)
        if _has_free_intercept(names, moments, taken={*named, *model.fixed})
    )
    return RegressionPrior(base, named, centred, HostNote(prior.label), moments_by_sample())
