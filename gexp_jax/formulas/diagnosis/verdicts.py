"""From comparisons to verdicts: which formulas are wrong in themselves, and which only inherit it."""

import graphlib
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import NamedTuple

from gexp_jax.formulas.diagnosis import slips
from gexp_jax.formulas.diagnosis.evidence import check_of_root_cause, check_with_evidence, with_slip
from gexp_jax.formulas.diagnosis.judgements import Judge
from gexp_jax.formulas.diagnosis.repairs import Repair, Search
from gexp_jax.formulas.problem.setting import Setting
from gexp_jax.formulas.problem.sheet import Sheet, why_unchecked
from gexp_jax.formulas.verification import Check
from gexp_jax.language.syntax import Node

_MOST_PROOFS = 12  # repairs of one kind that are tested at every point
_MOST_SEARCHES = 60  # further wrong formulas are reported without a search for their slip


class _Cause(NamedTuple):
    """The formula that holds a slip, the slip if it was found, and the wrong formulas that it explains."""

    culprit: str
    slip: slips.Slip | None
    explains: list[str]


def _body(sheet: Sheet, name: str) -> Node:
    body = sheet[name].body
    assert isinstance(body, Node)
    return body


def _cured_by(
    repair: Repair, name: str, judge: Judge, roots: Collection[str], right: Collection[str]
) -> list[str]:
    """The wrong formulas that a repair puts right; none unless `name` is one and no other breaks."""
    try:
        sheet = judge.sheet.with_body(
            repair.name, _body(judge.sheet, repair.name).replaced(repair.path, repair.new)
        )
    except graphlib.CycleError:
        return []
    after = Judge(sheet, judge.setting, judge.mended)
    users = [other for other in sheet.checked if other != name and repair.name in sheet.helpers(other)]
    if not after.passes(name) or not all(after.passes(other) for other in users if other in right):
        return []
    return [name, *(other for other in users if other in roots and after.passes(other))]


def _best_repair(
    repairs: Iterable[Repair], name: str, judge: Judge, roots: Collection[str], right: Collection[str]
) -> _Cause | None:
    """Of the repairs that put `name` right, the one that cures the most formulas, and then the likeliest."""
    sheet = judge.sheet

    def reach(repair: Repair) -> int:
        """The most that it could cure. A slip in a helper may account for several wrong formulas."""
        return sum(repair.name in (root, *sheet.helpers(root)) for root in roots)

    best: Repair | None = None
    best_cured: list[str] = []
    in_order = sorted(repairs, key=lambda repair: (-reach(repair), repair.rank, repair.name != name))
    for repair in in_order[:_MOST_PROOFS]:
        if reach(repair) < len(best_cured):
            break
        cured = _cured_by(repair, name, judge, roots, right)
        if cured and (best is None or (-len(cured), repair.rank) < (-len(best_cured), best.rank)):
            best, best_cured = repair, cured
        if best is not None and len(best_cured) == reach(repair):
            break
    if best is None:
        return None
    return _Cause(best.name, slips.described(best, _body(sheet, best.name)), best_cured)


def _explain(name: str, judge: Judge, roots: Collection[str], right: Collection[str]) -> _Cause:
    """Why a formula is wrong. The simpler explanations are tried first."""
    trial = judge.judged(name).trial
    slip = slips.other_indices(trial, name)
    if slip is not None:
        return _Cause(name, slip, [name])
    search = Search(trial, name)
    for repairs in (search.small, search.large, search.operators):
        cause = _best_repair(repairs(), name, judge, roots, right)
        if cause is not None:
            return cause
    slip = slips.wrong_weights(trial, name)
    if slip is None:
        slip = slips.lost_term(trial, name)
    return _Cause(name, slip, [name])


def _culprits(roots: list[str], judge: Judge, right: Collection[str]) -> dict[str, slips.Slip | None]:
    """The formulas that hold the slips behind the `roots`, each with its slip if that was found."""
    found: dict[str, slips.Slip | None] = {}
    pending = sorted(roots, key=lambda name: len(judge.sheet.below[name]))
    while pending:
        cause = _Cause(pending[0], None, pending[:1])
        if len(found) < _MOST_SEARCHES:
            cause = _explain(pending[0], judge, pending, right)
        found[cause.culprit] = cause.slip
        pending = [name for name in pending if name not in cause.explains]
    return found


class _Diagnosis:
    """A sheet is judged as it was typed, and again with true values in the place of what failed.

    A formula that passes only the second time has inherited its fault.
    """

    def __init__(self, sheet: Sheet, setting: Setting) -> None:
        self.sheet, self.setting = sheet, setting
        self.used = set(sheet.checked).union(*(sheet.below[name] for name in sheet.checked))
        self.as_typed = Judge(sheet, setting)
        self.right = [name for name in sheet.checked if self._is_right(name)]
        self.failing = [
            name for name in sheet.checked if name not in self.right and self._verdict(name) != "undecided"
        ]
        self.mended = Judge(sheet, setting, [name for name in self.failing if not sheet[name].up_to])
        roots = [name for name in self.failing if not (self._uses_failing(name) and self.mended.passes(name))]
        self.culprits = _culprits(roots, self.mended, self.right)

    def _verdict(self, name: str) -> str:
        return self.as_typed.judged(name).verdict

    def _is_right(self, name: str) -> bool:
        verdict = self._verdict(name)
        return verdict == "right" or (verdict == "right_at_mle" and self.sheet[name].at_mle)

    def _uses_failing(self, name: str) -> bool:
        return not self.sheet.below[name].isdisjoint(self.failing)

    def _check_of_helper(self, name: str) -> Check:
        slip = self.culprits.get(name)
        if slip is None:
            return Check(name, "helper", True)
        return with_slip(Check(name, "wrong", False), slip)

    def check(self, name: str) -> Check:
        if name not in self.used:  # a misspelt l_30 must not pass by never being looked at
            return Check(name, "unchecked", False, explanation=why_unchecked(name, self.setting))
        if self.sheet[name].claim is None:
            return self._check_of_helper(name)
        inherits = tuple(other for other in self.culprits if other in self.sheet.below[name])
        if name in self.culprits:
            judge = self.as_typed
            if self._uses_failing(name):
                judge = self.mended
            check = check_of_root_cause(name, judge.judged(name), self.culprits[name], self.right)
            return replace(check, inherits=inherits)
        check = check_with_evidence(name, self.as_typed.judged(name), passed=name in self.right)
        if name in self.failing:
            return replace(check, verdict="inherited", inherits=inherits)
        if check.verdict == "undecided":
            explanation = (
                f"Only {check.points} points could be judged: at the others there is no true value or "
                "no interior MLE, or rounding swamps the value. Give narrower `ranges` or `constants`."
            )
            return replace(check, explanation=explanation)
        return check


def diagnose(sheet: Sheet, setting: Setting) -> tuple[Check, ...]:
    """A verdict for each formula."""
    return tuple(map(_Diagnosis(sheet, setting).check, sheet.formulas))
