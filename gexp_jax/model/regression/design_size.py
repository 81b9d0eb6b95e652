"""The size of a design matrix, found before it is built."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gexp_jax.errors import SpecificationError
from gexp_jax.model.regression.formula_text import MOST_COEFFICIENTS, ParsedFormula
from gexp_jax.numerics.sizes import require_numbers

_COPIES = 6  # of the matrix: formulaic's, the centred one, the orthonormal one, and those on the device
_MOST_SINGLE_LEVELS = 100  # with a row each, as in a table of groups
_IDENTIFYING_SHARE = 0.9  # of the rows; a factor with more levels names them
_ON_IDENTIFIERS = "Leave out a column that identifies the units, and make one that measures them numeric."


def _level_count(factor: Any, formula: ParsedFormula, frame: Any, context: Mapping[str, Any]) -> int:
    """Of a part of a term; 0 if it is made of numbers."""
    import pandas as pd
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

    if factor.eval_method.value == "lookup":
        values = frame[factor.expr]
    elif factor.expr in formula.widths and ("C(" in factor.expr or factor.expr.startswith("I(")):
        values = stateful_eval(factor.expr, {**TRANSFORMS, **context, **dict(frame.items())}, {}, {}, None)
    else:
        return 0
    values = getattr(values, "__wrapped__", values)
    is_labels = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
    if not (is_labels or factor.expr.startswith("C(")):
        return 0
    listed = factor.expr.count(",")  # the levels may be written out
    return max(len(pd.unique(np.ravel(values))), listed, 2)


def _too_many(text: str, cause: str) -> SpecificationError:
    return SpecificationError(
        f"The formula {text[:200]!r} has over {MOST_COEFFICIENTS:,} coefficients, which is the limit: {cause}"
    )


def require_modest_size(text: str, formula: ParsedFormula, frame: Any, context: Mapping[str, Any]) -> None:
    """A term spans each subset of its factors, and a subset has the product of their levels less one."""
    for expression, width in formula.widths.items():
        if width > MOST_COEFFICIENTS:
            raise _too_many(text, f"{expression} alone has {width:,} columns.")
    parts = dict.fromkeys(factor for term in formula.terms for factor in term.factors)
    levels = {factor.expr: _level_count(factor, formula, frame, context) for factor in parts}
    for expression, count in levels.items():
        if count > MOST_COEFFICIENTS:
            raise _too_many(text, f"{expression} has {count:,} levels. {_ON_IDENTIFIERS}")
        if count > max(_MOST_SINGLE_LEVELS, _IDENTIFYING_SHARE * len(frame)):
            raise SpecificationError(
                f"In the formula {text[:200]!r}, {expression} has {count:,} levels for {len(frame):,} rows, "
                f"so it would fit each unit by itself. {_ON_IDENTIFIERS}"
            )
    spanned: dict[frozenset[str], int] = {}
    for term in formula.terms:
        names = [factor.expr for factor in term.factors if factor.eval_method.value != "literal"]
        factors, numeric = [n for n in names if levels[n]], [n for n in names if not levels[n]]
        width = math.prod(formula.widths.get(name, 1) for name in numeric)
        if width * math.prod(levels[name] for name in factors) > MOST_COEFFICIENTS:
            raise _too_many(text, f"the term {term} alone has more.")
        for size in range(len(factors) + 1):
            for subset in itertools.combinations(factors, size):
                spanned[frozenset([*numeric, *subset])] = width * math.prod(levels[n] - 1 for n in subset)
        if sum(spanned.values()) > MOST_COEFFICIENTS:
            raise _too_many(text, "leave out some terms or interactions.")
    require_room_for_design(len(frame), sum(spanned.values()))


def require_room_for_design(rows: int, columns: int) -> None:
    what = f"A design matrix of {rows:,} rows and {columns:,} columns"
    require_numbers(rows * columns, _COPIES, what, "use fewer terms, or join equal rows by a count")
