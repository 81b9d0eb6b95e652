"""The Bayesian methods by name, for the command line and for studies."""

from collections.abc import Callable

from gexp_jax.inference.importance import importance
from gexp_jax.inference.lindley import lindley
from gexp_jax.inference.mcmc.gibbs import gibbs
from gexp_jax.inference.mcmc.metropolis import metropolis
from gexp_jax.inference.mcmc.nuts import nuts
from gexp_jax.inference.posterior import Posterior
from gexp_jax.inference.quadrature import quadrature
from gexp_jax.inference.tierney_kadane import tierney_kadane

BAYESIAN: dict[str, Callable[..., Posterior]] = {
    method.__name__: method
    for method in (lindley, tierney_kadane, quadrature, importance, gibbs, metropolis, nuts)
}
RANDOM = ("importance", "gibbs", "metropolis", "nuts")
"""The methods that take `key=`."""
