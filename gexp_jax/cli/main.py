"""The entry point: it gathers the commands, and turns bad input into exit code 2."""

import contextlib
import ctypes
import functools
import gc
import io
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Annotated, Any

import typer

from gexp_jax import __version__
from gexp_jax.cli.check_gpu import check_gpu
from gexp_jax.cli.compare import compare
from gexp_jax.cli.derive import derive
from gexp_jax.cli.fit import fit
from gexp_jax.cli.interruption import prompt_interrupts
from gexp_jax.cli.output import notify
from gexp_jax.cli.paper import paper
from gexp_jax.cli.study import study
from gexp_jax.cli.verify import verify
from gexp_jax.errors import GexpError

# Options of glibc's mallopt, and the sizes that we give them. By default the heap grows a page at a time and
# shrinks as soon as it can, which is slow.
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

            gc.freeze()  # a search for garbage among JAX's own objects would take a tenth of a second
            if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
                enable_cache()
        command(*arguments, **options)

    return run


for _command in (fit, compare, study, paper, verify, derive, check_gpu):
    app.command()(_prepared(_command))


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


def _print_warning(message: Warning | str, *_: object, **__: object) -> None:
    notify(f"warning: {message}")


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    """Prints warnings without the line of Python that they came from."""
    before = warnings.showwarning
    warnings.showwarning = _print_warning
    try:
        yield
    finally:
        warnings.showwarning = before


def _run(arguments: list[str] | None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(errors="backslashreplace")  # an old code page lacks λ
    try:
        with _plain_warnings():
            app(arguments, prog_name="gexp")
    except BrokenPipeError:  # as in `gexp ... | head`; Python would complain again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (GexpError, OSError) as error:
        notify(f"error: {error}")
        sys.exit(2)
    except MemoryError as error:
        notify(f"error: There is not enough memory. {error}")
        sys.exit(2)


def main(arguments: list[str] | None = None) -> None:
    """Runs the command line, and exits. Given arguments, it is a guest in another program's process."""
    if arguments is not None:
        _run(arguments)
        return
    with prompt_interrupts():
        try:
            _run(None)
        finally:
            gc.freeze()  # spares the interpreter a last search for garbage
