"""What one cell holds: a number as people write it, a mark of censoring, or a word."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

Cell: TypeAlias = str | float
"""Text, or a number that a workbook or a DataFrame already holds as one."""
Cells: TypeAlias = Sequence[Cell] | np.ndarray
"""A column. It is an array if it is known to hold only numbers."""

CENSORING_MARKS = "+*†∗⁺"
"""One of these after a time says that it is right-censored."""
_SIGN = re.compile(r"\s*([<≤⩽＜]|[>≥⩾＞])=?\s*(?=[\d.,])")
_SIGNS = {**dict.fromkeys("<≤⩽＜", "<"), **dict.fromkeys(">≥⩾＞", ">")}
ALL_MARKS = CENSORING_MARKS + "".join(_SIGNS)
DECIMAL_MARKS = (".", ",")
_MISSING = frozenset({"", "na", "nan", ".", "none", "null", "<na>"})
_INFINITE = {"inf": math.inf, "infinity": math.inf, "∞": math.inf, "-inf": -math.inf, "-infinity": -math.inf}
_LONGEST_SHOWN = 40  # characters of a cell in a message


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{thousands}]\d{{3}})+|\d+)"
    exponent = r"(?:[eEdD][+-]?\d+)?"  # Fortran writes D for E
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+){exponent}")


_NUMBER = {".": _number_pattern(".", thousands=", '’"), ",": _number_pattern(",", thousands=". '’")}


def as_cell(value: object) -> Cell:
    """A typed value as a cell. A date or a duration stays text, so that it cannot pass for a number."""
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return str(value).strip()


def _plain_character(character: str) -> str:
    # A raised digit is a power or a footnote, and must not join the number before it.
    if unicodedata.category(character) == "No":
        return character
    return unicodedata.normalize("NFKC", character)


def plain(text: str) -> str:
    """Text without typographic variants of its digits, letters, spaces and signs."""
    if text.isascii():
        return text.strip()
    text = "".join(map(_plain_character, unicodedata.normalize("NFC", text)))
    return text.replace("−", "-").replace("\u200b", "").strip()


def shown(cell: Cell) -> str:
    """A cell in a message."""
    if isinstance(cell, str):
        if not cell:
            return "empty"
        if len(cell) > _LONGEST_SHOWN:
            return repr(cell[:_LONGEST_SHOWN] + "...")
        return repr(cell)
    if math.isnan(cell):
        return "missing"
    return f"{cell:.12g}"


def _split_sign(text: str) -> tuple[str, str]:
    """A cell's sign, as `sign_of` gives it, and the rest of its text."""
    if len(text) > 1 and text[-1] in CENSORING_MARKS:
        return ">", text[:-1]
    sign = _SIGN.match(text)
    if sign:
        return _SIGNS[sign[1]], text[sign.end() :]
    return "", text


def sign_of(cell: Cell) -> str:
    """The sign < for a cell such as <0.5, and > for one such as >100 or 100+; otherwise empty."""
    if not isinstance(cell, str):
        return ""
    return _split_sign(cell)[0]


def is_marked(cell: Cell) -> bool:
    """Whether a cell bears a mark of censoring."""
    return bool(sign_of(cell))


def to_number(cell: Cell, decimal: str) -> float | None:
    """A cell's number under one decimal mark: NaN if it is missing, and None if it is something else."""
    if not isinstance(cell, str):
        return cell
    text = plain(_split_sign(cell)[1]).lower()
    if _NUMBER[decimal].fullmatch(text):
        without_thousands = re.sub(rf"[^\ded+{decimal}-]", "", text)
        return float(without_thousands.replace(",", ".").replace("d", "e"))
    if text in _MISSING:
        return math.nan
    return _INFINITE.get(text.removeprefix("+"))


def number_under_either_mark(cell: Cell) -> float | None:
    """As `to_number`, with a decimal point if that reads the cell, and otherwise with a decimal comma."""
    number = to_number(cell, ".")
    if number is None:
        return to_number(cell, ",")
    return number


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number under either decimal mark."""
    number = number_under_either_mark(cell)
    return number is not None and not math.isnan(number)


def are_whole_numbers(cells: Iterable[Cell]) -> bool:
    numbers = (to_number(cell, ".") for cell in cells)
    return all(number is not None and float(number).is_integer() for number in numbers)


def count_their_rows(cells: Cells) -> bool:
    """Whether the cells are 1, 2, 3, ... or 0, 1, 2, ..."""
    first = to_number(cells[0], ".")
    if first is None or first not in (0, 1):
        return False
    return all(to_number(cell, ".") == first + row for row, cell in enumerate(cells))


def word(cell: Cell) -> str:
    """A flag's cell in one spelling: 1.0 is "1", "Failed." is "failed", and a missing cell is empty."""
    number = number_under_either_mark(cell)
    if number is None or is_marked(cell):
        return plain(str(cell)).casefold().rstrip(".").replace(" ", "").replace("_", "")
    if math.isnan(number):
        return ""
    return f"{number:.17g}"


def words(cells: Cells, most: int = 12) -> set[str]:
    """The distinct words of a column, without the missing. The search stops once more than `most` differ."""
    if isinstance(cells, np.ndarray) and len(np.unique(cells[: 4 * most])) <= most:
        cells = np.unique(cells).tolist()  # there seem to be few, so the loop would run to the end
    seen: set[Cell] = set()
    for cell in cells:
        if cell == cell:  # it is not NaN
            seen.add(cell)
        if len(seen) > most:
            break
    return set(map(word, seen)) - {""}
