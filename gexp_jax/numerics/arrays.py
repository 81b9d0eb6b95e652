"""The types of arrays inside the package.

A shape is written with jaxtyping, as in `Float[Array, "d d *lanes"]`. It informs the reader, and nothing
checks it when the code runs. These names of axes mean the same everywhere:

    d            the free parameters
    n            the observations of a sample
    replicates   the samples of a batch
    *lanes       problems that are solved side by side; a single problem has no such axis
"""

from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

Array: TypeAlias = jax.Array | np.ndarray[Any, Any]
"""Much of the code serves both kinds: NumPy's needs no compiling, and JAX's can be traced."""
Real: TypeAlias = Array | float
"""An array, or a Python number that broadcasts against one."""

Points: TypeAlias = Float[Array, " d *lanes"]
"""A point of the parameter space, or a gradient, in each lane."""
Matrices: TypeAlias = Float[Array, "d d *lanes"]
"""A Hessian or a covariance matrix in each lane."""
Values: TypeAlias = Float[Array, "*lanes"]
"""One number in each lane."""
Flags: TypeAlias = Bool[Array, "*lanes"]
"""A yes or no in each lane."""
Codes: TypeAlias = Int[Array, "*lanes"]
"""A status code, or a count, in each lane."""
