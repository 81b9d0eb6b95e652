"""The one place that chooses how a solver is driven."""

from gexp_jax.inference.maximum.driver import Driver
from gexp_jax.inference.maximum.host_driver import HostDriver
from gexp_jax.inference.maximum.objective import Objective
from gexp_jax.inference.maximum.traced_driver import TracedDriver
from gexp_jax.numerics.adapter.trace_state import is_eager


def driver_for(objective: Objective) -> Driver:
    if is_eager():
        return HostDriver(objective)
    return TracedDriver(objective)
