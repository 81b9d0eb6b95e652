"""What happens when a traced function cannot be rewritten, as after a change in how JAX records one."""

import threading

import jax

from gexp_jax.errors import AccuracyWarning
from gexp_jax.status import warn

UNREADABLE = (AttributeError, KeyError, IndexError, TypeError, NotImplementedError, RecursionError)
"""The errors that reading an unexpected trace may raise. The user's function has already run without any."""

_has_warned = threading.Event()


def warn_of_plain_function(error: Exception) -> None:
    """Warns that a formula is computed as it was written. Only the first call in a process warns."""
    if _has_warned.is_set():
        return
    _has_warned.set()
    warn(
        f"A formula could not be rewritten under JAX {jax.__version__} ({type(error).__name__}: {error}), "
        "so it is computed as it was written. Far in its tails, more of its values may be NaN.",
        AccuracyWarning,
    )
