"""The search for one edit that makes a wrong formula right.

All the edits of a node are tried together, on a leading axis, at a single point. Only those that hit the
true value there go on to be proved at every point.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gexp_jax.formulas.diagnosis import edits
from gexp_jax.formulas.diagnosis.agreement import Trial, reduced
from gexp_jax.formulas.diagnosis.scope import Scope
from gexp_jax.formulas.problem.sheet import Sheet
from gexp_jax.language.syntax import Node, Path, symbol

_LARGEST_POOL = 300  # expressions that a formula may have lost
_LARGEST_PART = 30  # symbols and operations in one of them
_MOST_SITES = 1500  # nodes at which edits are tried
_MOST_HITS = 5  # edits of one node that are kept
_PLAIN_ERROR = 1e-3  # a relative error at which a slip shows plainly
_HIT = 1e-6  # the relative error within which an edit gives the true value


class Repair(NamedTuple):
    """In the formula `name`, the part at `path` becomes `new`. It undoes a slip of this `kind` at `site`.

    A lower `rank` is a likelier explanation.
    """

    name: str
    kind: str
    path: Path
    new: Node
    rank: tuple[int, int]
    site: Path


def parts_of(sheet: Sheet, name: str, symbols: Sequence[str]) -> list[Node]:
    """What a formula may have lost: symbols and small expressions of the sheet, the nearest first."""
    above = {name} | {other for other, below in sheet.below.items() if name in below}
    plain = [other for other in sheet.formulas if not sheet[other].arguments]
    found = dict.fromkeys(map(symbol, [*symbols, *(other for other in plain if other not in above)]))
    for other in sorted(plain, key=lambda other: (other != name, other not in sheet.below[name])):
        body = sheet[other].body
        if isinstance(body, Node):
            found |= dict.fromkeys(node for _, node in body.walk() if 1 < node.size <= _LARGEST_PART)
        if len(found) > 2 * _LARGEST_POOL:
            break
    return [node for node in found if not node.names() & above][:_LARGEST_POOL]


def _stacked(choices: Sequence[edits.Edit], shape: tuple[int, ...]) -> Callable[[np.ndarray], np.ndarray]:
    """The function that gives a value under each of the edits, on a new first axis."""
    scale, offset = np.empty((2, len(choices), *shape))
    for index, choice in enumerate(choices):
        scale[index], offset[index] = choice.scale, choice.offset
    power = np.array([choice.power for choice in choices])[:, None, None]
    has_powers = np.any(power != 1)

    def edited(value: np.ndarray) -> np.ndarray:
        if has_powers:
            value = value**power
        return np.where(scale == 0, 0, scale * value) + offset

    return edited


def _rank(edit: edits.Edit, node: Node) -> tuple[int, int]:
    """How far-fetched the action is, and then how much the edit changes."""
    size = 0
    if edit.operand is not None:
        size += edit.operand.size
    if edit.action == "drop":
        size += node.size
    if node.text == "1":  # 1/4 should be 1/2, rather than 2/4
        size += 1
    return edits.ACTIONS.index(edit.action), size


class Search:
    """A search for edits, in a wrong formula or in its helpers, that give its true value at one point."""

    def __init__(self, trial: Trial, name: str) -> None:
        self.trial, self.name, self.sheet = trial, name, trial.sheet
        values, expected = trial.values(name), trial.expected(name)
        error = np.nan_to_num(abs(values / expected - 1), nan=1.0).max(1)
        error = np.where(np.isfinite(expected).all(1), error, 0)
        # The shortest sample at which the slip shows plainly.
        rows = np.array([design.rows for design in trial.truth.points.designs])
        point = int(np.where(error >= min(_PLAIN_ERROR, error.max()), rows, np.inf).argmin())
        self.scope: Scope = trial.scope(trial.group(name, point))
        self.expected = expected[point, : rows[point]]
        self.tolerance = min(_HIT, error[point] / 100) * abs(self.expected) + 1e-12
        self.scope.value_of(name)
        self.suspects = []
        if not trial.has_python(name):  # only text can be edited
            self.suspects = [name, *self.sheet.helpers(name)]

    def _hits(self, scope: Scope, count: int) -> np.ndarray:
        values = np.zeros((count, len(scope.mask), 1)) + scope.value_of(self.name)
        values = reduced(values, self.sheet[self.name].up_to)[:, 0]
        return np.flatnonzero((abs(values - self.expected) <= self.tolerance).all(-1))

    def _sites(self) -> Iterator[tuple[str, Node, Path, Node]]:
        bodies = [(name, self.sheet[name].body) for name in self.suspects]
        sites = ((n, body, *site) for n, body in bodies if isinstance(body, Node) for site in body.walk())
        return itertools.islice(sites, _MOST_SITES)

    def _try(self, choose: Callable[[str, bool], list[edits.Edit]], op: str) -> Iterator[Repair]:
        """`choose` gives the edits for a node from its place, and from whether its operation is `op`."""

        @functools.cache
        def prepared(place: str, has_op: bool) -> tuple[list[edits.Edit], Callable[[np.ndarray], np.ndarray]]:
            choices = choose(place, has_op)
            return choices, _stacked(choices, self.scope.mask.shape)

        for name, body, path, node in self._sites():
            choices, edit = prepared(edits.place_of(body, path), node.op == op)
            if not choices:
                continue
            hits = self._hits(self.scope.edited(name, node, edit), len(choices))
            for hit in hits[:_MOST_HITS]:
                yield Repair(name, *edits.applied(body, path, choices[hit]), _rank(choices[hit], node), path)

    def small(self) -> Iterator[Repair]:
        return self._try(edits.small_edits, "number")

    def large(self) -> Iterator[Repair]:
        if not self.suspects:
            return iter(())
        parts = parts_of(self.sheet, self.name, self.trial.truth.setting.symbols)
        pool = [(node, self.scope(node)) for node in parts]
        return self._try(lambda place, is_name: edits.large_edits(place, is_name, pool), "name")

    def _replacing(self, name: str, site: Node, new: Node) -> Scope:
        scope: Scope = self.scope.edited(name, site, lambda _: scope(new))
        return scope

    def operators(self) -> Iterator[Repair]:
        for name, body, site, _ in self._sites():
            is_whole_formula = not site
            if not is_whole_formula or body.size > _MOST_SITES:
                continue
            for path, new in edits.other_operators(body):
                if len(self._hits(self._replacing(name, body.at(path), new), 1)):
                    yield Repair(name, "operator", path, new, (0, 0), path)
