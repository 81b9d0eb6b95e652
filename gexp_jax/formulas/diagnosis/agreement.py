"""Whether a formula agrees with what it should equal, once rounding on both sides is ruled out."""

import functools
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from gexp_jax.errors import GexpError
from gexp_jax.formulas.diagnosis.scope import Scope
from gexp_jax.formulas.problem.sheet import Sheet
from gexp_jax.formulas.reference.points import COUNT
from gexp_jax.formulas.reference.truth import Truth
from gexp_jax.language.syntax import Node

TOLERANCE = 1e-7
"""Relative. Quadrature, in the expected information or in a user's function, is good to about 1e-9."""

_DIGITS = (100, 700)  # with which a point that misses is computed again
_FEWEST = 4  # points for a verdict
_CANCELLED = 1e-3  # a value below this share of the usual size is measured against that share
_ERROR_OF_NAN = 1e-3  # in choosing the point to show, so that one with a plainly wrong number comes first
_MOSTLY_FINITE = 0.75  # if this share of a function's values is finite, the rest are overflows
_SMALL_NOISE = 1e-4  # agreement within the rounding noise counts only if that is below this share
_ALL_POINTS = tuple(range(COUNT))


class Agreement(NamedTuple):
    """`agrees` is None if too few points could be judged. The other fields describe the worst point."""

    agrees: bool | None
    points: int
    point: int = 0
    row: int | None = None
    value: float = np.nan
    expected: float = np.nan
    error: float = np.nan


def _rounding(values: Sequence[np.ndarray]) -> np.ndarray:
    """A bound on the noise in values taken at equal small steps (after Moré and Wild, 2011)."""
    return 10 * abs(np.diff(np.array(np.broadcast_arrays(*values)), 4, axis=0)).max(0)


def reduced(values: Any, up_to: str | None) -> Any:
    """What is compared: the values, or their change between the two points that share a sample."""
    if up_to is None:
        return values
    twins = values[..., np.arange(values.shape[-2]) ^ 1, :]
    if up_to == "constant":
        return values - twins
    return values / twins


def _relative(value: Any, expected: Any, floor: float) -> np.ndarray:
    error = abs(value - expected) / np.maximum(np.maximum(abs(value), abs(expected)), floor)
    return np.where(np.isnan(error), np.inf, error)


