"""One self-contained HTML page of tables, figures and warnings."""

import base64
import io
import os
import warnings
from collections.abc import Callable, Sequence
from importlib import metadata, resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from gexp_jax import __version__
from gexp_jax.atomic import unfinished_name, write_atomically
from gexp_jax.errors import GexpError, SpecificationError
from gexp_jax.progress import each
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
    from matplotlib.figure import Figure

    from gexp_jax.report.figures.canvas import SIZE, WIDE

    figure, file = Figure(figsize=WIDE if wide else SIZE, layout="constrained"), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such a name in full
        draw(ax=figure.subplots())
        figure.savefig(file, format="svg", dpi=200, metadata={"Date": None})
    return base64.b64encode(file.getvalue()).decode()


def render(page: Page, command: str) -> str:
    """The HTML. A figure that does not suit the data is listed with the reason."""
    images, refused = [], []
    for caption, draw in each("report", page.figures, "figures"):
        try:
            images.append((caption, _svg(draw, page.wide)))
        except GexpError as error:
            refused.append((caption, str(error)))
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string((resources.files(__package__) / "page.html").read_text("utf-8"))
    versions = {"version": __version__, "jax_version": metadata.version("jax")}
    tables = map(as_html, page.tables)
    return template.render(
        page=page, tables=tables, command=command, images=images, refused=refused, **versions
    )


def destination(name: str, *, coming: str | None = None) -> Path:
    """Where a page can be written, checked by trying. `coming` is a directory that the command will make."""
    path = Path(os.path.realpath(os.path.expanduser(name)))
    refusal = lambda reason: SpecificationError(f"--report {name!r} cannot be written: {reason}.")
    # The ending also keeps a slip of the hand from replacing the data or the study file.
    if not name.lower().endswith((".html", ".htm")):
        raise refusal("give a name that ends in .html")
    try:
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise refusal("it is a directory or is read-only, so give another name")
        if not path.parent.is_dir():
            if coming and Path(os.path.realpath(os.path.expanduser(coming))) == path.parent:
                return path
            raise refusal(f"there is no directory {path.parent}, so make it first")
        (trial := unfinished_name(path)).touch(exist_ok=False)
        trial.unlink()
    except OSError as error:
        raise refusal(f"{error.strerror}, so choose another place") from None
    return path


def write(path: Path, page: Page, command: str) -> None:
    """Renders the page, and only then replaces the file."""
    content = render(page, command).encode("utf-8", "replace")
    write_atomically(path, lambda file: file.write(content))
