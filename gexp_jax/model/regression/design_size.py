"""The size of a design matrix, found before it is built.

A *part* is what formulaic calls a factor: one of the things that `:` multiplies in a term.
"""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gexp_jax.errors import SpecificationError
from gexp_jax.model.regression.formula_text import MOST_COEFFICIENTS, ParsedFormula
from gexp_jax.numerics.sizes import require_numbers

_COPIES = 6
"""Copies of the matrix: formulaic's, the centred one, the orthonormal one, and those on the device."""
_MOST_SINGLE_LEVELS = 100
"""Up to so many levels may have a single row each, as in a table of groups."""
_IDENTIFYING_SHARE = 0.9
"""A factor with more levels than this share of the rows only names the rows."""

_ON_IDENTIFIERS = "Leave out a column that identifies the units, and make one that measures them numeric."


def _level_count(part: Any, formula: ParsedFormula, frame: Any, context: Mapping[str, Any]) -> int | None:
    """The number of levels of a part, or None if it is made of numbers."""
    import pandas as pd
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

    may_give_labels = "C(" in part.expr or part.expr.startswith("I(")
    if part.eval_method.value == "lookup":
        values = frame[part.expr]
    elif part.expr in formula.widths and may_give_labels:
        values = stateful_eval(part.expr, {**TRANSFORMS, **context, **dict(frame.items())}, {}, {}, None)
    else:
        return None
    values = getattr(values, "__wrapped__", values)
    is_labels = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
    if not (is_labels or part.expr.startswith("C(")):
        return None
    listed = part.expr.count(",")  # the levels may be written out
    return max(len(pd.unique(np.ravel(values))), listed, 2)


def _too_many(text: str, cause: str) -> SpecificationError:
    return SpecificationError(
        f"The formula {text[:200]!r} has over {MOST_COEFFICIENTS:,} coefficients, which is the limit: {cause}"
    )


def _require_few_levels(text: str, expression: str, levels: int, rows: int) -> None:
    if levels > MOST_COEFFICIENTS:
        raise _too_many(text, f"{expression} has {levels:,} levels. {_ON_IDENTIFIERS}")
    if levels > max(_MOST_SINGLE_LEVELS, _IDENTIFYING_SHARE * rows):
        raise SpecificationError(
            f"In the formula {text[:200]!r}, {expression} has {levels:,} levels for {rows:,} rows, "
            f"so it would fit each unit by itself. {_ON_IDENTIFIERS}"
        )


def _column_count(text: str, formula: ParsedFormula, levels: Mapping[str, int]) -> int:
    """A term spans each subset of its factors, and a subset has the product of their levels less one."""
    spanned: dict[frozenset[str], int] = {}
    for term in formula.terms:
        parts = [part.expr for part in term.factors if part.eval_method.value != "literal"]
        factors = [name for name in parts if name in levels]
        numeric = [name for name in parts if name not in levels]
        width = math.prod(formula.widths.get(name, 1) for name in numeric)
        if width * math.prod(levels[name] for name in factors) > MOST_COEFFICIENTS:
            raise _too_many(text, f"the term {term} alone has more.")
        for size in range(len(factors) + 1):
            for subset in itertools.combinations(factors, size):
                contrasts = math.prod(levels[name] - 1 for name in subset)
                spanned[frozenset([*numeric, *subset])] = width * contrasts
        if sum(spanned.values()) > MOST_COEFFICIENTS:
            raise _too_many(text, "leave out some terms or interactions.")
    return sum(spanned.values())


def require_modest_size(text: str, formula: ParsedFormula, frame: Any, context: Mapping[str, Any]) -> None:
    """Refuses a formula that would have too many columns for this DataFrame, or take too much memory."""
    for expression, width in formula.widths.items():
        if width > MOST_COEFFICIENTS:
            raise _too_many(text, f"{expression} alone has {width:,} columns.")
    levels = {}
    for part in dict.fromkeys(part for term in formula.terms for part in term.factors):
        count = _level_count(part, formula, frame, context)
        if count is not None:
            _require_few_levels(text, part.expr, count, len(frame))
            levels[part.expr] = count
    require_room_for_design(len(frame), _column_count(text, formula, levels))


def require_room_for_design(rows: int, columns: int) -> None:
    what = f"A design matrix of {rows:,} rows and {columns:,} columns"
    require_numbers(rows * columns, _COPIES, what, "use fewer terms, or join equal rows by a count")