class Trial:
    """A sheet against the true values at one set of points. The formulas in `mended` are taken as true."""

    def __init__(self, sheet: Sheet, truth: Truth, mended: Collection[str] = ()) -> None:
        self.sheet, self.truth, self.mended = sheet, truth, mended
        self._scopes: dict[Any, Scope] = {}

    def _true(self, name: str) -> np.ndarray:
        claim = self.sheet[name].claim
        assert claim is not None
        return self.truth.value(claim)

    def scope(self, chosen: tuple[int, ...] = _ALL_POINTS, digits: int | None = None) -> Scope:
        """The evaluator of the formulas at some of the points."""
        if (chosen, digits) not in self._scopes:
            points = self.truth.points
            symbols, mask = points.symbols, points.mask
            if chosen != _ALL_POINTS:
                symbols, mask = points.subset(list(chosen))
            mended = {name: self._true(name)[list(chosen), : mask.shape[1]] for name in self.mended}
            self._scopes[chosen, digits] = Scope(self.sheet, symbols, mask, mended, digits)
        return self._scopes[chosen, digits]

    def values(self, name: str) -> np.ndarray:
        return reduced(np.zeros((COUNT, 1)) + self.scope().value_of(name), self.sheet[name].up_to)

    def expected(self, name: str) -> np.ndarray:
        """The true values of a formula; NaN at the points that cannot be used."""
        true = np.where(self.truth.points.usable[:, None], self._true(name), np.nan)
        return reduced(true, self.sheet[name].up_to)

    def group(self, name: str, point: int) -> tuple[int, ...]:
        """The points needed to judge one."""
        if self.sheet[name].up_to:
            return point, point ^ 1  # with its twin
        return (point,)

    def has_python(self, name: str) -> bool:
        return not all(isinstance(self.sheet[used].body, Node) for used in (name, *self.sheet.below[name]))

    @functools.cached_property
    def _neighbours(self) -> list["Trial"]:
        return [Trial(self.sheet, truth, self.mended) for truth in self.truth.neighbours]

    def _precisely(self, name: str, point: int, digits: int) -> np.ndarray | None:
        chosen, up_to = self.group(name, point), self.sheet[name].up_to
        try:
            values = np.atleast_2d(self.scope(chosen, digits).value_of(name))
            values = reduced(np.broadcast_to(values, (len(chosen), values.shape[1])), up_to)[0].astype(float)
        except ZeroDivisionError:
            return np.array([np.nan])
        except (GexpError, TypeError):  # a Python function that takes only floats
            return None
        return values[np.minimum(np.arange(self.truth.points.mask.shape[1]), len(values) - 1)]

    def _settled(
        self, name: str, point: int, value: np.ndarray, expected: np.ndarray, floor: float
    ) -> np.ndarray | None:
        """The formula's value with ever more digits, until it agrees or stops changing."""
        for digits in _DIGITS:
            better = self._precisely(name, point, digits)
            if better is None:
                return None
            last, value = value, np.resize(better, value.shape)
            if min(_relative(value, other, floor).max() for other in (last, expected)) < TOLERANCE:
                break
        return value

    def _noise(self, name: str, point: int, *, also_of_formula: bool) -> np.ndarray:
        """The rounding in the true value at a point, and perhaps that in the formula's value too."""
        noise = _rounding([trial.expected(name)[point] for trial in self._neighbours])
        if also_of_formula:
            return noise + _rounding([trial.values(name)[point] for trial in self._neighbours])
        return noise

    def compare(self, name: str, among: np.ndarray | None = None) -> Agreement:
        """Judges a formula at all the points, or at those marked in `among`."""
        values, expected = (np.array(a) for a in np.broadcast_arrays(self.values(name), self.expected(name)))
        judged = np.isfinite(expected).all(1)
        if among is None:
            fewest = max(_FEWEST, judged.sum() / 2)
        else:
            fewest, judged = _FEWEST, judged & among
        if judged.sum() < _FEWEST:
            return Agreement(None, int(judged.sum()))
        floor = max(_CANCELLED * float(np.median(abs(expected[judged]))), 1e-40)
        errors = np.where(judged[:, None], _relative(values, expected, floor), 0)

        def outcome(agrees: bool | None, point: int) -> Agreement:
            row = int(errors[point].argmax())
            numbers = (float(array[point, row]) for array in (values, expected, errors))
            found = Agreement(agrees, int(judged.sum()), point, row, *numbers)
            if values.shape[1] == 1:
                return found._replace(row=None)
            return found

        worst = np.where(np.isinf(errors), _ERROR_OF_NAN, errors).max(1)
        misses = np.argsort(-worst, kind="stable")[: np.count_nonzero(worst > TOLERANCE)]
        for point in misses.tolist():
            settled = self._settled(name, point, values[point], expected[point], floor)
            if settled is not None:
                values[point] = settled
            errors[point] = _relative(values[point], expected[point], floor)
            if errors[point].max() <= TOLERANCE:
                continue
            # A Python function may round to floats inside, or overflow where mpmath cannot take its place.
            overflowed = settled is None and np.isfinite(values[judged]).mean() > _MOSTLY_FINITE
            may_round = self.has_python(name) and bool(overflowed or np.isfinite(values[point]).all())
            noise = self._noise(name, point, also_of_formula=may_round)
            gap = np.nan_to_num(abs(values[point] - expected[point]), nan=np.inf, posinf=np.inf)
            errors[point] = np.where(gap > noise, errors[point], 0)
            if errors[point].max() > TOLERANCE:
                return outcome(False, point)
            judged[point] = np.all(noise < _SMALL_NOISE * np.maximum(abs(expected[point]), 1e-3))
        worst_point = int(np.where(judged, errors.max(1), -1).argmax())
        if judged.sum() < fewest:
            return outcome(None, worst_point)
        return outcome(True, worst_point)
