"""Design matrices from formulas, by formulaic."""

import contextlib
import functools
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gexp_jax.data.covariates import SAMPLE, Covariates
from gexp_jax.errors import DataError, GexpError
from gexp_jax.model.regression.design_size import require_modest_size, require_room_for_design
from gexp_jax.model.regression.fitted_columns import FittedColumn
from gexp_jax.model.regression.formula_text import MATHEMATICS, OFFSET, read_formula
from gexp_jax.model.selection import row_fault

_COLLINEAR = 1e-11


def _offset(values: Any) -> np.ndarray:
    if getattr(getattr(values, "dtype", None), "kind", "O") not in "biuf" or np.ndim(values) != 1:
        raise ValueError("an offset must be one column of numbers.")
    return np.asarray(values, float)


@functools.cache
def _centred_natural_spline() -> Any:
    from formulaic.transforms.cubic_spline import cubic_spline
    from formulaic.utils.stateful_transforms import stateful_transform

    return stateful_transform(functools.partial(cubic_spline, constraints="center"))


@contextlib.contextmanager
def _faults_restated(text: str) -> Iterator[None]:
    from formulaic.errors import DataMismatchWarning, FormulaicError

    try:
        with warnings.catch_warnings(action="error", category=DataMismatchWarning), np.errstate(all="ignore"):
            yield
    except GexpError:
        raise
    except (FormulaicError, DataMismatchWarning, TypeError, ValueError, ArithmeticError) as error:
        cause = str(error).partition("\n")[0].replace(OFFSET, "offset")
        levels = re.search(r"outside of the nominated levels.*?\{(.*)\}", cause)
        if levels:
            cause = f"the level {levels[1]} was not among the data that the model was made for."
        raise DataError(f"The formula {text!r} does not suit these covariates: {cause}") from None


def _is_singular(values: np.ndarray) -> bool:
    sizes = np.linalg.norm(values, axis=0)
    if not np.isfinite(sizes).all():
        return False
    varying = values[:, sizes > 0] / sizes[sizes > 0]
    return bool(np.linalg.matrix_rank(varying, _COLLINEAR) < varying.shape[1])


