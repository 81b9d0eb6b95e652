"""How each unit was seen, from flags, status words and marks on the times."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from gexp_jax.data.reading import cell_values
from gexp_jax.data.reading.advice import Doubt, Suggestion
from gexp_jax.data.reading.column_names import FAILURES, normal
from gexp_jax.data.reading.table import Table
from gexp_jax.errors import DataError

FAILED, CENSORED, RIGHT, LEFT, INTERVAL = (
    "failed",
    "censored",
    "right-censored",
    "left-censored",
    "interval-censored",
)

SIDES = {
    spelling: kind
    for kind, side in ((RIGHT, "right"), (LEFT, "left"), (INTERVAL, "interval"))
    for spelling in (side, f"{side}censored", f"{side}-censored")
}
_LETTERS = {"r": RIGHT, "l": LEFT, "i": INTERVAL, "f": FAILED, "e": FAILED, "s": CENSORED, "c": CENSORED}
_WORDS = {word: FAILED if failed else CENSORED for word, failed in cell_values.OUTCOMES.items()} | SIDES
BELOW_LIMIT = {
    "<",
    "≤",
    "<=",
    "nd",
    "n.d",
    "bdl",
    "blq",
    "<lod",
    "<loq",
    "<dl",
    "nondetect",
    "non-detect",
    "notdetected",
}
QUALIFIERS = {
    **dict.fromkeys((*BELOW_LIMIT, "u", "uj"), LEFT),
    **dict.fromkeys((">", "≥", ">="), RIGHT),
    **dict.fromkeys(("", "=", "d", "j", "detect", "detected"), FAILED),
}
"""What laboratories write beside a value."""
MOST_CODES = 12
_MOST_OFFERED_CODES = 3
_MAY_BE_CENSORED = re.compile(
    r"cens|susp|lost|ltf|withdr|drop|remov|end|stop|left|moved|transf|transp|surviv|^(non?|not|un)|^(0|ok|well)$"
)
_SURV_INTERVAL = {"0": RIGHT, "1": FAILED, "2": LEFT, "3": INTERVAL}
_NO_CAUSE = {"0", "none", *(word for word, kind in _WORDS.items() if kind in (CENSORED, RIGHT))}


def in_words(found: Collection[str]) -> bool:
    """Whether these are words, or letters, that need no convention."""
    return bool(found) and (set(found) <= _WORDS.keys() or (len(found) > 1 and set(found) <= _LETTERS.keys()))


def _likely_failure_codes(codes: Sequence[str]) -> list[str]:
    """Each entry is one reading. Unknown words get none, unless a known one stands for the censored."""
    if all(map(cell_values.is_number, codes)):
        others = [code for code in codes if code != "0"]
        if len(others) > _MOST_OFFERED_CODES:
            return []
        return [*others, ",".join(others)] if "0" in codes and len(others) > 1 else others
    others = [code for code in codes if _WORDS.get(code) not in (CENSORED, RIGHT)]
    is_clear = not any(code in SIDES or "," in code or _MAY_BE_CENSORED.search(code) for code in others)
    return [",".join(others)] if is_clear and 0 < len(others) < len(codes) else []


def code_readings(table: Table, column: int, found: Collection[str]) -> tuple[list[Suggestion], str]:
    """For a column of any codes: the likely ways to read it, and a list from which to choose."""
    codes = sorted(set(found) - {""}, key=lambda code: code.zfill(9) if code.isdecimal() else code)
    if len(codes) > MOST_CODES:
        return [], "It has too many values for a flag."
    offered = _likely_failure_codes(codes)
    label, handle = table.label(column), table.handle(column)
    readings = [
        Suggestion.of(f"only {own} in {label} is a failure", event=handle, failure_codes=own)
        for own in offered
    ]
    if FAILURES.fullmatch(normal(table.names[column])) and all(map(str.isdecimal, codes)) and not offered:
        readings.append(Suggestion.of(f"{label} counts the failures at each time", count=handle))
    listed = (
        f"Its codes are {', '.join(codes)}. Any of them can be made the failures, and the rest censored "
        "times: choose the column with --event, and list them with --failure-codes."
    )
    return readings, listed


def _meanings(
    table: Table, role: str, column: int, found: set[str], codes: Collection[str] | None, has_bounds: bool
) -> dict[str, str]:
    """What each word of a flag means."""
    if role == "event" and codes is not None:
        if not found & set(codes):
            raise DataError(
                f"{table.source}: {table.label(column)} holds {', '.join(sorted(found)[:12])}, and none of "
                f"the failure codes {', '.join(codes)}."
            )
        return {word: FAILED if word in codes else CENSORED for word in found - {""}}
    if role == "cause":
        return {word: CENSORED if word in _NO_CAUSE else FAILED for word in found - {""}}
    if role == "event" and has_bounds and "3" in found:
        return _SURV_INTERVAL
    if role == "event" and normal(table.names[column]) == "status" and "2" in found and "0" not in found:
        return {"2": FAILED, "1": CENSORED}  # as R's Surv reads it
    if role == "left_censored" and found & (QUALIFIERS.keys() - {""}):
        return QUALIFIERS
    if len(found & _LETTERS.keys()) > 1:
        return _LETTERS
    if found == {"f"} and role == "event":
        raise table.fault(column, 0, "F may stand for false or for failed. Write 1 for a failure, else 0.")
    true, false = {
        "event": (FAILED, CENSORED),
        "censored": (CENSORED, FAILED),
        "left_censored": (LEFT, FAILED),
    }[role]
    words = {
        word: LEFT if role == "left_censored" and kind == CENSORED else kind for word, kind in _WORDS.items()
    }
    return {word: true if truth else false for word, truth in cell_values.TRUTHS.items()} | words


def _read(
    table: Table, role: str, column: int, codes: Collection[str] | None, has_bounds: bool
) -> np.ndarray:
    """The table's notes get what each value was taken to mean."""
    spelled, position = cell_values.coded(table.columns[column])
    found = set(spelled)
    meanings = _meanings(table, role, column, found, codes, has_bounds)
    if not found <= meanings.keys():
        row = next(row for row, j in enumerate(position) if spelled[j] not in meanings)
        if role == "cause":
            raise table.fault(column, row, "add a column event that says if the unit failed.")
        wanted = (
            "1 if censored, else 0" if "censored" in role else "1 for a failure and 0 for a censored time"
        )
        fault = table.fault(column, row, f"write {wanted}, or the words failed and censored.")
        if role != "event" or "" in found or len(found) > MOST_CODES:
            raise fault
        raise Doubt(str(fault), *code_readings(table, column, found))
    if not found <= {"failed", "censored"} or role == "left_censored":
        key = ", ".join(f"{word or 'empty'} = {meanings[word]}" for word in sorted(found)[:12])
        table.notes.insert(0, f"In {table.label(column)}, {key}.")
    return np.array([meanings[word] for word in spelled], object)[position]


