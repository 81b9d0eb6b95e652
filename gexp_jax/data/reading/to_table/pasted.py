"""From a list of numbers, pasted from a paper, to a `Table` with one column of times."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gexp_jax.data.reading import cell_values
from gexp_jax.data.reading.doubts import Doubt, Suggestion
from gexp_jax.data.reading.to_table.headers import is_data
from gexp_jax.data.reading.to_table.table import Origin, Table
from gexp_jax.data.wording import counted
from gexp_jax.errors import DataError

LEAD_IN = re.compile(r"^[^\W\d][^:=]*?(?:[:=]|<-)\s*(?=(?:c?\(|[\[{])?[<>≤≥]?[\d.]+[+*]?[,;\s]\s*[<>≤≥\d.])")
"""What stands before the first number, as in "The data are: " or "x <- "."""
_OPENING_BRACKET = re.compile(r"^(?:c?\(|[\[{])(?![^\s,;]*[)\]}])")
_CLOSING_BRACKET_OR_STOP = re.compile(r"[)\]}]?\.?$")
_SPACE_AFTER_SIGN = re.compile(r"([<>≤≥]=?) +(?=[\d.])")
_SPACE_BEFORE_MARK = re.compile(rf"(?<=\d) +(?=[{cell_values.CENSORING_MARKS}](?!\S*\d))")
# The word "and", and the separators of LaTeX and Markdown tables, are all replaced by one separator.
_OTHER_SEPARATOR = re.compile(r",?\s?\band\b\s*|&|\\\\|\|", re.IGNORECASE)
_REPLACED = " ; "

_COMMA_BETWEEN_DIGITS = re.compile(r"\d,\d")
_SPACE_BETWEEN_NUMBERS = re.compile(r"[\d+*],?[\s;]+[\d.]")
_SPACED_THOUSANDS = re.compile(r"(?:^|[,;]\s*)([1-9]\d{0,2}(?: \d{3})+(?:[.,]\d+)?)[+*]?(?=[,;]|$)")
_SEPARATORS_WITH_EVERY_COMMA = re.compile(r"[\s;,]+")
_SEPARATORS_OUTSIDE_NUMBERS = re.compile(r"(?:[\s;]|(?<!\d),|,(?!\d))+")


class _Body(NamedTuple):
    """The lines that hold the numbers, by their line numbers, and how many lines of title stood above."""

    lines: dict[int, str]
    title_lines: int


def table_of_list(lines: Sequence[str], source: str, delimiter: str | None, decimal: str | None) -> Table:
    """Every number as a time. The delimiter and the decimal mark are those that the user gave, if any."""
    body = _body(lines)
    separators = _SEPARATORS_OUTSIDE_NUMBERS
    if delimiter == "," or _every_comma_separates(body.lines, source, decimal):
        separators = _SEPARATORS_WITH_EVERY_COMMA
    cells: list[str] = []
    line_numbers: list[int] = []
    for number, line in body.lines.items():
        _refuse_gaps(line, source, number)
        if delimiter != " ":
            _refuse_spaced_thousands(line, source, number)
        parts = [part for part in separators.split(line) if part]
        cells += parts
        line_numbers += [number] * len(parts)
    notes = ["Every number was taken as a time."]
    if body.title_lines:
        notes.append(f"Skipped {counted(body.title_lines, 'line')} above the numbers.")
    return Table(Origin(source, line_numbers, "line"), [""], [cells], notes)


def _body(lines: Sequence[str]) -> _Body:
    """The numbers without the title above them and the sentence around them."""
    body: dict[int, str] = {}
    title_lines = 0
    for number, line in enumerate(lines, 1):
        line = _SPACE_AFTER_SIGN.sub(r"\1", cell_values.plain(line))
        if not body:
            line = _OPENING_BRACKET.sub("", LEAD_IN.sub("", line))
        if not line:
            continue
        if not body and _is_title(line):
            title_lines += 1
            continue
        body[number] = _SPACE_BEFORE_MARK.sub("", _OTHER_SEPARATOR.sub(_REPLACED, line))
    if body:
        last = max(body)
        body[last] = _CLOSING_BRACKET_OR_STOP.sub("", body[last], count=1)
    return _Body(body, title_lines)


def _is_title(line: str) -> bool:
    return not line[0].isdigit() and not is_data(re.split(r"[\s,;]+", line))


def _every_comma_separates(lines: Mapping[int, str], source: str, decimal: str | None) -> bool:
    """Whether a comma between two digits separates two numbers, or belongs to one as in 1,5 and 1,200."""
    in_question = [
        (number, token.strip(","))
        for number, line in lines.items()
        for token in re.split(r"[\s;]+", line)
        if _COMMA_BETWEEN_DIGITS.search(token)
    ]
    tokens = [token for _, token in in_question]
    if decimal == "," or not tokens:
        return False
    if not all(map(cell_values.is_number, tokens)):  # such as 1,2,3
        return True
    spaced = [line for line in lines.values() if _SPACE_BETWEEN_NUMBERS.search(line.replace(_REPLACED, ","))]
    has_points = decimal == "." or any("." in line for line in lines.values())
    if not spaced and (len(lines) == 1 or has_points):
        return True
    if all(cell_values.to_number(token, ".") is not None for token in tokens):
        return False  # they are thousands or decimals, which is settled when the column is converted
    if decimal == "." or any(re.search(r"\d\.\d", line) for line in lines.values()):
        return True
    if spaced and not any(re.search(r",\s", line) for line in spaced):
        return False  # spaces or semicolons separate the numbers, and commas never do
    number, token = in_question[0]
    raise Doubt(
        f"{source}, line {number}: {token!r} may be one number or two.",
        [Suggestion.of("it is one", decimal=","), Suggestion.of("it is two", delimiter=",")],
    )


def _refuse_gaps(line: str, source: str, number: int) -> None:
    if re.search(r"[,;]\s*[,;]\s*\d", line.replace(_REPLACED, " ")):
        raise DataError(
            f"{source}, line {number}: two separators have no value between them: add it, or delete one."
        )


def _refuse_spaced_thousands(line: str, source: str, number: int) -> None:
    """In "100 200, 300", the space may mark thousands, or stand for a comma that was forgotten."""
    if not re.search(r"[;,] ", line.replace(_REPLACED, " ")):
        return
    found = _SPACED_THOUSANDS.search(line)
    if found:
        raise Doubt(
            f"{source}, line {number}: {found[1]!r} may be one number or several.",
            [Suggestion.of("it is several", delimiter="space")],
            "For one, delete its spaces.",
        )
