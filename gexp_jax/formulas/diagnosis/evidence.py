"""What a report says about one formula: its worst point, and remarks on how it is wrong."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from gexp_jax.formulas.diagnosis.agreement import Trial
from gexp_jax.formulas.diagnosis.judgements import Judgement
from gexp_jax.formulas.diagnosis.slips import Slip
from gexp_jax.formulas.problem.setting import Setting
from gexp_jax.formulas.problem.sheet import Sheet
from gexp_jax.formulas.verification import Check

_SIZES = {"complete": ["n"], "grouped": ["n", "k", "n_open"]}  # under any other scheme they are n and r


def _symbols_of_point(name: str, trial: Trial, has_rows: bool) -> list[str]:
    """The symbols whose values a reader needs to compute the formula by hand, apart from the sample."""
    points, sheet, setting = trial.truth.points, trial.sheet, trial.truth.setting
    used = {use for other in (name, *sheet.below[name]) for use in sheet[other].uses}
    shown = [symbol for symbol in setting.declared_symbols if symbol in used or symbol in points.params]
    shown += _SIZES.get(setting.kind, ["n", "r"])
    shown += [
        symbol
        for symbol in ("T", "R_T", "group")
        if symbol in points.symbols and symbol not in setting.declared_symbols
    ]
    if not has_rows:
        return shown
    if "q" in used and "q" not in sheet.formulas:
        return [*shown, "q"]
    return [*shown, setting.time]


def _symbols_of_sample(setting: Setting) -> list[str]:
    if setting.kind == "grouped":
        return ["upper_j", "n_j"]
    if setting.kind in ("progressive", "plan"):
        return [f"{setting.time}_i", "R_i"]
    return [f"{setting.time}_i"]


def check_with_evidence(name: str, judgement: Judgement, *, passed: bool) -> Check:
    """The verdict on a formula with its worst point: the parameters, the sample and the two values."""
    verdict, trial, outcome = judgement
    check = Check(name, verdict, passed, equals=str(trial.sheet[name].claim), points=outcome.points)
    if outcome.agrees is None:
        return check
    symbols, _ = trial.truth.points.subset([outcome.point])
    point = {}
    for symbol in _symbols_of_point(name, trial, has_rows=outcome.row is not None):
        values = symbols[symbol][0]
        point[symbol] = float(values[min(outcome.row or 0, len(values) - 1)])
    sample = {
        symbol: tuple(symbols[symbol][0].tolist()) for symbol in _symbols_of_sample(trial.truth.setting)
    }
    return replace(
        check, value=outcome.value, expected=outcome.expected, error=outcome.error, point=point, sample=sample
    )


def with_slip(check: Check, slip: Slip) -> Check:
    return replace(
        check, slip=slip.kind, term=slip.term, corrected=slip.corrected, explanation=slip.explanation
    )


def _no_slip_found(name: str, sheet: Sheet, right: Collection[str]) -> str:
    cleared = set().union(*(sheet.below[other] for other in right))
    suspects = [helper for helper in sheet.helpers(name) if helper not in cleared]
    if suspects:
        return f"No single change puts it right; see also {', '.join(suspects)}."
    return "No single change puts it right."


def check_of_root_cause(name: str, judgement: Judgement, slip: Slip | None, right: Collection[str]) -> Check:
    """All that is known about a formula that is wrong in itself. `right` lists those that passed."""
    verdict, trial, outcome = judgement
    check = check_with_evidence(name, judgement, passed=False)
    censored = trial.truth.points.censored
    only_censored = bool(censored.any() and trial.compare(name, ~censored).agrees)
    remarks = []
    if slip is not None:
        check = with_slip(check, slip)
        remarks.append(slip.explanation)
    if only_censored:
        remarks.append("It is right for complete samples, and wrong only under censoring.")
    if verdict == "right_at_mle":
        remarks.append(
            'It holds where the score is zero, and nowhere else; if that is meant, add at = "mle".'
        )
    if trial.values(name).shape[1] > trial.expected(name).shape[1]:
        remarks.append("It has a value for each observation: a sum(...) is missing, or closed too early.")
    elif not np.isfinite(outcome.value):
        remarks.append("It has no finite real value at this point.")
    if trial.sheet[name].up_to:
        remarks.append(f"The values compare two points, so that a {trial.sheet[name].up_to} does not count.")
    if slip is None and not trial.has_python(name):
        remarks.append(_no_slip_found(name, trial.sheet, right))
    return replace(check, only_under_censoring=only_censored, explanation=" ".join(remarks))