def _signs(table: Table, column: int) -> np.ndarray:
    """Of each cell, as in <0.5; none at all if no cell has one."""
    cells = table.texts(column) if table.holds_any(column, cell_values.ALL_MARKS) else ()
    signs = {cell: cell_values.sign_of(cell) for cell in set(cells)}
    return np.array([signs[cell] for cell in cells] if any(signs.values()) else [], str)


def _first_fault(table: Table, column: int, wrong: np.ndarray, problem: str) -> None:
    if wrong.any():
        raise table.fault(column, int(wrong.argmax()), problem)


def _with_signs(table: Table, column: int, flagged: np.ndarray | None) -> np.ndarray | None:
    """A sign on a time gives the side of a flag that only says "censored"."""
    signs = _signs(table, column)
    if not signs.size:
        return flagged
    is_below, is_above = signs == "<", signs == ">"
    for marked, kind in ((is_above, RIGHT), (is_below, LEFT)):
        if marked.any():
            table.notes.insert(0, f"Times such as {table.columns[column][int(marked.argmax())]} are {kind}.")
    if flagged is None:
        flagged = np.full(len(signs), FAILED, object)
    else:
        clash = (is_above & np.isin(flagged, [FAILED, LEFT])) | (is_below & (flagged == RIGHT))
        _first_fault(
            table,
            column,
            clash,
            "it is marked as censored, but its flag says that it failed, or lies on the other side.",
        )
        if np.any(is_below & (flagged == CENSORED)):
            is_open = (flagged == CENSORED) & (signs == "")
            _first_fault(
                table, column, is_open, "its flag says censored, as for those with <. Add its < or >."
            )
    return np.where(is_below, LEFT, np.where(is_above, RIGHT, flagged))


