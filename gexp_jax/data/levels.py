"""The levels of a factor: which one a value names, and which are spelled nearly alike."""

import datetime
import html
import math
import numbers
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gexp_jax.data.covariates import Factor, as_column
from gexp_jax.data.reading import cell_values
from gexp_jax.status import warn

_MOST_LISTED = 30  # levels in a message
_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?[a-zA-Z]+\s*/?>")  # a terminal's colours, and HTML's tags
_EMPHASIS = re.compile(r"(\*\*|__|[*`])(.+)\1")
_BREAK = re.compile(r"\S\s*[\t\n\r]\s*\S")
_TRUTHS = {"true": 1.0, "false": 0.0}


class WrittenNumber(float):
    """A number from a target's text. It keeps its spelling, since "1.10" and "1.1" may be two levels."""

    text: str

    def __new__(cls, text: str) -> "WrittenNumber":
        number = super().__new__(cls, text)
        number.text = str(text).strip()
        return number


def text_of(value: Any) -> str:
    """A value as a user would write it."""
    if isinstance(value, WrittenNumber):
        return value.text
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    return str(value)


def number_of(value: Any) -> float:
    """The number that a value stands for, or NaN. A date or a duration is in days, as in a column."""
    if isinstance(value, datetime.timedelta):
        value = np.timedelta64(value)
    elif isinstance(value, datetime.date):
        value = np.datetime64(value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        return float(np.asarray(as_column(np.array([value])))[0])
    if isinstance(value, numbers.Real | np.bool_):
        return float(value)
    try:
        return float(str(value))
    except ValueError:
        return _TRUTHS.get(str(value).strip().lower(), math.nan)


def _tidied(value: Any) -> str:
    return " ".join(cell_values.plain(text_of(value)).split())


def loose_spelling(value: Any) -> str:
    """Without letter case, stray spaces, the choice of a Unicode form, or markup that was pasted with it."""
    text = _MARKUP.sub("", html.unescape(text_of(value)))
    emphasised = _EMPHASIS.fullmatch(text.strip())
    if emphasised:
        text = emphasised[2]
    return _tidied(text).casefold()


def places_among(values: Sequence[Any], levels: Sequence[Any]) -> np.ndarray:
    """For each value, the position of the level that it names, or -1 if it names none or several."""
    readings: list[Callable[[Any], Any]] = [text_of, _tidied, number_of]  # the strictest first
    places = np.full(len(values), -1)
    for reading in readings:
        unread = np.flatnonzero(places < 0)
        if not unread.size:
            break
        named = defaultdict(list)
        for place, level in enumerate(levels):
            named[reading(level)].append(place)
        for index in unread.tolist():
            meaning = reading(values[index])
            if meaning == meaning and len(named[meaning]) == 1:  # NaN names nothing
                places[index] = named[meaning][0]
    return places


def shown_level(value: Any) -> str:
    """A level in a message: text in quotes, and a number without."""
    if isinstance(value, str):
        return repr(str(value))
    return text_of(value)


def listed_levels(levels: Sequence[Any]) -> str:
    shown = ", ".join(map(shown_level, levels[:_MOST_LISTED]))
    if len(levels) > _MOST_LISTED:
        return f"{shown} and {len(levels) - _MOST_LISTED} more"
    return shown


def _told_apart(spellings: Sequence[str]) -> str:
    """Two Unicode forms look the same, so their code points are shown too."""
    shown = " and ".join(map(repr, spellings))
    if len({unicodedata.normalize("NFC", text) for text in spellings}) == len(spellings):
        return shown
    return f"{shown} ({' and '.join(map(ascii, spellings))})"


def warn_of_similar_levels(name: str, columns: Sequence[Factor], consequence: str) -> None:
    """Warns of labels that are probably meant to be the same. The columns are parts of one covariate."""
    levels = columns[0].levels
    alike = defaultdict(list)
    for place, level in enumerate(levels):
        alike[loose_spelling(level)].append(place)
    suspects = [places for places in alike.values() if len(places) > 1]
    broken = [place for place, level in enumerate(levels) if _BREAK.search(str(level))]
    if not suspects and not broken:
        return
    used = {code for column in columns for code in np.unique(column.codes).tolist()}
    spellings = [[str(levels[place]) for place in places if place in used] for places in suspects]
    found = [_told_apart(texts) for texts in spellings if len(texts) > 1][:_MOST_LISTED]
    if found:
        difference = "differ only in letter case, spaces, markup or Unicode form"
        warn(f"In {name}, {'; '.join(found)} {difference}. {consequence}", UserWarning)
    run_together = [levels[place] for place in broken if place in used]
    if run_together:
        problem = "has a tab or a line break within it: check that two cells have not run together"
        warn(f"In {name}, {listed_levels(run_together[:1])} {problem}.", UserWarning)