@dataclass(frozen=True, eq=False)
class LearnedFormula:
    """A formula with what it has learned from its first data: levels, knots, centres and scales.

    The samples of a batch share their levels, and each has its own knots, centres and scales.
    """

    text: str
    columns: tuple[FittedColumn, ...]
    specs: tuple[Any, ...] = ()  # formulaic's, one for each distinct design
    spec_of_sample: np.ndarray | None = None  # if there are several
    centres_splines: bool = False

    @classmethod
    def learn(cls, text: str, table: Covariates, teaches: np.ndarray) -> tuple["LearnedFormula", Any]:
        """From the rows that are marked. Also gives the table's matrix, or None if that was not needed."""
        parsed = read_formula(text)
        formula = cls(text, tuple(FittedColumn.of(table, name, parsed) for name in parsed.variables))
        frame = formula._frame(table, teaches.size)
        with _faults_restated(text):
            require_modest_size(text, parsed, frame, formula._context)
            matrix = formula._first_matrix(frame)
            if "cr" in parsed.calls and _is_singular(np.asarray(matrix, float)):
                # Its columns add up to 1, as does an intercept. Centred, it has `df` others, like R's ns.
                formula = replace(formula, centres_splines=True)
                matrix = formula._first_matrix(frame)
            formula = replace(formula, specs=(matrix.model_spec,))
            if formula.is_stateful and not (teaches.ndim == 1 and teaches.all()):
                return formula._for_each_sample(frame, np.atleast_2d(teaches)), None
        return formula, formula._checked(np.asarray(matrix, float), table, teaches.shape)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(re.sub(f"^{OFFSET}(?=\\()", "offset", name) for name in self.specs[0].column_names)

    @property
    def offsets(self) -> list[str]:
        """The columns whose coefficient is 1."""
        return [name for name, own in zip(self.names, self.specs[0].column_names) if name != own]

    @property
    def is_stateful(self) -> bool:
        """Whether a row's columns depend on the other rows of the first data."""
        return bool(self.specs[0].transform_state)

    @property
    def _context(self) -> dict[str, Any]:
        context = {name: getattr(np, name) for name in MATHEMATICS} | {OFFSET: _offset}
        if self.centres_splines:
            context["cr"] = _centred_natural_spline()
        return context

    def _frame(self, table: Covariates, size: int) -> Any:
        import pandas as pd

        columns = {column.name: column.read(table) for column in self.columns}
        return pd.DataFrame(columns, pd.RangeIndex(size), copy=False)

    def _first_matrix(self, frame: Any) -> Any:
        terms = read_formula(self.text).terms
        return terms.get_model_matrix(frame, context=self._context, output="pandas", na_action="ignore")

    def _for_each_sample(self, frame: Any, teaches: np.ndarray) -> "LearnedFormula":
        """Samples with the same covariates, in whatever order, need to teach it only once."""
        import pandas as pd

        hashes = pd.util.hash_pandas_object(frame, index=False).to_numpy().reshape(teaches.shape)
        specs, places, spec_of_sample = list[Any](), dict[bytes, int](), []
        for sample, marked in enumerate(teaches):
            design = np.sort(hashes[sample, marked]).tobytes()
            if design not in places:
                places[design] = len(specs)
                rows = frame.iloc[sample * len(marked) + np.flatnonzero(marked)].reset_index(drop=True)
                unlearned = self.specs[0].update(transform_state={})
                specs.append(unlearned.get_model_matrix(rows, context=self._context).model_spec)
            spec_of_sample.append(places[design])
        return replace(
            self, specs=tuple(specs), spec_of_sample=np.array(spec_of_sample) if specs[1:] else None
        )

    def _values(self, spec: Any, frame: Any) -> np.ndarray:
        with _faults_restated(self.text):
            return np.asarray(spec.get_model_matrix(frame, context=self._context), float)

    def _checked(self, values: np.ndarray, table: Covariates, shape: tuple[int, ...]) -> np.ndarray:
        finite = np.isfinite(values)
        if not finite.all():
            name = self.names[int(np.argmin(finite.all(0)))]
            raise row_fault(table, ~finite.all(1).reshape(shape), f"{name} is not a finite number.")
        return values.reshape(*shape, -1)

    def matrix(self, table: Covariates, shape: tuple[int, ...]) -> np.ndarray:
        """With shape (*shape, columns)."""
        frame = self._frame(table, int(np.prod(shape)))
        require_room_for_design(len(frame), len(self.names))
        if self.spec_of_sample is None:
            return self._checked(self._values(self.specs[0], frame), table, shape)
        if SAMPLE not in table:
            raise DataError(
                f"In {self.text!r}, each sample of the batch has its own knots, centres or scales: use the "
                "model of one sample's own fit."
            )
        owners = self.spec_of_sample[np.asarray(table[SAMPLE], int).ravel()]
        values = np.empty((len(frame), len(self.names)))
        for owner, rows in frame.groupby(owners).indices.items():
            values[rows] = self._values(self.specs[owner], frame.iloc[rows].reset_index(drop=True))
        return self._checked(values, table, shape)


def require_independent(root: np.ndarray, names: Sequence[str]) -> None:
    """`root` is the triangular factor of the columns."""
    sizes = np.linalg.norm(root, axis=0)
    for j in np.flatnonzero(abs(np.diagonal(root)) <= _COLLINEAR * sizes).tolist():
        parts = abs(np.linalg.solve(root[:j, :j], root[:j, j])) * sizes[:j] > 1e-6 * sizes[j]
        others = " and ".join(name for name, has_part in zip(names, parts) if has_part)
        relation = f"is collinear with {others}" if others else "is zero in every row"
        raise DataError(
            f"The column {names[j]} {relation}, so its coefficient cannot be estimated: leave a term out."
        )