def signed_bounds(
    table: Table, chosen: Mapping[str, int], lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With <0.5 as a lower bound, that end is open, and so is the upper one with >100."""
    first, second = (np.resize(_signs(table, chosen[end]), len(lower)) for end in ("lower", "upper"))
    is_below, is_above = first == "<", second == ">"
    _first_fault(table, chosen["lower"], is_below & is_above, "with both ends open, the row says nothing.")
    new_lower = np.where(is_above & np.isnan(lower), upper, lower)
    new_upper = np.where(is_below & np.isnan(upper), lower, upper)
    is_tied = lower == upper  # then one sign speaks for both
    is_below |= is_tied & (second == "<")
    is_above |= is_tied & (first == ">")
    return np.where(is_below, 0, new_lower), np.where(is_above, np.inf, new_upper)


def outcomes_of(table: Table, chosen: Mapping[str, int], codes: Collection[str] | None) -> np.ndarray | None:
    """From the flags and from marks on the times, which must all agree. None if there are neither."""

    def read(role: str) -> np.ndarray:
        return _read(table, role, chosen[role], codes, "lower" in chosen)

    flags = [read(role) for role in ("event", "censored") if role in chosen]
    if len(flags) == 2 and (clash := np.flatnonzero((flags[0] == FAILED) != (flags[1] == FAILED))).size:
        raise table.fault(
            chosen["censored"],
            clash[0],
            f"that contradicts {table.label(chosen['event'])}. Correct one of them.",
        )
    seen = flags[0] if flags else None
    if "time" not in chosen:
        return seen
    if seen is None and "cause" in chosen and not _signs(table, chosen["time"]).size:
        seen = read("cause")
    if "left_censored" in chosen:
        left = read("left_censored")
        if seen is None:  # that flag does not speak of the other side
            seen = np.where(np.resize(_signs(table, chosen["time"]), len(left)) == ">", RIGHT, FAILED)
        seen = np.where(left == FAILED, seen, left)
    return _with_signs(table, chosen["time"], seen)


def bounds_of(
    table: Table, column: int, seen: np.ndarray, lower: np.ndarray, upper: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of each lifetime, from one time or two and the flag in `column`."""
    if upper is None and (rows := np.flatnonzero(seen == INTERVAL)).size:
        raise table.fault(
            column, rows[0], "an interval needs both its ends. Give them as the columns lower and upper."
        )
    upper = lower if upper is None else upper
    has_lower, has_upper = lower > 0, upper < np.inf
    time, is_wide = np.where(has_lower, lower, upper), has_lower & has_upper & (lower != upper)
    wrong = (is_wide & np.isin(seen, [RIGHT, LEFT])) | ((seen == INTERVAL) & has_lower & ~is_wide)
    if (
        rows := np.flatnonzero(
            wrong | ((seen == RIGHT) & ~has_lower & (upper > 0) & has_upper & (lower == 0))
        )
    ).size:
        raise table.fault(column, rows[0], "that contradicts the two ends in this row. Correct one of them.")
    is_span = has_upper & (lower < upper)
    if np.any(is_span & (seen == FAILED)):
        problem = (
            "the failures lie between their bounds, but a censored unit has just one time. Give it as both."
        )
        _first_fault(table, column, is_span & (seen == CENSORED), problem)
    right = (seen == RIGHT) | ((seen == CENSORED) & (lower == upper))
    left, exact = seen == LEFT, (seen == FAILED) & ~has_upper
    return np.where(left, 0, np.where(right, time, lower)), np.where(
        right, np.inf, np.where(left | exact, time, upper)
    )
