"""Lifetime distributions from one JAX log-likelihood. The public names are listed in `__init__.pyi`."""

import os
import sys
import time

import lazy_loader

__version__ = "0.1.0"
_imported_at = time.time()
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _started_as_command() -> bool:
    """Whether this process is `gexp` or `python -m gexp_jax`."""
    if not sys.argv:
        return False
    if sys.argv[0] == "-m":
        return __name__ in sys.orig_argv
    program, _ = os.path.splitext(os.path.basename(sys.argv[0]))
    return program == "gexp"


# The command imports JAX only when it has something to compute, so that `gexp --help` is instant.
if not _started_as_command():
    from . import numerics as numerics  # turns on float64
