"""What the name of a column says about its role.

Every pattern here is matched against a whole name, as `normalised` spells it.
"""

import functools
import re
from typing import NamedTuple

from gexp_jax.data.reading import cell_values

_SYNONYMS = {
    "time": "t x lifetime life duration futime stime ttf hours days weeks months years cycles",
    "event": "status failed failure fail dead death died observed delta δ event_observed is_failed",
    "censored": "is_censored right_censored suspended",
    "count": "counts freq frequency",
    "removed": "removals withdrawn",
    "entry": "entry_time entry_age tstart t_start",
    "lower": "left lower_bound xl",
    "upper": "right upper_bound xr",
    "left_censored": "is_left_censored nondetect non_detect below_limit",
    "cutoff": "right_truncation",
    "at_risk": "n_risk nrisk n_at_risk number_at_risk atrisk",
    "inspected": "n_inspected number_inspected examined tested n_tested number_tested",
    "cause": "",
}
ROLES = tuple(_SYNONYMS)
_ROLE_OF = {name: role for role, names in _SYNONYMS.items() for name in (role, *names.split())}

_UNITS = (
    "time|times|t|age|hours?|hrs?|days?|weeks?|months?|years?|minutes|seconds|k?cycles|km|kilometers|"
    "miles|bound|end_?point|limit|interval"
)
_NUMBER_OF = r"(n|no|nr|num|number)_?(of_)?"
_TIME_NAME = re.compile(
    r"(failure|survival|surv|event|life)_?time|time_(to_failure|to_event|s|h|min|hours|days|weeks|months|years)"
)
SURVIVAL = re.compile(r"surv|survt|survival|tte|(surv|survival|os|follow_?up)_(days|weeks|months|years)")
LESS_USUAL = {
    "time": re.compile(
        rf"{SURVIVAL.pattern}|state_end_time|(t_?)?stop|exit(_time|_age)?|follow_?up(_time)?|minutes|seconds|kilometers|km|miles|mileage|k?cycles_to_failure|kilocycles"
    ),
    "event": re.compile(r"fustat|(event|failure|death)_(status|indicator|flag)|state_f_or_s|f_or_s|f/s"),
    "count": re.compile(
        rf"qty|quantity|number_in_state|{_NUMBER_OF}(units|items|obs|observations|cases)|unit_count"
    ),
}
"""Names that count only where no column has a usual one."""

