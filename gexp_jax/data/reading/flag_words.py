"""The words and codes with which people say how a unit was seen. All are spelled as by `cell_values.word`."""

from collections.abc import Set

FAILED = "failed"
CENSORED = "censored"
"""Censored on a side that the word does not name. It is the right, unless a sign such as < says otherwise."""
RIGHT = "right-censored"
LEFT = "left-censored"
INTERVAL = "interval-censored"

_FAILED_WORDS = "failed failure fail dead died death event observed uncensored exact"
_CENSORED_WORDS = (
    "censored censor cens suspended suspension alive survived running right-censored rightcensored"
)
FAILED_OR_CENSORED = {
    **dict.fromkeys(_FAILED_WORDS.split(), FAILED),
    **dict.fromkeys(_CENSORED_WORDS.split(), CENSORED),
}
SIDES = {
    spelling: outcome
    for outcome, side in ((RIGHT, "right"), (LEFT, "left"), (INTERVAL, "interval"))
    for spelling in (side, f"{side}censored", f"{side}-censored")
}
OUTCOMES = FAILED_OR_CENSORED | SIDES
"""Words that say by themselves how a unit was seen."""
LETTERS = {"r": RIGHT, "l": LEFT, "i": INTERVAL, "f": FAILED, "e": FAILED, "s": CENSORED, "c": CENSORED}
TRUTHS = {
    **dict.fromkeys(("1", "true", "t", "yes", "y", "wahr", "vrai", "verdadero"), True),
    **dict.fromkeys(("0", "false", "f", "no", "n", "falsch", "faux", "falso"), False),
}
"""Words whose meaning depends on the name of their column."""

BELOW_LIMIT = {
    *("<", "≤", "<=", "<lod", "<loq", "<dl"),
    *("nd", "n.d", "bdl", "blq", "nondetect", "non-detect", "notdetected"),
}
QUALIFIERS = {
    **dict.fromkeys((*BELOW_LIMIT, "u", "uj"), LEFT),
    **dict.fromkeys((">", "≥", ">="), RIGHT),
    **dict.fromkeys(("", "=", "d", "j", "detect", "detected"), FAILED),
}
"""What laboratories write beside a value."""

MOST_CODES = 12
"""A column with more distinct values is no flag."""
_USUAL_IN_FLAGS = {"-1", "0", "1", "2", "s", "c", "+", "*", *TRUTHS, *FAILED_OR_CENSORED}


def look_like_a_flag(words: Set[str]) -> bool:
    """Whether a column of these words could say which units are censored."""
    if words & {"censored", "suspended"}:
        return True
    return bool(words) and words <= _USUAL_IN_FLAGS


def need_no_convention(words: Set[str]) -> bool:
    """Whether these are words, or several letters, whose meaning does not depend on their column's name."""
    if len(words) > 1 and words <= LETTERS.keys():
        return True
    return bool(words) and words <= OUTCOMES.keys()


def says_that_it_survived(word: str) -> bool:
    return OUTCOMES.get(word) in (CENSORED, RIGHT)
