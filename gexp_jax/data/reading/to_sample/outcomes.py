"""How each unit was seen, from flags, status words and signs on the times. They must all agree."""

from collections.abc import Collection, Mapping, Set
from typing import NamedTuple

import numpy as np

from gexp_jax.data.reading import flag_words
from gexp_jax.data.reading.doubts import Doubt
from gexp_jax.data.reading.flag_codes import readings_of_codes
from gexp_jax.data.reading.flag_words import CENSORED, FAILED, INTERVAL, LEFT, MOST_CODES, RIGHT
from gexp_jax.data.reading.to_roles.roles import ByRole
from gexp_jax.data.reading.typed_columns import TypedColumn
from gexp_jax.errors import DataError, GexpError

Meanings = Mapping[str, str]
"""The outcome that each word of a flag stands for."""

# The two numberings of R's Surv.
_R_STATUS = {"2": FAILED, "1": CENSORED}
_R_INTERVAL_CODES = {"0": RIGHT, "1": FAILED, "2": LEFT, "3": INTERVAL}

_MEANING_OF_TRUTH = {
    "event": {True: FAILED, False: CENSORED},
    "censored": {True: CENSORED, False: FAILED},
    "left_censored": {True: LEFT, False: FAILED},
}


class Outcomes(NamedTuple):
    """For each row, one of FAILED, CENSORED, RIGHT, LEFT and INTERVAL; and notes on what the words meant."""

    seen: np.ndarray
    notes: list[str]


def outcomes_of(columns: ByRole, failure_codes: Collection[str] | None) -> Outcomes | None:
    """None if the table has neither flags nor signs."""
    outcomes = _from_flags(columns, failure_codes)
    if "time" not in columns:
        return outcomes
    times = columns["time"]
    if outcomes is None and "cause" in columns and not times.has_signs:
        outcomes = _from_causes(columns["cause"])
    if "left_censored" in columns:
        outcomes = _with_left_flag(outcomes, columns["left_censored"], times)
    if times.has_signs:
        outcomes = _with_signs(outcomes, times)
    return outcomes


def _from_flags(columns: ByRole, failure_codes: Collection[str] | None) -> Outcomes | None:
    """From the columns `event` and `censored`."""
    if "event" not in columns:
        if "censored" in columns:
            return _from_flag(columns["censored"], "censored")
        return None
    event = _from_event(columns["event"], failure_codes, has_bounds="lower" in columns)
    if "censored" not in columns:
        return event
    censored = _from_flag(columns["censored"], "censored")
    columns["censored"].refuse_rows(
        (event.seen == FAILED) != (censored.seen == FAILED),
        f"that contradicts {columns['event'].label}. Correct one of them.",
    )
    return Outcomes(event.seen, censored.notes + event.notes)


def _from_event(column: TypedColumn, failure_codes: Collection[str] | None, *, has_bounds: bool) -> Outcomes:
    words = set(column.coded.words)
    if failure_codes is not None:
        return _translated(column, "event", _meanings_by_codes(column, words, failure_codes))
    if has_bounds and "3" in words:
        return _translated(column, "event", _R_INTERVAL_CODES)
    if column.key == "status" and "2" in words and "0" not in words:
        return _translated(column, "event", _R_STATUS)
    if words == {"f"}:
        raise column.fault(0, "F may stand for false or for failed. Write 1 for a failure, else 0.")
    return _from_flag(column, "event")


def _meanings_by_codes(column: TypedColumn, words: Set[str], failure_codes: Collection[str]) -> Meanings:
    failures = words & set(failure_codes)
    if not failures:
        raise DataError(
            f"{column.origin.source}: {column.label} holds {', '.join(sorted(words)[:MOST_CODES])}, and none "
            f"of the failure codes {', '.join(failure_codes)}."
        )
    return dict.fromkeys(words - {""}, CENSORED) | dict.fromkeys(failures - {""}, FAILED)


def _from_causes(column: TypedColumn) -> Outcomes:
    """A unit that has a cause of failure has failed."""
    words = set(column.coded.words) - {""}
    no_cause = {word for word in words if word in ("0", "none") or flag_words.says_that_it_survived(word)}
    return _translated(column, "cause", dict.fromkeys(words, FAILED) | dict.fromkeys(no_cause, CENSORED))


