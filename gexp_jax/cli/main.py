"""The entry point: it gathers the commands, and turns bad input into exit code 2."""

import contextlib
import ctypes
import functools
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Callable
from typing import Annotated, Any

import typer

from gexp_jax import __version__
from gexp_jax.cli.interruption import prompt_interrupts
from gexp_jax.cli.output import notify
from gexp_jax.errors import GexpError

# For glibc's mallopt. By default the heap grows a page at a time, and shrinks as soon as it can.
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3
_HEAP = {_TRIM_THRESHOLD: 2**26, _TOP_PAD: 2**25, _MMAP_THRESHOLD: 2**25}

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _tune_memory() -> None:
    """Importing, tracing and compiling make a great many small objects, and little garbage."""
    gc.set_threshold(200_000)
    if sys.platform == "linux" and not any(name.startswith("MALLOC_") for name in os.environ):
        with contextlib.suppress(OSError, AttributeError):
            for option, size in _HEAP.items():
                ctypes.CDLL(None).mallopt(option, size)


def _prepared(command: Callable[..., None]) -> Callable[..., None]:
    """Imports JAX only once a command runs, so that `gexp --help` is instant."""

    @functools.wraps(command)
    def run(*arguments: Any, **options: Any) -> None:
        if "jax" not in sys.modules:
            _tune_memory()
            from gexp_jax.numerics.compiler.executables import enable_cache

            if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
                enable_cache()
        command(*arguments, **options)

    return run


for _name in ("fit", "compare", "study", "paper", "verify", "derive", "check_gpu"):
    app.command()(_prepared(getattr(importlib.import_module(f"gexp_jax.cli.{_name}"), _name)))


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Lifetime distributions from one log-likelihood.

    Exit 0: done. Exit 1: an estimate is unusable or a formula is wrong. Exit 2: bad input.
    """


def main(arguments: list[str] | None = None) -> None:
    """Runs the command line, and exits."""
    is_own_process = arguments is None
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(errors="backslashreplace")  # an old code page lacks λ
    with warnings.catch_warnings(), prompt_interrupts() if is_own_process else contextlib.nullcontext():
        warnings.showwarning = lambda message, *_, **__: notify(f"warning: {message}")
        try:
            app(arguments, prog_name="gexp")
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(1)
        except (GexpError, OSError) as error:
            notify(f"error: {error}")
            sys.exit(2)
        except MemoryError as error:
            notify(f"error: There is not enough memory. {error}")
            sys.exit(2)
        finally:
            if is_own_process:
                gc.freeze()  # spares the interpreter a last search for garbage
