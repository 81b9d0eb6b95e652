"""The functions that a formula may call, and their arithmetic on arrays."""

import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import numpy as np

ELEMENTARY = (
    "exp",
    "log",
    "sqrt",
    "log1p",
    "expm1",
    "sin",
    "cos",
    "tan",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "abs",
)
_SPECIAL = (
    "gamma",
    "gammaln",
    "digamma",
    "erf",
    "erfc",
    "ndtr",
    "ndtri",
    "beta",
    "gammainc",
    "gammaincc",
    "betainc",
    "polygamma",
)

FUNCTIONS = {
    **{name: name for name in ELEMENTARY},
    **dict.fromkeys(("ln", "log"), "log"),
    **dict.fromkeys(("Gamma", "gamma", "Γ"), "gamma"),
    **dict.fromkeys(("digamma", "psi", "ψ"), "digamma"),
    **dict.fromkeys(("trigamma", "psi'", "ψ'"), "trigamma"),
    **dict.fromkeys(("Phi", "Φ"), "ndtr"),
    **{name: name for name in ("erf", "erfc", "gammainc", "gammaincc", "betainc", "polygamma")},
    **dict.fromkeys(("phi", "φ"), "normal"),
    "lgamma": "gammaln",
    "Phi_inverse": "ndtri",
    "Beta": "beta",
}
"""Each spelling, and the function that it means."""

_SEVERAL = {"beta": 2, "gammainc": 2, "gammaincc": 2, "polygamma": 2, "betainc": 3}
ARITY = {name: _SEVERAL.get(meant, 1) for name, meant in FUNCTIONS.items()}
REDUCTIONS = {"sum": "sum", "Σ": "sum", "prod": "prod", "mean": "mean"}
CONSTANTS = {"e": "e", "pi": "pi", "π": "pi", "euler_gamma": "euler"}


class Arithmetic(NamedTuple):
    """How numbers are read, and what `/`, `^` and the functions do."""

    number: Callable[[str], Any]
    functions: Mapping[str, Callable[..., Any]]
    precise: bool = False


def on_arrays(xp: Any, special: Any, polygamma: Callable[..., Any]) -> Arithmetic:
    """The arithmetic of NumPy or of `jax.numpy`, with the module of special functions that goes with it."""
    constants = {"e": np.e, "pi": np.pi, "euler": np.euler_gamma}
    functions = {name: getattr(xp, name) for name in ELEMENTARY}
    functions |= {name: getattr(special, name) for name in _SPECIAL}
    functions |= {
        "/": operator.truediv,
        "^": operator.pow,
        "polygamma": polygamma,
        "trigamma": lambda x: polygamma(1, x),
        "normal": lambda x: xp.exp(-(x**2) / 2) / np.sqrt(2 * np.pi),
    }
    return Arithmetic(lambda text: np.float64(constants.get(text, text)), functions)


TRACED = on_arrays(jnp, jax.scipy.special, lambda k, x: jax.scipy.special.polygamma(int(k), x))
