"""Numbers and flags as people write them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

Cell = str | float
"""Text, or a number that a workbook or a DataFrame already holds as one."""

CENSORING_MARKS = "+*†∗⁺"
_SIGN = re.compile(r"\s*([<≤⩽＜]|[>≥⩾＞])=?\s*(?=[\d.,])")
_SIGNS = {**dict.fromkeys("<≤⩽＜", "<"), **dict.fromkeys(">≥⩾＞", ">")}
ALL_MARKS = CENSORING_MARKS + "".join(_SIGNS)
MISSING = frozenset({"", "na", "nan", ".", "none", "null", "<na>"})

_WRITTEN = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?"
    )
    for mark, group in ((".", ", '’"), (",", ". '’"))
}
_INFINITE = {"inf": math.inf, "infinity": math.inf, "∞": math.inf, "-inf": -math.inf, "-infinity": -math.inf}

_FAILED = "failed failure fail dead died death event observed uncensored exact"
_SURVIVED = "censored censor cens suspended suspension alive survived running right-censored rightcensored"
OUTCOMES = {**dict.fromkeys(_FAILED.split(), True), **dict.fromkeys(_SURVIVED.split(), False)}
"""Words that say by themselves whether a unit failed."""
TRUTHS = {
    **dict.fromkeys(("1", "true", "t", "yes", "y", "wahr", "vrai", "verdadero"), True),
    **dict.fromkeys(("0", "false", "f", "no", "n", "falsch", "faux", "falso"), False),
}


def plain(text: str) -> str:
    """Text without typographic variants of its digits, letters, spaces and signs."""
    if text.isascii():
        return text.strip()
    # A raised digit is a power or a footnote, and must not join the number before it.
    fold = lambda c: c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c)
    return (
        "".join(map(fold, unicodedata.normalize("NFC", text))).replace("−", "-").replace("\u200b", "").strip()
    )


def shown(cell: Cell) -> str:
    """A cell in a message."""
    if not isinstance(cell, str):
        return "missing" if math.isnan(cell) else f"{cell:.12g}"
    return repr(cell if len(cell) <= 40 else cell[:40] + "...") if cell else "empty"


def _split_mark(text: str) -> tuple[str, str]:
    """The side of the number on which the value lies, if it is marked, and the rest of the text."""
    if len(text) > 1 and text[-1] in CENSORING_MARKS:
        return ">", text[:-1]
    sign = _SIGN.match(text)
    return (_SIGNS[sign[1]], text[sign.end() :]) if sign else ("", text)


def sign_of(cell: Cell) -> str:
    """The sign < for a cell such as <0.5, and > for one such as >100 or 100+; otherwise empty."""
    return _split_mark(cell)[0] if isinstance(cell, str) else ""


def is_marked(cell: Cell) -> bool:
    """Whether a cell bears a mark of censoring."""
    return bool(sign_of(cell))


def to_number(cell: Cell, decimal: str) -> float | None:
    """A cell's number under one decimal mark: NaN if it is missing, and None if it is something else."""
    if not isinstance(cell, str):
        return cell
    text = plain(_split_mark(cell)[1]).lower()
    if _WRITTEN[decimal].fullmatch(text):
        return float(re.sub(rf"[^\ded+{decimal}-]", "", text).replace(",", ".").replace("d", "e"))
    return math.nan if text in MISSING else _INFINITE.get(text.removeprefix("+"))


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return any((value := to_number(cell, mark)) is not None and not math.isnan(value) for mark in ".,")


def is_whole(cells: Iterable[Cell]) -> bool:
    return all((value := to_number(cell, ".")) is not None and float(value).is_integer() for cell in cells)


def is_index(cells: Sequence[Cell]) -> bool:
    """Whether a column counts its own rows."""
    first = to_number(cells[0], ".")
    return first in (0, 1) and all(to_number(cell, ".") == first + row for row, cell in enumerate(cells))  # type: ignore[operator]


def word(cell: Cell) -> str:
    """A flag's cell in one spelling: 1.0 is "1", and "Failed." is "failed"."""
    value = next((v for mark in ".," if (v := to_number(cell, mark)) is not None), None)
    if value is not None and not is_marked(cell):
        return "" if math.isnan(value) else f"{value:.17g}"
    return plain(str(cell)).casefold().rstrip(".").replace(" ", "").replace("_", "")


def words(cells: Iterable[Cell], most: int = 12) -> set[str]:
    """The distinct words of a column, without the missing; the search stops once there are many."""
    seen: set[Cell] = set()
    if isinstance(cells, np.ndarray) and len(np.unique(cells[: 4 * most])) <= most:
        cells = np.unique(cells).tolist()
    for cell in cells:
        if cell == cell:
            seen.add(cell)
        if len(seen) > most:
            break
    return set(map(word, seen)) - {""}


def coded(cells: Sequence[Cell]) -> tuple[list[str], np.ndarray]:
    """The distinct words of a column, and each cell's position among them. A missing cell's word is empty."""
    if isinstance(cells, np.ndarray):
        values, positions = np.unique(cells, return_inverse=True)
        distinct = values.tolist()
    else:
        seen: dict[Cell, int] = {}
        positions = np.array(
            [seen.setdefault(cell if cell == cell else "", len(seen)) for cell in cells], int
        )
        distinct = list(seen)
    spellings, merged = np.unique(np.array(list(map(word, distinct)), str), return_inverse=True)
    return spellings.tolist(), merged[positions]


def looks_like_flag(cells: Iterable[Cell]) -> bool:
    """Whether a column could say which units are censored."""
    found = words(cells)
    codes = {"-1", "0", "1", "2", "s", "c", "+", "*"}
    return bool(found) and (found <= {*codes, *TRUTHS, *OUTCOMES} or bool(found & {"censored", "suspended"}))
