"""Whether each formula of a sheet is right everywhere, right only at the MLE, or wrong."""

import functools
from collections.abc import Collection
from typing import NamedTuple

from gexp_jax.formulas.diagnosis.agreement import Agreement, Trial
from gexp_jax.formulas.problem.setting import Setting
from gexp_jax.formulas.problem.sheet import Sheet
from gexp_jax.formulas.reference.maxima import at_mle
from gexp_jax.formulas.reference.truth import anywhere


class Judgement(NamedTuple):
    """A verdict, and the comparison that it rests on."""

    verdict: str
    trial: Trial
    outcome: Agreement


class Judge:
    """Judges the formulas of a sheet, with those in `mended` taken as true where others use them."""

    def __init__(self, sheet: Sheet, setting: Setting, mended: Collection[str] = ()) -> None:
        self.sheet, self.setting, self.mended = sheet, setting, mended
        self.anywhere = Trial(sheet, anywhere(setting), mended)
        self.judged = functools.cache(self._judged)

    @functools.cached_property
    def at_mle(self) -> Trial:
        return Trial(self.sheet, at_mle(self.setting), self.mended)

    def _judged_at_mle(self, name: str) -> Judgement:
        outcome = self.at_mle.compare(name)
        if outcome.agrees is None:
            return Judgement("undecided", self.at_mle, outcome)
        if outcome.agrees:
            return Judgement("right_at_mle", self.at_mle, outcome)
        return Judgement("wrong", self.at_mle, outcome)

    def _judged(self, name: str) -> Judgement:
        formula, outcome = self.sheet[name], self.anywhere.compare(name)
        if outcome.agrees:
            return Judgement("right", self.anywhere, outcome)
        if formula.at_mle:
            return self._judged_at_mle(name)
        if outcome.agrees is None:
            return Judgement("undecided", self.anywhere, outcome)
        if not formula.up_to and self.at_mle.compare(name).agrees:
            return Judgement("right_at_mle", self.anywhere, outcome)
        return Judgement("wrong", self.anywhere, outcome)

    def passes(self, name: str) -> bool:
        if not self.sheet[name].at_mle:
            return bool(self.anywhere.compare(name).agrees)
        return self.judged(name).verdict in ("right", "right_at_mle")
