"""`TextTable`: what every table holds, whether it goes to a terminal, a page or a paper."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from gexp_jax.report import escaping

Line = Sequence[str]

MARKS = "†‡" + escaping.RAISED_LETTERS
"""At the end of an entry, one of these points to a note."""

_STARTS_AS_NUMBER = re.compile(r"\(?-?(\d|inf\b)")


class TextTable(NamedTuple):
    """A table whose entries are text that has not yet been escaped for any format.

    The first `stubs` columns label the lines, and are repeated when a wide table is split. The lines of a
    group stay on one page. `numbers` holds the same results as tidy columns, at full precision.
    """

    title: str
    header: Sequence[Line]
    groups: Sequence[Sequence[Line]]
    stubs: int = 1
    notes: Sequence[str] = ()
    numbers: Mapping[str, Sequence[Any]] | None = None

    @classmethod
    def of_rows(
        cls,
        title: str,
        header: Line,
        rows: Iterable[Line],
        stubs: int = 1,
        notes: Sequence[str] = (),
        numbers: Mapping[str, Sequence[Any]] | None = None,
    ) -> "TextTable":
        """A table with one line of header, in which each line is a group by itself."""
        return cls(title, [header], [[row] for row in rows], stubs, notes, numbers)

    @property
    def rows(self) -> list[Line]:
        return [line for group in self.groups for line in group]

    @property
    def text_columns(self) -> list[bool]:
        """Whether each column holds words, which are set flush left, and no numbers."""
        if not self.groups:
            return [False] * len(self.header[0])
        return [_holds_words(column) for column in zip(*self.rows)]

    @property
    def plain_notes(self) -> list[str]:
        """The notes for formats other than LaTeX. A note that only LaTeX needs has no plain text."""
        return [note for note in self.notes if note]


def _holds_words(column: Sequence[str]) -> bool:
    entries = [text for text in column if text.rstrip(MARKS) not in ("", "-", "- (-)")]
    return bool(entries) and not any(_STARTS_AS_NUMBER.match(text) for text in entries)


def labelled_group(label: str, lines: Sequence[Line]) -> list[Line]:
    """The lines with a new first column, which holds `label` on the first line and is blank below."""
    first, *others = lines
    return [[label, *first], *(["", *line] for line in others)]


def as_columns(records: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """Records as tidy columns. A key that a record lacks is None there."""
    keys = dict.fromkeys(key for record in records for key in record)
    return {key: [record.get(key) for record in records] for key in keys}


def side_by_side(widths: Sequence[float], stubs: int, room: float, gap: float) -> list[list[int]]:
    """Splits the columns into parts that are no wider than `room`. Each part starts with the stubs."""
    parts = [list(range(min(stubs, len(widths))))]
    for column in range(stubs, len(widths)):
        is_full = sum(widths[j] + gap for j in parts[-1]) + widths[column] > room
        if is_full and len(parts[-1]) > stubs:
            parts.append(list(range(stubs)))
        parts[-1].append(column)
    return parts
