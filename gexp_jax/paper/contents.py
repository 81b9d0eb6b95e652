"""The result of a part of a paper: its tables, figures and passages, in a form that can be kept as JSON."""

import base64
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from gexp_jax.report.tables.markup import as_csv
from gexp_jax.report.tables.table_model import TextTable
from gexp_jax.report.tables.typeset import Typeset


class TableBlock(NamedTuple):
    name: str
    table: TextTable
    csv: str

    @classmethod
    def of(cls, name: str, table: TextTable) -> "TableBlock":
        return cls(name, table._replace(numbers=None), as_csv(table.numbers or {}))


class FigureBlock(NamedTuple):
    name: str
    caption: str
    pdf: bytes


class Passage(NamedTuple):
    name: str
    latex: str


Block = TableBlock | FigureBlock | Passage


class Content(NamedTuple):
    """`facts` are sentences of LaTeX for the note on methods. `warnings` are shown at every run."""

    blocks: Sequence[Block]
    facts: Sequence[str] = ()
    warnings: Sequence[str] = ()


class Job(NamedTuple):
    """A part that has been checked: the names of its tables and figures, and the work that makes them."""

    names: Sequence[str]
    run: Callable[[], Content]


_RECORDS = {kind.__name__: kind for kind in (TextTable, TableBlock, FigureBlock, Passage, Content)}


def to_json(value: Any) -> Any:
    if isinstance(value, Typeset):
        return {"text": str(value), "latex": value.latex}
    if isinstance(value, bytes):
        return {"bytes": base64.b64encode(value).decode()}
    if type(value).__name__ in _RECORDS:
        return {"record": type(value).__name__, "fields": list(map(to_json, value))}
    if isinstance(value, list | tuple):
        return list(map(to_json, value))
    return value


def from_json(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(from_json, value))
    if not isinstance(value, dict):
        return value
    if "latex" in value:
        return Typeset(value["text"], value["latex"])
    if "bytes" in value:
        return base64.b64decode(value["bytes"])
    return _RECORDS[value["record"]](*from_json(value["fields"]))
