"""The posterior mode, around which every method but Lindley's works."""

from gexp_jax import status
from gexp_jax.inference.bayes.machinery.codes import with_status
from gexp_jax.inference.maximum.maximisation import maximise
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.model.density import Density
from gexp_jax.numerics.arrays import Codes
from gexp_jax.numerics.pytree import host


def locate(density: Density, *, certify: bool = False) -> tuple[Optimum, Codes]:
    """The mode in unconstrained coordinates, and the status that it implies for the posterior."""
    mode = maximise(density, certify=certify)
    code = host(mode.code)
    # A density that stays level along a ridge of these coordinates has infinite mass.
    is_on_ridge = (code == status.NO_FINITE_MAXIMUM) | (code == status.BOUNDARY)
    return mode, with_status(code, status.IMPROPER, where=is_on_ridge)
