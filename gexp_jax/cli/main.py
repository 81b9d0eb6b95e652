"""The entry point: it gathers the commands, and turns bad input into exit code 2."""

import importlib
import importlib.util
import os
import sys
import warnings
from typing import Annotated

import typer

from gexp_jax import __version__
from gexp_jax.cli import cache
from gexp_jax.cli.output import notify
from gexp_jax.errors import GexpError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for _name in ("fit", "compare", "study", "verify", "derive"):
    if importlib.util.find_spec(f"gexp_jax.cli.{_name}"):
        app.command()(getattr(importlib.import_module(f"gexp_jax.cli.{_name}"), _name))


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
    folder, complaints = cache.enable(), []

    def show(message: object, *_: object, **__: object) -> None:
        if folder and cache.is_complaint(message):
            complaints.append(message)
        else:
            notify(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            app(arguments, prog_name="gexp")
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(1)
        except (GexpError, OSError) as error:
            notify(f"error: {error}")
            sys.exit(2)
        finally:
            if folder and complaints:
                cache.empty(folder)
