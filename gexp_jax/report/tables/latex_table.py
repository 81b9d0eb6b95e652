"""Tables as LaTeX that needs only booktabs. A table is split to fit the page, without LaTeX's help."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gexp_jax.report import escaping
from gexp_jax.report.tables.table_model import MARKS, Line, TextTable, Typeset, as_latex, side_by_side


class TextBlock(NamedTuple):
    """The room for a table in \\footnotesize: its width in digits, and its lines beside caption and notes."""

    width: float
    lines: int
    placement: str = "htbp"


ARTICLE = TextBlock(width=80, lines=36)
"""The article class at 10 points, which is narrower than most journals' pages."""

_DIGIT = 0.5  # in ems
# Widths in digits, from the metrics of Computer Modern, rounded up.
_GAP = 1.9  # between columns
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
_NARROW_SHARE = 0.45  # of the page; a wider table is spread over all of it
_NARROWEST, _WIDEST = 13.0, 34.0  # for a column of words that is folded
_LONGEST_WORD = 12  # in a folded column, a longer word may be broken

_NUMBER = re.compile(r"(?<![^ (])(-?(?:\d+\.?\d*(?:e[+-]\d+)?|inf)|-)(?![^ ,)])")


def _letter_width(letter: str) -> float:
    if letter in _LETTER_WIDTHS:
        return _LETTER_WIDTHS[letter]
    return _UNKNOWN_LETTER if "U+" in escaping.latex(letter) else _OTHER_LETTER


def _width(text: str) -> float:
    if isinstance(text, Typeset):
        shown = re.sub(r"\\(mathrm|mathit|text|hat)|[${}^_]", "", text.latex)
        text = re.sub(r"\\[A-Za-z]+", "X", shown)
    return sum(map(_letter_width, text)) + _POWER_OF_TEN * len(re.findall(r"\de[+-]\d", text))


def _number(text: str) -> str:
    if text == "-":
        return "--"
    text = re.sub(r"e([+-]\d+)", lambda power: f"\\times10^{{{int(power[1])}}}", text)
    return "$" + text.replace("inf", r"\infty") + "$"


def _entry(text: str) -> str:
    """Numbers with true minus signs and powers of ten, and with marks that take no room."""
    if isinstance(text, Typeset):
        return text.latex
    body = text.rstrip(MARKS)
    pieces = _NUMBER.split(body)
    pieces[::2], pieces[1::2] = map(escaping.latex, pieces[::2]), map(_number, pieces[1::2])
    marks = escaping.latex(text[len(body) :]).replace(r"$\d", r"$^\d")  # daggers are raised here
    return "".join(pieces) + (f"\\rlap{{{marks}}}" if marks else "")


class _Columns(NamedTuple):
    """The width of each column, and the sets of them that are printed together."""

    widths: list[float]
    parts: list[list[int]]

    def cell(self, text: str, column: int, plain: str) -> str:
        if _width(text) <= self.widths[column]:
            return plain
        width = f"{self.widths[column] * _DIGIT:.2f}em"
        return f"\\parbox[t]{{{width}}}{{\\raggedright {as_latex(text, _LONGEST_WORD)}\\strut}}"

    def height(self, line: Line) -> int:
        folded = [_width(text) / width for text, width in zip(line, self.widths) if _width(text) > width]
        return math.ceil(1.2 * max(folded)) if folded else 1


def _evenly_split(widths: Sequence[float], stubs: int, room: float) -> list[list[int]]:
    """Into as few parts as fit, and then with no part much narrower than the others."""
    parts = side_by_side(widths, stubs, room, _GAP)
    while len(parts) > 1 and room > _NARROWEST:
        room -= 1
        narrower = side_by_side(widths, stubs, room, _GAP)
        if len(narrower) > len(parts):
            break
        parts = narrower
    return parts


