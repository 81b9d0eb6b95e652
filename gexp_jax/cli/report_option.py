"""--report, which `fit`, `compare` and `study` share."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gexp_jax.cli.output import notify

if TYPE_CHECKING:
    from gexp_jax.report.page import Page

Report = Annotated[
    str | None,
    typer.Option(help="Also write one page with the tables, figures and warnings.", metavar="FILE.html"),
]


def checked(report: str | None, coming: str | None = None) -> Path | None:
    """Where the page goes, if one is asked for. Call it before computing, so that a bad path costs no time.

    `coming` is a directory that does not exist yet, but that the command will make.
    """
    if report is None:
        return None
    from gexp_jax.report.page import destination

    return destination(report, coming=coming)


def command_line(context: typer.Context) -> str:
    """The command, rebuilt from what was given to it, and quoted for a POSIX shell."""
    words = ["gexp", str(context.info_name)]
    for parameter in context.command.params:
        name = str(parameter.name)
        source = context.get_parameter_source(name)
        if source is not None and source.name == "COMMANDLINE":
            words += _words_for(parameter, context.params[name])
    return shlex.join(words)


def _words_for(parameter: Any, value: object) -> list[str]:
    """What a user types to give this value to an argument or an option."""
    if isinstance(value, list | tuple):
        return [word for item in value for word in _words_for(parameter, item)]
    if parameter.param_type_name != "option":
        return [str(value)]
    if value is True:
        return parameter.opts[:1]
    if value is False:
        return parameter.secondary_opts[:1]  # such as --no-collapse
    return [parameter.opts[0], str(value)]


def save(path: Path, page: "Page", context: typer.Context) -> None:
    """Writes the page, and says so."""
    from gexp_jax.report.page import write

    write(path, page, command_line(context))
    if path.is_relative_to(Path.cwd()):
        path = path.relative_to(Path.cwd())
    notify(f"Wrote {path}.")
