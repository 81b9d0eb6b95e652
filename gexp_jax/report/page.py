"""One self-contained HTML page of tables, figures and warnings."""

import base64
import io
import os
from collections.abc import Callable, Sequence
from importlib import metadata, resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from gexp_jax import __version__
from gexp_jax.atomic import unfinished_name, write_atomically
from gexp_jax.errors import GexpError, SpecificationError
from gexp_jax.progress import each
from gexp_jax.report.command_warnings import ignore_missing_glyphs
from gexp_jax.report.tables.markup import as_html
from gexp_jax.report.tables.table_model import TextTable


class Page(NamedTuple):
    """Each figure is a caption and a function that takes `ax=`."""

    title: str
    summary: Sequence[str]
    warnings: Sequence[str]
    tables: Sequence[TextTable]
    figures: Sequence[tuple[str, Callable[..., Any]]]
    wide: bool = False


def _svg(draw: Callable[..., Any], wide: bool) -> str:
    """The figure as SVG, in base 64."""
    from matplotlib.figure import Figure

    from gexp_jax.report.figures import canvas

    figure = Figure(figsize=canvas.WIDE if wide else canvas.SIZE, layout="constrained")
    draw(ax=figure.subplots())
    file = io.BytesIO()
    figure.savefig(file, format="svg", dpi=200, metadata={"Date": None})
    return base64.b64encode(file.getvalue()).decode()


def render(page: Page, command: str) -> str:
    """The HTML. A figure that does not suit the data is listed with the reason."""
    ignore_missing_glyphs()
    images, refused = [], []
    for caption, draw in each("report", page.figures, "figures"):
        try:
            images.append((caption, _svg(draw, page.wide)))
        except GexpError as error:
            refused.append((caption, str(error)))
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string((resources.files(__package__) / "page.html").read_text("utf-8"))
    return template.render(
        page=page,
        tables=map(as_html, page.tables),
        command=command,
        images=images,
        refused=refused,
        version=__version__,
        jax_version=metadata.version("jax"),
    )


def _resolved(name: str) -> Path:
    return Path(os.path.realpath(os.path.expanduser(name)))


def _obstacle(path: Path, coming: str | None) -> str | None:
    """Why a file cannot be written there, or None if it can. It is found by trying."""
    try:
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            return "it is a directory or is read-only, so give another name"
        if not path.parent.is_dir():
            if coming and _resolved(coming) == path.parent:
                return None
            return f"there is no directory {path.parent}, so make it first"
        trial = unfinished_name(path)
        trial.touch(exist_ok=False)
        trial.unlink()
    except OSError as error:
        return f"{error.strerror}, so choose another place"
    return None


def destination(name: str, *, coming: str | None = None) -> Path:
    """The path of a page, if it can be written. `coming` is a directory that the command will make."""
    # The ending also keeps a slip of the hand from replacing the data or the study file.
    if not name.lower().endswith((".html", ".htm")):
        raise SpecificationError(f"--report {name!r} cannot be written: give a name that ends in .html.")
    path = _resolved(name)
    obstacle = _obstacle(path, coming)
    if obstacle is not None:
        raise SpecificationError(f"--report {name!r} cannot be written: {obstacle}.")
    return path


def write(path: Path, page: Page, command: str) -> None:
    """Renders the page, and only then replaces the file."""
    content = render(page, command).encode("utf-8", "replace")
    write_atomically(path, lambda file: file.write(content))