def _columns_of(table: TextTable, room: float) -> _Columns:
    """Words are folded if the table then fits whole. Otherwise it is split, and only long ones are."""
    natural = [max(map(_width, column)) for column in zip(*table.header, *table.rows)]
    is_text = table.text_columns
    least = [0.0 if left else max(map(_width, column)) for left, column in zip(is_text, zip(*table.rows))]
    least = least or [0.0] * len(natural)

    def capped(cap: float) -> list[float]:
        return [max(min(width, cap), needed) for width, needed in zip(natural, least)]

    for cap in range(math.ceil(room), math.floor(_NARROWEST) - 1, -1):
        if sum(capped(cap)) + _GAP * (len(natural) - 1) <= room:
            return _Columns(capped(cap), [list(range(len(natural)))])
    widths = capped(max(_NARROWEST, _WIDEST / max(sum(is_text[: table.stubs]), 1)))
    stubs = table.stubs
    while stubs and sum(widths[:stubs]) + _GAP * stubs + max(widths[stubs:], default=0) > room:
        stubs -= 1
    return _Columns(widths, _evenly_split(widths, stubs, room))


def _pages(table: TextTable, columns: _Columns, most: int) -> Iterator[list[Sequence[Line]]]:
    page: list[Sequence[Line]] = []
    used = 0
    for group in table.groups:
        height = sum(map(columns.height, group))
        if page and used + height > most:
            yield page
            page, used = [], 0
        page.append(group)
        used += height
    yield page


def _tabular(
    table: TextTable, page: Sequence[Sequence[Line]], columns: _Columns, part: Sequence[int], room: float
) -> list[str]:
    is_text = table.text_columns

    def row(line: Line, is_header: bool) -> str:
        plain = [as_latex(line[j]) if is_header or is_text[j] else _entry(line[j]) for j in part]
        return " & ".join(columns.cell(line[j], j, text) for j, text in zip(part, plain)) + r" \\"

    body: list[str] = []
    for group, earlier in zip(page, [None, *page]):
        if earlier is not None and max(len(group), len(earlier)) > 1:
            body.append(r"\addlinespace[2pt]")
        body += [row(line, is_header=False) for line in group]
    alignment = "".join("l" if is_text[j] else "r" for j in part)
    head = [row(line, is_header=True) for line in table.header]
    kind, opening = "tabular", f"{{{alignment}}}"
    if sum(columns.widths[j] + _GAP for j in part) > _NARROW_SHARE * room:
        kind, opening = "tabular*", f"{{\\linewidth}}{{@{{\\extracolsep{{\\fill}}}}{alignment}@{{}}}}"
    lines = [f"\\begin{{{kind}}}{opening}", r"\toprule", *head, r"\midrule", *body, r"\bottomrule"]
    return [*lines, f"\\end{{{kind}}}\\par\\smallskip"]


def _floats(table: TextTable, block: TextBlock) -> Iterator[list[str]]:
    """The tabulars of each float. The parts of a wide table share one if they fit a page together."""
    columns = _columns_of(table, block.width)
    pages = list(_pages(table, columns, block.lines))
    tabulars = [_tabular(table, page, columns, part, block.width) for part in columns.parts for page in pages]
    height = sum(map(columns.height, table.rows)) + len(table.header) + 1
    together = max(block.lines // height, 1)
    for first in range(0, len(tabulars), together):
        yield [line for tabular in tabulars[first : first + together] for line in tabular]


def as_latex_table(table: TextTable, block: TextBlock = ARTICLE, label: str = "") -> str:
    """One float, or several with the same number. `label` is not escaped."""
    notes = " ".join(map(as_latex, table.notes))
    texts = []
    for index, tabulars in enumerate(_floats(table, block)):
        lines = [
            f"\\begin{{table}}[{block.placement}]",
            r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
        ]
        if index:
            lines += [r"\addtocounter{table}{-1}", f"\\caption{{{as_latex(table.title)} Continued.}}"]
        else:
            lines.append(f"\\caption{{{as_latex(table.title)}}}" + (f"\\label{{{label}}}" if label else ""))
        lines += [r"\medskip", *tabulars]
        if notes:
            lines.append(f"{{\\raggedright {notes}\\par}}")
        texts.append("\n".join([*lines, r"\end{table}"]))
    return "\n\n".join(texts)
