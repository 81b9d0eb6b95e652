"""Priors for a regression: the family's own prior at the mean covariates, and one for the slopes."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data.covariates import SAMPLE
from gexp_jax.errors import SpecificationError
from gexp_jax.families.definition import Params
from gexp_jax.model.priors.independent import Flat, Independent, MarginalPrior, Reciprocal
from gexp_jax.model.priors.prior import FunctionPrior, Prior
from gexp_jax.model.priors.weak import Weak
from gexp_jax.model.regression.regression_model import ColumnMoments, Regression
from gexp_jax.numerics.constraints import real
from gexp_jax.numerics.pytree import Array, Aside, pytree, static
from gexp_jax.numerics.space import Space

_SLOPE_SD = 2.5  # of a linear predictor over the sample, in each independent direction


@pytree
class RegressionPrior(Prior):
    base: Prior
    named: Mapping[str, MarginalPrior]
    centred: tuple[str, ...] = static()  # the parameters whose value at the mean covariates `base` is for
    text: Aside = static()
    moments_by_sample: tuple[ColumnMoments, ...] | None = None  # in place of the model's, for a batch

    @property
    def label(self) -> str:
        return str(self.text.value)

    def _baseline(self, likelihood: Any, values: Params) -> Any:
        """With the other parameters that have formulas as known, so that `base` leaves them out."""
        plain = likelihood.baseline
        left_out = {
            name: values.get(name, 0.5) for name, _ in likelihood.model.formulas if name not in self.centred
        }
        family = replace(plain.model, fixed={**plain.model.fixed, **left_out})
        return replace(plain, model=family, ranges=family.space)

    def fitted_to(self, likelihood: Any, scheme: Any) -> Prior:
        return replace(self, base=self.base.fitted_to(self._baseline(likelihood, {}), scheme))

    def without_latent(self) -> Prior:
        return replace(self, base=self.base.without_latent())

    def support(self, space: Space) -> Space:
        own = self.base.support(Space.of({name: c for name, c in space.items() if "[" not in name}))
        narrowed = {
            name: self.named[name].narrow(c) if name in self.named else c for name, c in space.items()
        }
        return Space.of({**narrowed, **dict(own.items())})

    def _moments(self, likelihood: Any) -> tuple[ColumnMoments, ...]:
        if self.moments_by_sample is None:
            return likelihood.model.moments  # type: ignore[no-any-return]
        sample = next(iter(likelihood.data.rows.values())).covariates[SAMPLE][0]
        return jax.tree.map(lambda each: jnp.asarray(each)[sample], self.moments_by_sample)  # type: ignore[no-any-return]

    def log_density(self, params: Params, likelihood: Any) -> Array:
        model, values = likelihood.model, dict(params)
        total = sum(prior.log_prob(params[name], real) for name, prior in self.named.items())
        for (name, names), moments in zip(model.coefficients(), self._moments(likelihood)):
            constraint = model.definition.space[name]
            predictor = sum(params[coefficient] * moments.centre[j] for j, coefficient in enumerate(names))
            values[name] = constraint.constrain(predictor)
            total += constraint.log_jacobian(predictor) if name in self.centred else 0
            left = [j for j, own in enumerate(names) if own not in self.named and own not in model.fixed]
            if isinstance(self.base, Weak) and left:
                root, is_centred = moments.root[:, left] / _SLOPE_SD, name in self.centred
                total -= ((root @ jnp.stack([params[names[j]] for j in left])) ** 2).sum() / 2
                volume = jnp.linalg.qr(jnp.vstack([root, moments.centre[None, left] * is_centred]), "r")
                total += (
                    jnp.log(abs(jnp.diagonal(volume))).sum()
                    - (len(left) - is_centred) * math.log(2 * math.pi) / 2
                )
        return total + self.base.log_density(values, self._baseline(likelihood, values))


def _addressed(key: str, model: Regression) -> list[str]:
    """The coefficients that a key names: one, the slopes of a parameter as "lam[*]", or all "slopes"."""
    slopes = {
        name: [c for c in names if not c.endswith("[Intercept]")] for name, names in model.coefficients()
    }
    if key == "slopes" or key.removesuffix("[*]") in slopes:
        chosen = [c for name, own in slopes.items() for c in own if key in ("slopes", f"{name}[*]")]
        return [name for name in chosen if name not in model.fixed]
    return [model.space.names[model.space.index(key)]]


def for_regression(
    prior: Prior, model: Regression, moments_by_sample: Callable[[], tuple[ColumnMoments, ...] | None]
) -> Prior:
    if isinstance(prior, FunctionPrior | RegressionPrior):
        return prior
    base, named = Independent({}, prior) if isinstance(prior, MarginalPrior) else prior, {}
    if isinstance(base, Independent):
        if base.rest.suits(real) and not isinstance(base.rest, Flat | Reciprocal):
            named = {name: base.rest for name in model.parameters if "[" in name}
            base = replace(
                base,
                rest=base.rest
                if any(c.is_real for n, c in model.space.items() if n not in named)
                else Reciprocal(),
            )
        keys = sorted(
            (key for key in base.marginals if "[" in key or key == "slopes"),
            key=lambda k: (k != "slopes", "*" not in k),
        )
        named |= {name: base.marginals[key] for key in keys for name in _addressed(key, model)}
        base = replace(base, marginals={key: own for key, own in base.marginals.items() if key not in keys})
    elif not isinstance(base, Weak) and model._needs_covariates:
        raise SpecificationError(
            f"The prior {prior.label} is for units that are all alike: use weak, or give each parameter its "
            "own."
        )
    centred = []
    for (name, names), moments in zip(model.coefficients(), model._learned.moments):
        taken = [
            abs(part) > 1e-9
            for own, part in zip(names, moments.constant)
            if own in named or own in model.fixed
        ]
        if not any(taken) and np.isclose(moments.centre @ moments.constant, 1, rtol=1e-9, atol=0):
            centred.append(name)
    return RegressionPrior(base, named, tuple(centred), Aside(prior.label), moments_by_sample())
