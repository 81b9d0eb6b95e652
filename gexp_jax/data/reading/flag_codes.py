"""What to suggest for a flag whose codes are unknown, such as 0, 1, 2 or death, relapse, censored."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from gexp_jax.data.reading import cell_values, column_names, flag_words
from gexp_jax.data.reading.doubts import Suggestion
from gexp_jax.data.reading.typed_columns import TypedColumn

_MOST_OFFERED_CODES = 3  # with more, an offer would be a mere guess
_MAY_BE_CENSORED = re.compile(
    r"cens|susp|lost|ltf|withdr|drop|remov|end|stop|left|moved|transf|transp|surviv|^(non?|not|un)|^(0|ok|well)$"
)


class FlagReadings(NamedTuple):
    """The likely ways to read a flag, and what the message says after them."""

    suggestions: list[Suggestion]
    closing: str = ""


def readings_of_codes(column: TypedColumn, words: Collection[str]) -> FlagReadings:
    codes = sorted(set(words) - {""}, key=_in_numerical_order)
    if len(codes) > flag_words.MOST_CODES:
        return FlagReadings([], "It has too many values for a flag.")
    label, handle = column.label, column.handle
    readings = [
        Suggestion.of(f"only {failures} in {label} is a failure", event=handle, failure_codes=failures)
        for failures in _likely_failure_codes(codes)
    ]
    if not readings and column.is_named_like(column_names.FAILURES) and all(map(str.isdecimal, codes)):
        readings.append(Suggestion.of(f"{label} counts the failures at each time", count=handle))
    return FlagReadings(
        readings,
        f"Its codes are {', '.join(codes)}. Any of them can be made the failures, and the rest censored "
        "times: choose the column with --event, and list them with --failure-codes.",
    )


def _in_numerical_order(code: str) -> str:
    if code.isdecimal():
        return code.zfill(9)
    return code


def _likely_failure_codes(codes: Sequence[str]) -> list[str]:
    """Values for the option --failure-codes, each of which is one reading."""
    if all(map(cell_values.is_number, codes)):
        return _likely_failure_numbers(codes)
    return _likely_failure_words(codes)


def _likely_failure_numbers(codes: Sequence[str]) -> list[str]:
    """Each code but 0; and beside a 0, all the others together."""
    others = [code for code in codes if code != "0"]
    if len(others) > _MOST_OFFERED_CODES:
        return []
    if "0" in codes and len(others) > 1:
        return [*others, ",".join(others)]
    return others


def _likely_failure_words(codes: Sequence[str]) -> list[str]:
    """Beside a known word for the censored, all the others, unless one of them may mean censored too."""
    others = [code for code in codes if not flag_words.says_that_it_survived(code)]
    if not others or len(others) == len(codes):
        return []
    if any(code in flag_words.SIDES or _MAY_BE_CENSORED.search(code) for code in others):
        return []
    if any("," in code for code in others):  # the option could not list it
        return []
    return [",".join(others)]
