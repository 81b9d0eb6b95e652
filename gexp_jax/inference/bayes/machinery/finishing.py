"""The last step of every method: the checks of a new posterior, and the warnings that they lead to."""

from dataclasses import replace
from typing import TypeVar

from gexp_jax import status
from gexp_jax.families.integrals.averages import Care
from gexp_jax.inference.bayes.machinery.codes import with_status
from gexp_jax.inference.bayes.machinery.existence import divergent_paths, on_any_path
from gexp_jax.inference.bayes.machinery.existence_check import tails_from
from gexp_jax.inference.bayes.machinery.posterior import Posterior
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.inference.results import over_replicates
from gexp_jax.model.density import Density
from gexp_jax.model.information import refined_if_needed
from gexp_jax.numerics.arrays import Real
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.pytree import constant, host, values_of
from gexp_jax.status import Status, from_code, warn, warn_unless_ok

P = TypeVar("P", bound=Posterior)

_PRIOR_TOLERANCE = 1e-5  # of the log prior; it moves an estimate by about as many standard deviations


@compiled("care", light=small)
def _prior_error(density: Density, centre: Optimum, *, care: Care) -> Real:
    def of_one(single: Density, point: Optimum, _: None) -> Real:
        return single.prior.integration_error(single.params(point.u), single.likelihood, care)

    return over_replicates(of_one, density, centre, None, axes=centre.code.ndim, cost=density.prior.effort)


def _with_prior_checked(posterior: P, centre: Optimum) -> P:
    """It is `not_converged` if the prior's own quadrature misses its tolerance at the posterior's centre."""
    density, centre = constant((posterior.density, centre))
    code = host(posterior.code)
    is_sound = (code == status.OK) & (host(centre.code) == status.OK)
    error = host(refined_if_needed(lambda care: _prior_error(density, centre, care=care), is_sound))
    is_rough = is_sound & ~(error <= _PRIOR_TOLERANCE)
    code = with_status(code, status.NOT_CONVERGED, where=is_rough)
    return replace(posterior, code=code, has_rough_prior=is_rough)


def _with_existence_checked(posterior: P, centre: Optimum) -> P:
    tails = tails_from(posterior.density, centre)
    paths = divergent_paths(tails.distance, tails.height, 0.0)
    code = with_status(host(posterior.code), status.IMPROPER, where=on_any_path(paths))
    return replace(posterior, code=code, tails=tails, improper_paths=paths)


def checked(posterior: P, centre: Optimum, check: bool | None) -> P:
    """The finished posterior, after any warnings. By default, existence is checked only for a single fit."""
    if check is None:
        check = not posterior.density.batched
    if posterior.density.prior.is_integral:
        posterior = _with_prior_checked(posterior, centre)
    if check:
        posterior = _with_existence_checked(posterior, centre)
    if isinstance(posterior.status, Status) and from_code(centre.code) is Status.OK:
        density, u = values_of((posterior.density, centre.u))
        for remark in density.likelihood.remarks(density.params(host(u))):
            warn(remark)
    warn_unless_ok(posterior, f"{posterior.method} posterior of {posterior.model.name}")
    return posterior
