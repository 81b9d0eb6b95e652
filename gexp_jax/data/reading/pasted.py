"""A list of numbers pasted from a paper."""

import re
from collections.abc import Sequence

from gexp_jax.data.reading import cell_values
from gexp_jax.data.reading.advice import Doubt, Suggestion
from gexp_jax.data.reading.table import Table
from gexp_jax.data.reading.table_finding import is_data
from gexp_jax.errors import DataError

LEAD_IN = re.compile(r"^[^\W\d][^:=]*?(?:[:=]|<-)\s*(?=(?:c?\(|[\[{])?[<>≤≥]?[\d.]+[+*]?[,;\s]\s*[<>≤≥\d.])")
_TIGHT_COMMA = re.compile(r"\d,\d")
_SPACED_THOUSANDS = re.compile(r"(?:^|[,;]\s*)([1-9]\d{0,2}(?: \d{3})+(?:[.,]\d+)?)[+*]?(?=[,;]|$)")


def _body(lines: Sequence[str]) -> tuple[dict[int, str], int]:
    """The lines of numbers by their own numbers, without the sentence around them; and the title's length."""
    body: dict[int, str] = {}
    skipped = 0
    for number, line in enumerate(lines, 1):
        line = re.sub(r"([<>≤≥]=?) +(?=[\d.])", r"\1", cell_values.plain(line))
        if line and not body:
            line = re.sub(r"^(?:c?\(|[\[{])(?![^\s,;]*[)\]}])", "", LEAD_IN.sub("", line))
            if line and not line[0].isdigit() and not is_data(re.split(r"[\s,;]+", line)):
                skipped += 1
                continue
        if line:
            line = (
                re.sub(r",?\s?\band\b\s*|&|\\\\|\|", " ; ", line, flags=re.IGNORECASE)
                if not line.isdigit()
                else line
            )
            body[number] = re.sub(rf"(?<=\d) +(?=[{cell_values.CENSORING_MARKS}](?!\S*\d))", "", line)
    if body:
        last = max(body)
        body[last] = re.sub(r"[)\]}]?\.?$", "", body[last], count=1)
    return body, skipped


def _commas_separate(body: dict[int, str], source: str, decimal: str | None) -> bool:
    """Whether a comma between two digits parts two numbers."""
    tight = [
        (n, t.strip(","))
        for n, line in body.items()
        for t in re.split(r"[\s;]+", line)
        if _TIGHT_COMMA.search(t)
    ]
    if decimal == "," or not tight:
        return False
    loose = [line for line in body.values() if re.search(r"[\d+*],?[\s;]+[\d.]", line.replace(" ; ", ","))]
    if not all(cell_values.is_number(token) for _, token in tight):
        return True
    if not loose and (len(body) == 1 or decimal or any("." in line for line in body.values())):
        return True
    if all(cell_values.to_number(token, ".") is not None for _, token in tight):
        return False  # thousands or decimals, which is settled with the other numbers
    if decimal == "." or any(re.search(r"\d\.\d", line) for line in body.values()):
        return True
    if not loose or any(re.search(r",\s", line) for line in loose):
        raise Doubt(
            f"{source}, line {tight[0][0]}: {tight[0][1]!r} may be one number or two.",
            [Suggestion.of("it is one", decimal=","), Suggestion.of("it is two", delimiter=",")],
        )
    return False


def table_of_list(lines: Sequence[str], source: str, delimiter: str | None, decimal: str | None) -> Table:
    """The numbers of a list as one column of times."""
    body, skipped = _body(lines)
    every_comma = delimiter == "," or _commas_separate(body, source, decimal)
    separators = re.compile(r"[\s;,]+" if every_comma else r"(?:[\s;]|(?<!\d),|,(?!\d))+")
    tokens, numbers = [], []
    for number, line in body.items():
        if re.search(r"[,;]\s*[,;]\s*\d", line.replace(" ; ", " ")):
            raise DataError(
                f"{source}, line {number}: two separators have no value between them: add it, or delete one."
            )
        if (
            delimiter != " "
            and re.search(r"[;,] ", line.replace(" ; ", " "))
            and (found := _SPACED_THOUSANDS.search(line))
        ):
            raise Doubt(
                f"{source}, line {number}: {found[1]!r} may be one number or several.",
                [Suggestion.of("it is several", delimiter="space")],
                "For one, delete its spaces.",
            )
        parts = [part for part in separators.split(line) if part]
        tokens += parts
        numbers += [number] * len(parts)
    notes = ["Every number was taken as a time."]
    notes += [f"Skipped {skipped} line{'s' * (skipped > 1)} above the numbers."] if skipped else []
    return Table(source, [""], [tokens], numbers, "line", notes=notes)
