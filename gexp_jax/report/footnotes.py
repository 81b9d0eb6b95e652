"""Marks on the entries of a table, and the notes that explain them: why a number is missing or in doubt."""

import math
from collections.abc import Iterator

from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.maximum.optimum import Spike
from gexp_jax.report.escaping import RAISED_LETTERS
from gexp_jax.report.paper_names import assignments, parameter_name
from gexp_jax.report.tables.table_model import Typeset, joined_text, sentence
from gexp_jax.status import Status

FAILURES = {
    Status.BOUNDARY: "The estimate lies on the edge of the parameter space, and has no standard error.",
    Status.NO_FINITE_MAXIMUM: "There is no finite optimum, and so no estimate.",
    Status.NOT_CONVERGED: "The computation did not converge, so there is no estimate.",
    Status.UNDEFINED: "The method gives no value in the range of this quantity.",
    Status.IMPROPER: "The posterior is improper, so the estimate does not exist.",
    Status.DOES_NOT_EXIST: "The estimate does not exist: it needs an expectation that is infinite.",
}
"""Each status as a paper would state it, with no advice."""


class Footnotes:
    """Gives each distinct note the next letter."""

    def __init__(self) -> None:
        self._marks: dict[str, str] = {}

    def mark(self, note: str) -> str:
        """Once the letters run out, the later notes share the last."""
        letter = RAISED_LETTERS[min(len(self._marks), len(RAISED_LETTERS) - 1)]
        return self._marks.setdefault(note, letter)

    def of_status(self, status: object) -> str:
        return self.mark(FAILURES[Status(str(status))]) if status != Status.OK else ""

    @property
    def notes(self) -> list[str]:
        return [sentence(mark, Typeset(" ", "~"), note) for note, mark in self._marks.items()]


def _movement(name: str, end: float) -> Typeset:
    if math.isnan(end):
        return sentence(parameter_name(name), " is not identified")
    limit = f"{end:g}".replace("inf", r"\infty")
    return sentence(parameter_name(name), Typeset(f" goes to {end:g}", f"~$\\to {limit}$"))


def _ridge(fit: Fit) -> str:
    moves = joined_text((_movement(name, end) for name, end in fit.runaway.items()), ", ")
    opening = sentence("No finite maximum: ", moves) if moves else "No finite maximum"
    limit = fit.limit
    if limit is None:
        return sentence(opening, ". Any log-likelihood shown is the highest that was reached.")
    law = sentence(f"the {limit.model.name} law with ", assignments({**limit.model.fixed, **limit.params}, 4))
    return sentence(opening, ", and the fit tends to ", law, ". Any log-likelihood shown is that law's.")


def caveats_of(fit: Fit) -> Iterator[str]:
    """All that a reader must know before using a maximum likelihood fit."""
    if fit.status == Status.NO_FINITE_MAXIMUM:
        yield _ridge(fit)
    elif fit.status == Status.BOUNDARY:
        edge = assignments({name: float(fit.params[name]) for name in fit.runaway})
        yield sentence(
            "The maximum lies on the edge ", edge, ", so it is that of a sub-model, and has no s.e."
        )
    elif fit.status != Status.OK:
        yield FAILURES[Status(str(fit.status))]
    is_unbounded = fit.optimum.spike != Spike.NONE or fit.likelihood.is_unbounded()
    if fit.status in (Status.OK, Status.BOUNDARY) and (fit.is_local or is_unbounded):
        reason = "unbounded" if is_unbounded else "higher on a ridge"
        yield f"A local maximum: the likelihood is {reason}."
    yield from fit.remarks
