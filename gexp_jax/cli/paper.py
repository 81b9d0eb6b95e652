"""`gexp paper`."""

import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

from gexp_jax.bundled_examples import examples
from gexp_jax.cli import interruption
from gexp_jax.cli.output import notify, write_template
from gexp_jax.errors import SpecificationError

_FILE = Annotated[str | None, typer.Argument(metavar="PAPER.toml", help="A paper file.")]
_TEMPLATE = Annotated[
    bool, typer.Option("--template", help="Write a starter file, or print it if no file is named.")
]
_OUT = Annotated[
    str | None,
    typer.Option(help="Where main.tex goes; by default a directory with the file's name.", metavar="DIR"),
]
_QUIET = Annotated[bool, typer.Option("--quiet", help="Show no progress.")]


def _default_directory(file: str) -> str:
    stem, ending = os.path.splitext(file)
    if not ending:
        raise SpecificationError(f"{file} has no ending such as .toml, so give the directory as --out DIR.")
    return stem


def _warn_of_edited_file(name: str, new_version: str | None) -> None:
    remedy = "Move it away to get the new version."
    if new_version:
        remedy = f"The new version is {new_version}."
    notify(f"warning: {name} has your edits, so it was kept, and is out of date. {remedy}")


def paper(file: _FILE = None, template: _TEMPLATE = False, out: _OUT = None, quiet: _QUIET = False) -> None:
    """Write the formulas, tables and figures of a paper on a new distribution, as LaTeX.

    A rerun computes only what has changed, and never replaces a file that you have edited.
    """
    if template:
        write_template(examples("paper")["template"], file, "paper")
        return
    if file is None:
        raise SpecificationError("Name a paper file. `gexp paper --template paper.toml` writes a starter.")

    from gexp_jax.paper.write_paper import write_paper

    out = out or _default_directory(file)
    interruption.advice = "The same command resumes."
    show_progress = None
    if not quiet:
        show_progress = notify
    computed, changes, warnings = write_paper(file, out, show_progress)
    for message in warnings:
        notify(f"warning: {message}")
    for name, new_version in changes.held_back.items():
        _warn_of_edited_file(name, new_version)
    if changes.left_over:
        notify(f"warning: These files are no longer part of the paper: {', '.join(changes.left_over)}.")
    files = f"{len(changes.written)} written, {len(changes.removed)} removed"
    print(f"{Path(out, 'main.tex')} is ready. Parts: {len(computed)} computed. Files: {files}.")
    print(f"To typeset it: cd {shlex.quote(out)} && pdflatex main")