FAILURES = re.compile(
    rf"({_NUMBER_OF})?(failures|deaths|events|failed|fail|cracked|died|dead)|{_NUMBER_OF}(event|death|failure)|failure_times"
)
SURVIVORS = re.compile(
    rf"({_NUMBER_OF})?(right_)?(censored|suspensions|suspended|removed|removals|withdrawn|withdrawals|lost)(_times)?|{_NUMBER_OF}censor|suspension_times"
)
"""With `FAILURES`, the columns of a life table or of two lists of times."""
CENSORING = re.compile(r"c|cen|cnsr|(.*_)?(un|is|r)?cens(or.*|ur.*|_.*|\d*)")
"""A censoring flag whose name does not say what 1 means."""
TRUNCATION = re.compile(r".*(trun(?!k)|_trc).*")
MARK = re.compile(r".*(type|code|kind|side|flag|ind|indicator)")
"""A column that says something of another, as TrunType does of TrunTime."""
DETECTED = re.compile(
    r"(.*_)?(is_?)?(?<!non_)(?<!not_)(detect(s|ed|ion)?|quantified)(_(flag|ind|status))?|d_.+"
)
"""A flag that is 1 for a value above a limit of detection."""
DETECTION = re.compile(
    r".*(detect|quantif).*|(.*_)?(nd|[bm]?dl|[bl]?lo[dq]|blq|rl|reporting_limit|less_than|lt_limit)(_.*)?|"
    r"below.*|qual(ifier)?"
)
"""Anything that concerns a limit of detection."""
FLAG = re.compile(r"[de]|flag|ind(icator)?|state|outcome|.*(status|event|fail|dea[dt]).*|.*cens?(ored)?")
"""A column that may be a censoring flag, if its values look like one."""
INDEX = re.compile(r"|x|i|id|no|nr|index|idx|obs|row|unit|item|subject|patient|unnamed_\d+|.*_id")
"""A column that may number the rows, if its values are 1, 2, 3 and so on."""
IDENTIFIER = re.compile(
    r"[pi]?id|pat_?(id|no)|no|nr|index|idx|obs|row(_?names?)?|unit|item|subject|patient|case|serial.*|unnamed:?_\d+|.*_(id|no)"
)
"""A column that names the units, whatever its values."""
TIME_LIKE = re.compile(r".*(time|surv|dur|life|day|week|month|year|hour|cycle).*")
MAY_BE = {
    "count": re.compile(
        rf"n|qty|quantity|num|number|weights?|w|wts?|units|cases|(.*_)?(counts?|freq|frequency|qty)(_.*)?|(n|num|number)_.*|{FAILURES.pattern}"
    ),
    "removed": re.compile(rf"r|removal|survivors|{SURVIVORS.pattern}"),
    "entry": re.compile(
        rf"{TRUNCATION.pattern}|.*(entry|enrol|burn_?in|delay).*|(.*_|{_UNITS})?(start|begin|enter|entra).*|"
        rf"({_UNITS})_?(0|in|from|first|init.*)|tl|lt|w|wait.*|(initial|prior|previous)_?({_UNITS})|infect.*"
    ),
    "cutoff": re.compile(
        rf"{TRUNCATION.pattern}|tr|rt|cut_?off.*|max_?({_UNITS})|({_UNITS})_?max|horizon|window"
    ),
}
"""Names that are too vague to settle a role, but earn a warning if the column is not used."""

_ENDS = {
    "lower": "lower|left|low|lo|l|start|from|begin|1",
    "upper": "upper|right|high|hi|u|r|end|stop|to|2",
}
_NUMBERED = re.compile(r"(\D+)(\d{1,2})")


class IntervalEnd(NamedTuple):
    """What a name such as "Start hours" says: the side ("lower"), its word ("start"), its unit ("hours")."""

    side: str
    word: str
    unit: str


@functools.lru_cache(maxsize=2**14)
def normalised(name: str | int) -> str:
    """A column's name without its case, spacing, or a unit in brackets."""
    text = re.sub(r"\s*(\(.*\)|\[.*\])$", "", cell_values.plain(str(name)).casefold())
    return re.sub(r"[\s._-]+", "_", text.strip("#*?\"'` ")).strip("_")


def role_of(name: str) -> str | None:
    """The role that a column's name announces."""
    key = normalised(name)
    if _TIME_NAME.fullmatch(key):
        return "time"
    return _ROLE_OF.get(key)


def comes_before(name: str, other: str) -> bool:
    """Whether two names differ only in their numbers, as day1 and day2 do, and the first is one lower."""
    first = _NUMBERED.fullmatch(name)
    second = _NUMBERED.fullmatch(other)
    if not first or not second:
        return False
    return first[1] == second[1] and int(first[2]) == int(second[2]) - 1


def end_of(name: str) -> IntervalEnd | None:
    """The end of an interval that a name such as HoursL or "Start time" stands for."""
    if role_of(name) == "time":
        return None
    for side, words in _ENDS.items():
        found = re.fullmatch(rf"(?:({_UNITS})_?)??({words})(?:_?({_UNITS}))?", normalised(name))
        if not found:
            continue
        unit_before, word, unit_after = found.groups(default="")
        if word.isdigit() and unit_before not in ("time", "t"):  # time1 is R's name, but day1 may be anything
            continue
        return IntervalEnd(side, word, unit_before or unit_after)
    return None
