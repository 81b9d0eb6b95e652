"""Design matrices from formulas, by formulaic. A formula may call only the functions listed here."""

import ast
import functools
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from gexp_jax.data.covariates import Covariates, Factor, labels_of
from gexp_jax.data.reading.cell_values import is_number
from gexp_jax.errors import DataError, SpecificationError
from gexp_jax.model.selection import column_named, row_fault

_MATHEMATICS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "minimum", "maximum")
FUNCTIONS = ("I", "C", "Treatment", "Sum", "Helmert", "center", "scale", "poly", "bs", "cr", *_MATHEMATICS)

_PLAIN = (
    ast.Expression,
    ast.Name,
    ast.Load,
    ast.Constant,
    ast.BinOp,
    ast.UnaryOp,
    ast.Compare,
    ast.List,
    ast.Tuple,
    ast.keyword,
)
_OPERATORS = (
    ast.Add,
    ast.Sub,
    ast.Mult,
    ast.Div,
    ast.Pow,
    ast.Mod,
    ast.BitAnd,
    ast.BitOr,
    ast.unaryop,
    ast.cmpop,
)
_COLLINEAR = 1e-11


def _variables_in(expression: str, formula: str) -> tuple[list[str], list[str]]:
    """The columns that a piece of Python reads, and those of them that it makes into factors."""
    quoted = re.findall(r"`([^`]*)`", expression)
    for index, name in enumerate(quoted):
        expression = expression.replace(f"`{name}`", f"_quoted_{index}")
    tree = ast.parse(re.sub(r"\bnp\.(?=\w+\()", "", expression), mode="eval")
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    for node in ast.walk(tree):
        is_listed = isinstance(node, ast.Call) and getattr(node.func, "id", None) in FUNCTIONS
        is_tower = (
            isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow) and isinstance(node.right, ast.BinOp)
        )
        if (is_tower and not any(isinstance(n, ast.Name) for n in ast.walk(node))) or not (
            is_listed or isinstance(node, _PLAIN + _OPERATORS)
        ):
            what = (
                "^, which is no power here: write **" if isinstance(node, ast.BitXor) else ast.unparse(node)
            )
            raise SpecificationError(
                f"The formula {formula!r} may not use {what}. It may call {', '.join(FUNCTIONS)}."
            )
    called = {id(call.func) for call in calls}
    original = lambda name: quoted[int(name[8:])] if re.fullmatch(r"_quoted_\d+", name) else name
    names = lambda root: [
        original(n.id)
        for n in ast.walk(root)
        if isinstance(n, ast.Name) and id(n) not in called and n.id not in FUNCTIONS[2:5]
    ]
    return names(tree), [
        name
        for call in calls
        if getattr(call.func, "id", "") == "C" and call.args
        for name in names(call.args[0])
    ]


@functools.lru_cache(maxsize=256)
def read_formula(text: str) -> tuple[Any, tuple[str, ...], tuple[str, ...]]:
    """The checked formula, the columns that it reads, and those that it makes into factors."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        formula = Formula(text.strip().removeprefix("~"))
        if not isinstance(formula, SimpleFormula) or not len(formula):
            raise SpecificationError(
                f'The formula {text!r} must be a right-hand side with a term, such as "age + C(arm)".'
            )
        found = [
            _variables_in(factor.expr, text) if factor.eval_method.value == "python" else ([factor.expr], [])
            for term in formula
            for factor in term.factors
            if factor.eval_method.value != "literal"
        ]
    except (FormulaicError, SyntaxError, RecursionError) as error:
        raise SpecificationError(
            f"The formula {text!r} cannot be read: {str(error).splitlines()[0]}"
        ) from None
    variables, factors = (tuple(dict.fromkeys(name for pair in found for name in pair[k])) for k in (0, 1))
    return formula, variables, factors


def _series(table: Covariates, name: str, as_factor: bool, is_first: bool) -> Any:
    import pandas as pd

    column = column_named(table, name)
    if np.any(
        missing := np.asarray(column.codes) < 0 if isinstance(column, Factor) else ~np.isfinite(column)
    ):
        raise row_fault(table, missing, f"{name} is missing: give it, or leave the row out.")
    if not isinstance(column, Factor):
        return np.ravel(labels_of(column) if as_factor else column)
    numeric = np.array([isinstance(level, str) and is_number(level) for level in column.levels])[column.codes]
    if not as_factor and 0.5 < numeric.mean() < 1:
        raise row_fault(
            table,
            ~numeric,
            f"{name} is {labels_of(column)[~numeric][0]!r} among numbers: correct it, or write C({name}).",
        )
    series = pd.Categorical.from_codes(np.ravel(column.codes), list(column.levels))
    return series.remove_unused_categories() if is_first else series


def design_matrix(
    text: str, table: Covariates, shape: tuple[int, ...], spec: Any = None
) -> tuple[np.ndarray, Any]:
    """The matrix, with shape (*shape, columns), and what repeats its levels and knots on other data."""
    import pandas as pd
    from formulaic.errors import DataMismatchWarning, FormulaicError

    formula, variables, factors = read_formula(text)
    columns = {name: _series(table, name, name in factors, spec is None) for name in variables}
    frame = pd.DataFrame(columns, pd.RangeIndex(int(np.prod(shape))), copy=False)
    context = {name: getattr(np, name) for name in _MATHEMATICS if name not in variables}
    try:
        with warnings.catch_warnings(action="error", category=DataMismatchWarning), np.errstate(all="ignore"):
            options = {"output": "pandas", "na_action": "ignore"} if spec is None else {}
            matrix = (formula if spec is None else spec).get_model_matrix(frame, context=context, **options)
    except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
        cause = str(error).splitlines()[0]
        if levels := re.search(r"outside of the nominated levels.*?(\{.*\})", cause):
            cause = f"the level {levels[1][1:-1]} was not among the data that the model was made for."
        raise DataError(f"The formula {text!r} does not suit these covariates: {cause}") from None
    values = np.asarray(matrix, float).reshape(*shape, -1)
    if not (finite := np.isfinite(values)).all():
        name = matrix.model_spec.column_names[int(np.argmin(finite.reshape(-1, values.shape[-1]).all(0)))]
        raise row_fault(table, ~finite.all(-1), f"{name} is not a finite number.")
    return values, matrix.model_spec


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
