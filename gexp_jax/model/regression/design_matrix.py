"""Design matrices from formulas. The library formulaic builds them, as `model.matrix` does in R."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gexp_jax.data.covariates import SAMPLE, Covariates
from gexp_jax.data.levels import shown_level
from gexp_jax.errors import DataError, GexpError
from gexp_jax.model.covariate_columns import row_fault
from gexp_jax.model.regression.computed_parts import MATHEMATICS
from gexp_jax.model.regression.design_size import require_modest_size, require_room_for_design
from gexp_jax.model.regression.fitted_columns import FittedColumn
from gexp_jax.model.regression.formula_text import OFFSET, read_formula

_COLLINEAR = 1e-11
"""A column is collinear with others if less than this share of its length lies outside their span."""
_NOTABLE_SHARE = 1e-6
"""A message names the columns that make up at least this share of a collinear one."""


def _offset(values: Any) -> np.ndarray:
    if getattr(getattr(values, "dtype", None), "kind", "O") not in "biuf" or np.ndim(values) != 1:
        raise ValueError("an offset must be one column of numbers.")
    return np.asarray(values, float)


def _factor_of_known_levels(data: Any, *arguments: Any, **options: Any) -> Any:
    """formulaic's `C`, but with an error for a level that it does not know, which it would code as zeros."""
    import pandas as pd
    from formulaic import FactorValues
    from formulaic.transforms import C

    factor = C(data, *arguments, **options)
    encode = factor.__formulaic_metadata__.encoder

    def checked_encode(values: Any, *, encoder_state: dict[str, Any], **others: Any) -> Any:
        known = options.get("levels")
        if known is None:
            known = encoder_state.get("categories")
        if known is not None:
            unknown = set(pd.unique(pd.Series(getattr(values, "__wrapped__", values)))).difference(known)
            if unknown:
                levels = ", ".join(sorted(map(shown_level, unknown)))
                raise ValueError(f"the level {levels} was not among the data that the model was made for.")
        return encode(values, encoder_state=encoder_state, **others)

    return FactorValues(factor, encoder=checked_encode)


@functools.cache
def _centred_natural_spline() -> Any:
    from formulaic.transforms.cubic_spline import cubic_spline
    from formulaic.utils.stateful_transforms import stateful_transform

    return stateful_transform(functools.partial(cubic_spline, constraints="center"))


@contextlib.contextmanager
def _faults_restated(text: str) -> Iterator[None]:
    """Turns whatever goes wrong while a formula is evaluated into one sentence that names the formula."""
    from formulaic.errors import FormulaicError

    try:
        with np.errstate(all="ignore"):
            yield
    except GexpError:
        raise
    except (FormulaicError, TypeError, ValueError, ArithmeticError) as error:
        cause = str(error).partition("\n")[0].replace(OFFSET, "offset")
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
    columns: tuple[FittedColumn, ...]  # the covariates that it reads
    specs: tuple[Any, ...] = ()  # formulaic's `ModelSpec` for each distinct design
    spec_of_sample: np.ndarray | None = None  # if there are several, the position of each sample's
    centres_splines: bool = False  # whether `cr` leaves out the constant

    @classmethod
    def learn(
        cls, text: str, table: Covariates, teaches: np.ndarray
    ) -> tuple["LearnedFormula", np.ndarray | None]:
        """Learns from the rows that `teaches` marks.

        If the design matrix of the whole table is found on the way, it is returned too.
        """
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
            is_one_whole_sample = teaches.ndim == 1 and teaches.all()
            if formula.is_stateful and not is_one_whole_sample:
                return formula._for_each_sample(frame, np.atleast_2d(teaches)), None
        return formula, formula._checked(np.asarray(matrix, float), table, teaches.shape)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the design matrix's columns."""
        return tuple(re.sub(f"^{OFFSET}(?=\\()", "offset", name) for name in self.specs[0].column_names)

    @property
    def offsets(self) -> list[str]:
        """The columns whose coefficient is 1."""
        pairs = zip(self.names, self.specs[0].column_names)
        return [name for name, internal in pairs if internal.startswith(f"{OFFSET}(")]

    @property
    def is_stateful(self) -> bool:
        """Whether a row's columns depend on the other rows of the first data."""
        return bool(self.specs[0].transform_state)

    @property
    def _context(self) -> dict[str, Callable[..., Any]]:
        """The functions that a formula may call, beside formulaic's own or in their place."""
        context = {name: getattr(np, name) for name in MATHEMATICS}
        context[OFFSET] = _offset
        context["C"] = _factor_of_known_levels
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
        """Learns from each sample separately. Those with the same covariates, in any order, share a spec."""
        import pandas as pd

        hashes = pd.util.hash_pandas_object(frame, index=False).to_numpy().reshape(teaches.shape)
        specs: list[Any] = []
        spec_of_design: dict[bytes, int] = {}
        spec_of_sample = []
        for sample, marked in enumerate(teaches):
            design = np.sort(hashes[sample, marked]).tobytes()
            if design not in spec_of_design:
                spec_of_design[design] = len(specs)
                rows = frame.iloc[sample * len(marked) + np.flatnonzero(marked)].reset_index(drop=True)
                unlearned = self.specs[0].update(transform_state={})
                specs.append(unlearned.get_model_matrix(rows, context=self._context).model_spec)
            spec_of_sample.append(spec_of_design[design])
        if len(specs) == 1:
            return replace(self, specs=tuple(specs))
        return replace(self, specs=tuple(specs), spec_of_sample=np.array(spec_of_sample))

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
        """The design matrix of a table whose columns have this shape. It has shape (*shape, columns)."""
        frame = self._frame(table, int(np.prod(shape)))
        require_room_for_design(len(frame), len(self.names))
        if self.spec_of_sample is None:
            return self._checked(self._values(self.specs[0], frame), table, shape)
        if SAMPLE not in table:
            raise DataError(
                f"In {self.text!r}, each sample of the batch has its own knots, centres or scales: use the "
                "model of one sample's own fit."
            )
        spec_of_row = self.spec_of_sample[np.asarray(table[SAMPLE], int).ravel()]
        values = np.empty((len(frame), len(self.names)))
        for spec, rows in frame.groupby(spec_of_row).indices.items():
            values[rows] = self._values(self.specs[spec], frame.iloc[rows].reset_index(drop=True))
        return self._checked(values, table, shape)


def require_independent(root: np.ndarray, names: Sequence[str]) -> None:
    """Refuses the first column that is collinear with earlier ones. `root` is the R of the columns' QR."""
    sizes = np.linalg.norm(root, axis=0)
    is_collinear = abs(np.diagonal(root)) <= _COLLINEAR * sizes
    if not is_collinear.any():
        return
    j = int(np.argmax(is_collinear))
    parts = abs(np.linalg.solve(root[:j, :j], root[:j, j])) * sizes[:j]
    others = [name for name, part in zip(names, parts) if part > _NOTABLE_SHARE * sizes[j]]
    relation = "is zero in every row"
    if others:
        relation = f"is collinear with {' and '.join(others)}"
    raise DataError(
        f"The column {names[j]} {relation}, so its coefficient cannot be estimated: leave a term out."
    )
