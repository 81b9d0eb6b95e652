"""How wide LaTeX will set the columns of a table, and how they are split to fit the page.

Widths are in digits. Those of letters are from the metrics of Computer Modern, rounded up.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from gexp_jax.report import escaping
from gexp_jax.report.tables.table_model import Line, TextTable, side_by_side
from gexp_jax.report.tables.typeset import Typeset

GAP = 1.9
"""Between columns."""

_LETTER_WIDTHS = {
    **dict.fromkeys("il.,:;'![]|", 0.56),
    **dict.fromkeys(" fj", 0.67),
    **dict.fromkeys("rst()I", 0.8),
    **dict.fromkeys("0123456789acegoz/*_", 1.0),
    **dict.fromkeys("bdhknpquvxy", 1.12),
    **dict.fromkeys("mw%&#", 1.67),
    **dict.fromkeys("MW", 2.06),
}
_OTHER_LETTER = 1.57  # a capital, a minus sign or a Greek letter
_UNKNOWN_LETTER = 9.0  # it is shown as its code point
_POWER_OF_TEN = 2.0  # what "\times 10^{-5}" takes beyond "e-05"
_NARROWEST, _WIDEST = 13.0, 34.0  # for a column of words that is folded
_RAGGEDNESS = 1.2  # folded text takes more lines than its length suggests, since it breaks between words


def _letter_width(letter: str) -> float:
    if letter in _LETTER_WIDTHS:
        return _LETTER_WIDTHS[letter]
    if "U+" in escaping.latex(letter):
        return _UNKNOWN_LETTER
    return _OTHER_LETTER


def width_of(text: str) -> float:
    if isinstance(text, Typeset):
        shown = re.sub(r"\\(mathrm|mathit|text|hat)|[${}^_]", "", text.latex)
        text = re.sub(r"\\[A-Za-z]+", "X", shown)  # any other command is one symbol
    return sum(map(_letter_width, text)) + _POWER_OF_TEN * len(re.findall(r"\de[+-]\d", text))


class ColumnLayout(NamedTuple):
    """The width of each column, and the parts of the table: the columns that are printed together."""

    widths: list[float]
    parts: list[list[int]]

    def height(self, line: Line) -> int:
        """How many printed lines this line of the table takes."""
        folds = [width_of(text) / width for text, width in zip(line, self.widths) if width_of(text) > width]
        if not folds:
            return 1
        return math.ceil(_RAGGEDNESS * max(folds))


def _evenly_split(widths: Sequence[float], stubs: int, room: float) -> list[list[int]]:
    """As few parts as fit. The room is then shrunk, so that the last part is not left much narrower."""
    parts = side_by_side(widths, stubs, room, GAP)
    while len(parts) > 1 and room > _NARROWEST:
        room -= 1
        narrower = side_by_side(widths, stubs, room, GAP)
        if len(narrower) > len(parts):
            break
        parts = narrower
    return parts


def _least_widths(table: TextTable) -> list[float]:
    """Words and headings can be folded, but a column must be as wide as its numbers."""
    is_text = table.text_columns
    least = [0.0] * len(is_text)
    for j, column in enumerate(zip(*table.rows)):
        if not is_text[j]:
            least[j] = max(map(width_of, column))
    return least


def _stubs_that_fit(widths: Sequence[float], stubs: int, room: float) -> int:
    """How many stubs can be repeated in each part, and still leave room for the widest other column."""
    while stubs and sum(widths[:stubs]) + GAP * stubs + max(widths[stubs:], default=0) > room:
        stubs -= 1
    return stubs


def layout_of(table: TextTable, room: float) -> ColumnLayout:
    """Words are folded if the table then fits whole. If not, it is split, and only long text is folded."""
    natural = [max(map(width_of, column)) for column in zip(*table.header, *table.rows)]
    least = _least_widths(table)

    def folded_at(limit: float) -> list[float]:
        return [max(min(width, limit), needed) for width, needed in zip(natural, least)]

    for limit in range(math.ceil(room), math.floor(_NARROWEST) - 1, -1):
        widths = folded_at(limit)
        if sum(widths) + GAP * (len(widths) - 1) <= room:
            return ColumnLayout(widths, [list(range(len(widths)))])

    stubs_of_words = sum(table.text_columns[: table.stubs])
    widths = folded_at(max(_NARROWEST, _WIDEST / max(stubs_of_words, 1)))
    return ColumnLayout(widths, _evenly_split(widths, _stubs_that_fit(widths, table.stubs, room), room))
