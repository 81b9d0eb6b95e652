"""The switch that makes a CPU take the accelerator's path."""

import numpy as np

from gexp_jax.numerics import devices
from gexp_jax.numerics.blocks import at_once
from gexp_jax.numerics.compiler.compilation import compiled


@compiled()
def scaled_by_the_block(x):
    return x * at_once(1)


def test_each_path_has_programs_of_its_own():
    one = np.ones(())
    assert scaled_by_the_block(one) == 1
    with devices.accelerator_path():
        assert devices.describe().kind == devices.SIMULATED and devices.platform() == "cpu"
        assert scaled_by_the_block(one) > 1000
    assert devices.on_cpu() and scaled_by_the_block(one) == 1
