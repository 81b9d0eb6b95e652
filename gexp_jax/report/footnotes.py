"""Marks on the entries of a table, and the notes that explain them: why a number is missing or in doubt."""

import math
from collections.abc import Iterable, Iterator

from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.maximum.optimum import Spike
from gexp_jax.report.escaping import RAISED_LETTERS
from gexp_jax.report.paper_names import assignments, parameter_name
from gexp_jax.report.tables.number_formats import latex_number
from gexp_jax.report.tables.typeset import Typeset, joined_text, sentence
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
        """The letter of this note. Once the letters run out, the later notes share the last one."""
        letter = RAISED_LETTERS[min(len(self._marks), len(RAISED_LETTERS) - 1)]
        return self._marks.setdefault(note, letter)

    def marks(self, notes: Iterable[str]) -> str:
        return "".join(map(self.mark, notes))

    def of_status(self, status: object) -> str:
        """The letter of the note that explains a status. `ok` needs none."""
        if status == Status.OK:
            return ""
        return self.mark(FAILURES[Status(str(status))])

    @property
    def notes(self) -> list[str]:
        return [sentence(mark, Typeset(" ", "~"), note) for note, mark in self._marks.items()]


def _movement(name: str, end: float) -> Typeset:
    """Where a parameter goes along a ridge of the likelihood."""
    if math.isnan(end):
        return sentence(parameter_name(name), " is not identified")
    shown = f"{end:g}"
    return sentence(parameter_name(name), Typeset(f" goes to {shown}", f"~$\\to {latex_number(shown)}$"))


def _ridge(fit: Fit) -> str:
    opening = "No finite maximum"
    if fit.runaway:
        moves = joined_text((_movement(name, end) for name, end in fit.runaway.items()), ", ")
        opening = sentence(opening, ": ", moves)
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
    if fit.status in (Status.OK, Status.BOUNDARY):
        if fit.optimum.spike != Spike.NONE or fit.likelihood.is_unbounded():
            yield "A local maximum: the likelihood is unbounded."
        elif fit.is_local:
            yield "A local maximum: the likelihood is higher on a ridge."
    yield from fit.remarks
