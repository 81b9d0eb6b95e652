"""From text to a `Table`. The text holds either columns, or a list of numbers as a paper prints them."""

import dataclasses
import re
from itertools import islice
from typing import NamedTuple

from gexp_jax.data.reading.choices import Choices
from gexp_jax.data.reading.decoding import Text
from gexp_jax.data.reading.to_table import delimited
from gexp_jax.data.reading.to_table.cell_rows import HEAD
from gexp_jax.data.reading.to_table.from_rows import table_of_rows
from gexp_jax.data.reading.to_table.list_or_table import is_list
from gexp_jax.data.reading.to_table.pasted import table_of_list
from gexp_jax.data.reading.to_table.table import NO_DELIMITER, Table, require_size
from gexp_jax.data.wording import counted
from gexp_jax.errors import SpecificationError

# Code fences, and the rules of Markdown and LaTeX tables.
_DECORATION = re.compile(r"\s*(```\w*|[|+:\s]*[-=]{3}[-=|+:\s]*|\\(hline|toprule|midrule|bottomrule))\s*")
_LONGEST_DECORATION = 2000  # the pattern is slow on longer lines
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


class _Content(NamedTuple):
    """The lines of a text. Those that hold no data are blank, so that the others keep their numbers."""

    lines: list[str]
    declared_delimiter: str | None
    notes: list[str]


def table_of_text(text: Text, choices: Choices) -> Table:
    if choices.sheet is not None:
        raise SpecificationError(
            f"{text.name} is no workbook, so it has no sheet {choices.sheet!r}: leave that out."
        )
    require_size(text.name, rows=text.content.count("\n"))
    content = _content_of(text)
    head = list(islice((line for line in content.lines if line.strip()), HEAD))
    require_size(text.name, rows=max(map(_length_as_list, head), default=0))

    stated_delimiter = choices.delimiter or content.declared_delimiter
    delimiter = stated_delimiter or delimited.likely_delimiter(head, choices.wanted, choices.decimal)
    if _is_read_as_list(head, delimiter, choices):
        require_size(text.name, rows=_length_as_list(text.content))
        table = table_of_list(content.lines, text.name, stated_delimiter, choices.decimal)
    else:
        if delimiter not in (
            " ",
            NO_DELIMITER,
        ):  # a run of spaces is one delimiter, so they cannot be counted
            require_size(text.name, cells=text.content.count(delimiter))
        table = table_of_rows(delimited.split(content.lines, text.name, delimiter), choices.wanted)
    return dataclasses.replace(table, notes=[*table.notes, *content.notes])


def _is_read_as_list(head: list[str], delimiter: str, choices: Choices) -> bool:
    if choices.layout is not None:
        return choices.layout == "list"
    return not choices.wanted and is_list(head, delimiter)


def _length_as_list(text: str) -> int:
    """About how many numbers a text would hold as a list. It is found without splitting the text."""
    return max(map(text.count, ",; \t"))


def _content_of(text: Text) -> _Content:
    lines = text.content.split("\n")
    comments = 0
    has_seen_data = False
    for index, line in enumerate(lines):
        if line[:1].isdigit():
            has_seen_data = True
        elif len(line) < _LONGEST_DECORATION and _DECORATION.fullmatch(line):
            lines[index] = ""
        elif line.startswith("# ") and (has_seen_data or not _is_commented_header(lines, index)):
            lines[index] = ""
            comments += 1
    notes = []
    if comments:
        notes.append(f"Skipped {counted(comments, 'comment line')}.")
    hint = _EXCEL_HINT.fullmatch(lines[0])
    if hint:
        return _Content(["", *lines[1:]], hint[1], notes)
    return _Content(lines, None, notes)


def _is_commented_header(lines: list[str], index: int) -> bool:
    """NumPy writes a header as the last comment above the numbers."""
    following = "".join(lines[index + 1 : index + 2]).strip()
    return following[:1].isdigit() and not re.search(r"\b\d", lines[index])