def _from_flag(column: TypedColumn, role: str) -> Outcomes:
    words = set(column.coded.words)
    if role == "left_censored" and (words - {""}) & flag_words.QUALIFIERS.keys():
        return _translated(column, role, flag_words.QUALIFIERS)
    if len(words & flag_words.LETTERS.keys()) > 1:
        return _translated(column, role, flag_words.LETTERS)
    meanings = {word: _MEANING_OF_TRUTH[role][truth] for word, truth in flag_words.TRUTHS.items()}
    meanings |= flag_words.OUTCOMES
    if role == "left_censored":
        meanings |= {word: LEFT for word, outcome in meanings.items() if outcome == CENSORED}
    return _translated(column, role, meanings)


def _translated(column: TypedColumn, role: str, meanings: Meanings) -> Outcomes:
    """Each cell's outcome, with a note on what the words meant, unless that is plain."""
    words, codes = column.coded
    if not set(words) <= meanings.keys():
        first_unknown = next(row for row, code in enumerate(codes) if words[code] not in meanings)
        raise _error_for_unknown_word(column, role, first_unknown)
    seen = np.array([meanings[word] for word in words], object)[codes]
    if set(words) <= {"failed", "censored"} and role != "left_censored":
        return Outcomes(seen, [])
    legend = ", ".join(f"{word or 'empty'} = {meanings[word]}" for word in sorted(words)[:MOST_CODES])
    return Outcomes(seen, [f"In {column.label}, {legend}."])


def _error_for_unknown_word(column: TypedColumn, role: str, row: int) -> GexpError:
    if role == "cause":
        return column.fault(row, "add a column event that says if the unit failed.")
    if role != "event":
        return column.fault(row, "write 1 if censored, else 0, or the words failed and censored.")
    remedy = "write 1 for a failure and 0 for a censored time, or the words failed and censored."
    fault = column.fault(row, remedy)
    words = column.coded.words
    if "" in words or len(words) > MOST_CODES:  # no choice of failure codes would help
        return fault
    return Doubt(str(fault), *readings_of_codes(column, words))


def _with_left_flag(outcomes: Outcomes | None, flag: TypedColumn, times: TypedColumn) -> Outcomes:
    """The flag `left_censored` does not speak of the other side, so its "no" leaves a row as it was."""
    left = _from_flag(flag, "left_censored")
    if outcomes is None:
        outcomes = Outcomes(np.where(times.signs == ">", RIGHT, FAILED), [])
    return Outcomes(np.where(left.seen == FAILED, outcomes.seen, left.seen), left.notes + outcomes.notes)


def _with_signs(outcomes: Outcomes | None, times: TypedColumn) -> Outcomes:
    """A sign on a time gives the side of a flag that only says "censored"."""
    is_below = times.signs == "<"
    is_above = times.signs == ">"
    if outcomes is None:
        outcomes = Outcomes(np.full(len(times.cells), FAILED, object), [])
    else:
        _refuse_signs_against_flags(times, outcomes.seen, is_below, is_above)
    notes = [
        f"Times such as {times.cells[int(is_marked.argmax())]} are {outcome}."
        for is_marked, outcome in ((is_below, LEFT), (is_above, RIGHT))
        if is_marked.any()
    ]
    seen = np.where(is_below, LEFT, np.where(is_above, RIGHT, outcomes.seen))
    return Outcomes(seen, notes + outcomes.notes)


def _refuse_signs_against_flags(
    times: TypedColumn, seen: np.ndarray, is_below: np.ndarray, is_above: np.ndarray
) -> None:
    times.refuse_rows(
        (is_above & np.isin(seen, [FAILED, LEFT])) | (is_below & (seen == RIGHT)),
        "it is marked as censored, but its flag says that it failed, or lies on the other side.",
    )
    if np.any(is_below & (seen == CENSORED)):
        times.refuse_rows(
            (seen == CENSORED) & ~is_below & ~is_above,
            "its flag says censored, as for those with <. Add its < or >.",
        )
