"""The text of a regression formula, checked before any of it is expanded or run."""

import ast
import functools
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from gexp_jax.errors import SpecificationError
from gexp_jax.language.parser import LONGEST
from gexp_jax.model.regression.computed_parts import HIGHEST_DEGREE, ComputedPart, formula_fault, name_called

OFFSET = "_offset"
"""What `offset` is called while a formula runs, since the data may have a column of that name."""


MOST_COEFFICIENTS = 1000
"""The limit for one formula. The time of a fit grows as the cube of their number."""
_MOST_PRODUCTS = 20_000
"""The most terms that `*`, `:` and `**` may form while they are expanded. Each takes some 50 microseconds."""


class ParsedFormula(NamedTuple):
    """A checked formula: what it reads, and how wide its parts are."""

    terms: Any  # formulaic's `SimpleFormula`
    variables: tuple[str, ...]  # the covariates that it reads
    factors: tuple[str, ...]  # those that go into C(...)
    whole_factors: tuple[str, ...]  # those that go into C(...) unchanged
    widths: Mapping[str, int]  # the fewest columns of each computed part, by its text
    calls: frozenset[str]  # the functions that it calls


def _nodes_from_below(root: Any) -> Iterator[Any]:
    """Each node of formulaic's tree after its operands. A long sum is too deep a tree for recursion."""
    order = [root]
    for node in order:
        order.extend(getattr(node, "args", ()))
    return reversed(order)


def _term_count(node: Any, of_operands: list[int], text: str) -> int:
    """How many terms a node expands to, before repeats are removed."""
    if not of_operands:
        return 1
    symbol = node.operator.symbol
    if symbol == ":":
        return of_operands[0] * of_operands[1]
    if symbol == "*":
        return sum(of_operands) + of_operands[0] * of_operands[1]
    if symbol not in ("**", "^"):
        return sum(of_operands)
    exponent = str(getattr(node.args[1], "token", ""))
    if not exponent.isdecimal() or not 0 < int(exponent) <= HIGHEST_DEGREE:
        raise formula_fault(text, f"needs a whole number from 1 to {HIGHEST_DEGREE} after {symbol}.")
    return of_operands[0] ** int(exponent)


def _require_few_terms(text: str) -> None:
    """Counts the products that formulaic would form, without forming them."""
    from formulaic.parser import DefaultFormulaParser

    counts: dict[int, int] = {}
    for node in _nodes_from_below(DefaultFormulaParser().get_ast(text)):
        of_operands = [counts[id(operand)] for operand in getattr(node, "args", ())]
        counts[id(node)] = _term_count(node, of_operands, text)
        if counts[id(node)] > _MOST_PRODUCTS:
            raise formula_fault(
                text,
                f"expands to over {_MOST_PRODUCTS:,} terms, and the limit is {MOST_COEFFICIENTS:,} "
                "coefficients: keep only low orders of interaction, as in (a + b + c)**2.",
            )


def _with_offsets_renamed(terms: Any, parts: Mapping[str, ComputedPart], text: str) -> Any:
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor, Term

    if re.search(r"-\s*offset\s*\(", text):
        raise formula_fault(text, "subtracts an offset: put the sign inside, as in offset(-log(exposure)).")
    offsets = {expression for expression, part in parts.items() if part.is_offset}
    renamed = []
    for term in terms:
        expressions = [factor.expr for factor in term.factors]
        if offsets.isdisjoint(expressions):
            renamed.append(term)
        elif len(expressions) == 1:
            renamed.append(
                Term([Factor(OFFSET + expressions[0].removeprefix("offset"), eval_method="python")])
            )
        else:
            raise formula_fault(text, "has offset() in an interaction: add it as a term of its own.")
    return SimpleFormula(renamed)


def _parsed(text: str) -> ParsedFormula:
    from formulaic import Formula, SimpleFormula

    _require_few_terms(text)
    terms = Formula(text)
    if not isinstance(terms, SimpleFormula) or not len(terms):
        raise formula_fault(text, 'must be a right-hand side with a term, such as "age + C(arm)".')
    parts: dict[str, ComputedPart] = {}
    variables: list[str] = []
    for factor in dict.fromkeys(factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "python":
            part = ComputedPart(factor.expr, text)
            parts[factor.expr] = part
            variables += part.variables(part.tree)
        elif factor.eval_method.value == "lookup":
            variables.append(factor.expr)

    factors, whole_factors = [], []
    for part in parts.values():
        for node in part.made_factors:
            factors += part.variables(node)
            if isinstance(node, ast.Name):
                whole_factors += part.variables(node)
    return ParsedFormula(
        terms=_with_offsets_renamed(terms, parts, text),
        variables=tuple(dict.fromkeys(variables)),
        factors=tuple(dict.fromkeys(factors)),
        whole_factors=tuple(dict.fromkeys(whole_factors)),
        widths={expression: part.width for expression, part in parts.items()},
        calls=frozenset(name_called(call) for part in parts.values() for call in part.calls),
    )


def right_side(text: str) -> str:
    """A formula without the `~` that may begin it."""
    return text.strip().removeprefix("~").strip()


@functools.lru_cache(maxsize=256)
def read_formula(text: str) -> ParsedFormula:
    from formulaic.errors import FormulaicError

    if len(text) > LONGEST:
        raise formula_fault(text, f"has {len(text):,} characters, and the limit is {LONGEST:,}.")
    if not right_side(text):
        raise SpecificationError(
            'The formula is empty: give its terms, as in "age + C(arm)", or "1" for none. In a shell, put a '
            "formula that has backticks in single quotes."
        )
    try:
        return _parsed(right_side(text))
    except (FormulaicError, SyntaxError, RecursionError, MemoryError, OverflowError) as error:
        cause = str(error).partition("\n")[0]
        raise formula_fault(text, f"cannot be read: {cause}") from None
