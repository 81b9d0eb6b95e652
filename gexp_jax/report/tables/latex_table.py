"""Tables as LaTeX that needs only booktabs. A table is split to fit the page, without LaTeX's help."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gexp_jax.report import escaping
from gexp_jax.report.tables.latex_widths import GAP, ColumnLayout, layout_of, width_of
from gexp_jax.report.tables.number_formats import latex_number
from gexp_jax.report.tables.table_model import MARKS, Line, TextTable
from gexp_jax.report.tables.typeset import Typeset, as_latex

Groups = Sequence[Sequence[Line]]


class TextBlock(NamedTuple):
    """The room for a table in \\footnotesize: its width in digits, and its lines, less caption and notes."""

    width: float
    lines: int
    placement: str = "htbp"


ARTICLE = TextBlock(width=80, lines=36)
"""The article class at 10 points, which is narrower than most journals' pages."""

_DIGIT = 0.5  # in ems
_NARROW_SHARE = 0.45  # of the page; a wider table is spread over all of it
_LONGEST_WORD = 12  # in a folded column, a longer word may be broken

# A number or a dash that stands alone, or in brackets as in "1.5 (0.2, inf)".
_NUMBER = re.compile(r"(?<![^ (])(-?(?:\d+\.?\d*(?:e[+-]\d+)?|inf)|-)(?![^ ,)])")


def _number(text: str) -> str:
    if text == "-":
        return "--"
    return f"${latex_number(text)}$"


def _entry(text: str) -> str:
    """An entry with numbers. They get true minus signs and powers of ten, and its marks take no room."""
    if isinstance(text, Typeset):
        return text.latex
    body = text.rstrip(MARKS)
    pieces = _NUMBER.split(body)  # text and numbers alternate
    pieces[::2] = map(escaping.latex, pieces[::2])
    pieces[1::2] = map(_number, pieces[1::2])
    marks = escaping.latex(text[len(body) :]).replace(r"$\d", r"$^\d")  # daggers are raised here
    if marks:
        pieces.append(f"\\rlap{{{marks}}}")
    return "".join(pieces)


def _cell(text: str, width: float, is_text: bool) -> str:
    if width_of(text) > width:
        folded = as_latex(text, _LONGEST_WORD)
        return f"\\parbox[t]{{{width * _DIGIT:.2f}em}}{{\\raggedright {folded}\\strut}}"
    if is_text:
        return as_latex(text)
    return _entry(text)


def _row(line: Line, part: Sequence[int], layout: ColumnLayout, is_text: Sequence[bool]) -> str:
    return " & ".join(_cell(line[j], layout.widths[j], is_text[j]) for j in part) + r" \\"


def _pages(table: TextTable, layout: ColumnLayout, most_lines: int) -> Iterator[Groups]:
    page: list[Sequence[Line]] = []
    used = 0
    for group in table.groups:
        height = sum(map(layout.height, group))
        if page and used + height > most_lines:
            yield page
            page, used = [], 0
        page.append(group)
        used += height
    yield page


def _environment(alignment: str, width: float, room: float) -> tuple[str, str]:
    """The lines that begin and end a tabular."""
    if width <= _NARROW_SHARE * room:
        return f"\\begin{{tabular}}{{{alignment}}}", r"\end{tabular}"
    columns = f"@{{\\extracolsep{{\\fill}}}}{alignment}@{{}}"
    return f"\\begin{{tabular*}}{{\\linewidth}}{{{columns}}}", r"\end{tabular*}"


def _tabular(table: TextTable, page: Groups, layout: ColumnLayout, part: Sequence[int], room: float) -> str:
    """The lines of one page, in the columns of one part."""
    is_text = table.text_columns
    head = [_row(line, part, layout, [True] * len(is_text)) for line in table.header]
    body = []
    for index, group in enumerate(page):
        if index > 0 and max(len(group), len(page[index - 1])) > 1:
            body.append(r"\addlinespace[2pt]")
        body += [_row(line, part, layout, is_text) for line in group]

    alignment = "".join("l" if is_text[j] else "r" for j in part)
    begin, end = _environment(alignment, sum(layout.widths[j] + GAP for j in part), room)
    return "\n".join([begin, r"\toprule", *head, r"\midrule", *body, r"\bottomrule", end + r"\par\smallskip"])


def _floats(table: TextTable, block: TextBlock) -> list[list[str]]:
    """The tabulars of each float. The parts of a wide table share a float if they fit a page together."""
    layout = layout_of(table, block.width)
    pages = list(_pages(table, layout, block.lines))
    tabulars = [_tabular(table, page, layout, part, block.width) for part in layout.parts for page in pages]
    height = sum(map(layout.height, table.rows)) + len(table.header) + 1
    together = max(block.lines // height, 1)
    return [tabulars[first : first + together] for first in range(0, len(tabulars), together)]


def _caption(title: str, label: str, is_first: bool) -> str:
    if not is_first:
        return f"\\addtocounter{{table}}{{-1}}\n\\caption{{{as_latex(title)} Continued.}}"
    caption = f"\\caption{{{as_latex(title)}}}"
    if label:
        caption += f"\\label{{{label}}}"
    return caption


def as_latex_table(table: TextTable, block: TextBlock = ARTICLE, label: str = "") -> str:
    """One float, or several with the same number. `label` is not escaped."""
    notes = " ".join(map(as_latex, table.notes))
    floats = []
    for index, tabulars in enumerate(_floats(table, block)):
        lines = [
            f"\\begin{{table}}[{block.placement}]",
            r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
            _caption(table.title, label, is_first=index == 0),
            r"\medskip",
            *tabulars,
        ]
        if notes:
            lines.append(f"{{\\raggedright {notes}\\par}}")
        floats.append("\n".join([*lines, r"\end{table}"]))
    return "\n\n".join(floats)
