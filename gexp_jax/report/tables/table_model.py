"""`TextTable`: what every table holds, whether it goes to a terminal, a page or a paper."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from gexp_jax.report import escaping

Line = Sequence[str]

MARKS = "†‡" + escaping.RAISED_LETTERS
"""At the end of an entry, one of these points to a note."""

_LONGEST_WORD = 28
_STARTS_AS_NUMBER = re.compile(r"\(?-?(\d|inf\b)")


class Typeset(str):
    """Text with a form of its own in LaTeX. Only the package writes that form: any other text is escaped."""

    latex: str

    def __new__(cls, text: str, latex: str) -> "Typeset":
        made = super().__new__(cls, text)
        made.latex = latex
        return made


def _breakable(word: str, longest: int) -> str:
    if len(word) <= longest:
        return escaping.latex(word)
    pieces = re.findall(rf".{{1,{longest}}}?(?:[-*/+,;_(]|$)|.", word, re.DOTALL)
    return r"\allowbreak{}".join(map(escaping.latex, pieces))


def as_latex(text: str, longest_word: int = _LONGEST_WORD) -> str:
    """A longer word, such as a formula that serves as a name, may be broken at the end of a line."""
    if isinstance(text, Typeset):
        return text.latex
    return " ".join(_breakable(word, longest_word) for word in unicodedata.normalize("NFC", text).split(" "))


def joined_text(parts: Iterable[str], separator: str = "") -> Typeset:
    """Like `str.join`, but it keeps the LaTeX of each part."""
    pieces = list(parts)
    return Typeset(separator.join(pieces), escaping.latex(separator).join(map(as_latex, pieces)))


def sentence(*parts: str) -> Typeset:
    return joined_text(parts)


class TextTable(NamedTuple):
    """Unescaped text. The first `stubs` columns say what a line is about, and are repeated if it is split.

    The lines of a group stay together. `numbers` holds the same results as tidy columns, at full precision.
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
        """With one line of header, and no lines that must stay together."""
        return cls(title, [header], [[row] for row in rows], stubs, notes, numbers)

    @property
    def rows(self) -> list[Line]:
        return [line for group in self.groups for line in group]

    @property
    def text_columns(self) -> list[bool]:
        """Whether each column holds words, which are set flush left, and no numbers."""
        columns = zip(*self.rows) if self.groups else [()] * len(self.header[0])
        return [_holds_words(column) for column in columns]

    @property
    def plain_notes(self) -> list[str]:
        """Without those that explain only what the LaTeX abbreviates."""
        return [note for note in self.notes if note]


def _holds_words(column: Sequence[str]) -> bool:
    entries = [text for text in column if text.rstrip(MARKS) not in ("", "-", "- (-)")]
    return bool(entries) and not any(_STARTS_AS_NUMBER.match(text) for text in entries)


def as_columns(records: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """Records as tidy columns. A key that a record lacks is None there."""
    keys = dict.fromkeys(key for record in records for key in record)
    return {key: [record.get(key) for record in records] for key in keys}


def side_by_side(widths: Sequence[float], stubs: int, room: float, gap: float) -> list[list[int]]:
    """The columns in sets that fit the room. Each set starts with the stubs."""
    parts = [list(range(min(stubs, len(widths))))]
    for column in range(stubs, len(widths)):
        is_full = sum(widths[j] + gap for j in parts[-1]) + widths[column] > room
        if is_full and len(parts[-1]) > stubs:
            parts.append(list(range(stubs)))
        parts[-1].append(column)
    return parts


def number(value: Any, digits: int = 7) -> str:
    """To so many significant digits; a dash where there is no number."""
    return "-" if value is None or math.isnan(value) else f"{float(value):.{digits}g}"


def with_zeros(value: Any, digits: int) -> str:
    """The same as a journal prints it: with its trailing zeros, and with all the digits of a whole part."""
    if value is None or not math.isfinite(value) or value == 0:
        return number(value)
    if 10 ** (digits - 1) <= abs(value) < 1e6:
        return f"{value:.0f}"
    return re.sub(r"\.(?!\d)", "", f"{value:#.{digits}g}")


def decimals(value: Any, digits: int) -> str:
    """To so many decimal places, unless they would hide the number or make it very long."""
    if value is None or math.isnan(value):
        return "-"
    is_readable = value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e5 or (digits < 2 and abs(value) < 1)
    return f"{value:.{digits}f}" if is_readable else f"{value:.1e}"
