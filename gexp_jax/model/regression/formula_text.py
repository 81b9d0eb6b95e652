"""The text of a regression formula, checked before any of it is expanded or run."""

import ast
import functools
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from gexp_jax.errors import SpecificationError
from gexp_jax.language.parser import LONGEST

MATHEMATICS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "minimum", "maximum")
_CONTRASTS = ("Treatment", "Sum", "Helmert")
_STATEFUL = ("center", "scale", "poly", "bs", "cr")
FUNCTIONS = ("I", "C", *_CONTRASTS, *_STATEFUL, *MATHEMATICS, "offset")

OFFSET = "_offset"
"""What `offset` is called while a formula runs, since the data may have a column of that name."""

MOST_COEFFICIENTS = 1000  # of one formula; a fit's time grows as their cube
_MOST_PRODUCTS = 20_000  # of terms, while `*`, `:` and `**` are expanded; each takes some 50 microseconds
_HIGHEST_DEGREE = 30  # beyond it a polynomial has no digits left
_DEEPEST = 100  # levels of a term's own arithmetic

_PLAIN = (ast.Expression, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple, ast.keyword)
_OPERATIONS = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.unaryop, ast.cmpop)
_ARITHMETIC: dict[type, Callable[[float, float], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Mod: operator.mod,
    ast.BitAnd: min,  # only the size matters
    ast.BitOr: operator.add,
}
_POSITIONAL = {"bs": ("df", "knots", "degree"), "cr": ("df", "knots"), "poly": ("degree",)}


class ParsedFormula(NamedTuple):
    """`terms` is formulaic's form of it. The rest tells what it reads, and how wide its parts are."""

    terms: Any
    variables: tuple[str, ...]
    factors: tuple[str, ...]  # the columns that go into C(...)
    whole_factors: tuple[str, ...]  # those of them that go in unchanged
    widths: Mapping[str, int]  # the fewest columns of each computed part, by its text
    calls: frozenset[str]


def _refusal(formula: str, problem: str) -> SpecificationError:
    shown = formula if len(formula) <= 200 else formula[:200] + "..."
    return SpecificationError(f"The formula {shown!r} {problem}")


def _constant(node: ast.AST) -> float | None:
    """The value of arithmetic on plain numbers. Floats overflow where Python's integers would fill memory."""
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        return float(node.value)
    if isinstance(node, ast.Compare):
        return None if any(isinstance(part, ast.Name) for part in ast.walk(node)) else 1.0
    if isinstance(node, ast.UnaryOp):
        value = _constant(node.operand)
        return -value if value and isinstance(node.op, ast.USub) else value
    if not isinstance(node, ast.BinOp):
        return None
    left, right = _constant(node.left), _constant(node.right)
    if left is None or right is None:
        return None
    result = complex(_ARITHMETIC[type(node.op)](left, right)).real
    if abs(result) == float("inf"):
        raise OverflowError
    return result


def _depth(tree: ast.AST) -> int:
    depth, level = 0, [tree]
    while level:
        depth, level = depth + 1, [child for node in level for child in ast.iter_child_nodes(node)]
    return depth


def _name_called(call: ast.Call) -> str:
    return getattr(call.func, "id", "")


def _is_sequence(node: ast.AST) -> bool:
    if isinstance(node, ast.Constant):
        return isinstance(node.value, str | bytes)
    if isinstance(node, ast.Call) and _name_called(node) in ("I", "C"):
        return any(map(_is_sequence, node.args[:1]))
    return isinstance(node, ast.List | ast.Tuple)


class _ComputedPart:
    """A piece of Python within a formula, such as `log(dose)`."""

    def __init__(self, expression: str, formula: str) -> None:
        self._formula = formula
        quoted = dict.fromkeys(re.findall(r"`([^`]*)`", expression))
        self._quoted = {f"_quoted_{index}": name for index, name in enumerate(quoted)}
        for alias, name in self._quoted.items():
            expression = expression.replace(f"`{name}`", alias)
        self.tree = ast.parse(re.sub(r"\bnp\.(?=\w+\()", "", expression), mode="eval")
        self.calls = [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]
        self._check_syntax()
        self._check_arithmetic()
        self._check_calls()

    def _check_syntax(self) -> None:
        if _depth(self.tree) > _DEEPEST:
            raise _refusal(
                self._formula, f"has a term nested over {_DEEPEST} levels deep: add a column for it."
            )
        for node in ast.walk(self.tree):
            if isinstance(node, (*_PLAIN, *_OPERATIONS, *_ARITHMETIC)):
                continue
            if isinstance(node, ast.Call) and _name_called(node) in FUNCTIONS:
                continue
            what = ast.unparse(node) or type(node).__name__
            if isinstance(node, ast.BitXor):
                what = "^, which is no power here: write **"
            raise _refusal(self._formula, f"may not use {what}. It may call {', '.join(FUNCTIONS)}.")

    def _check_arithmetic(self) -> None:
        for node in ast.walk(self.tree):
            if not isinstance(node, ast.BinOp):
                continue
            if _is_sequence(node.left) or _is_sequence(node.right):
                raise _refusal(self._formula, f"may not use {ast.unparse(node)}: arithmetic is for numbers.")
            try:
                _constant(node)
            except ArithmeticError:
                raise _refusal(self._formula, f"may not use {ast.unparse(node)}: it is not finite.") from None

    def _check_calls(self) -> None:
        if any(_name_called(call) == "offset" and call is not self.tree.body for call in self.calls):
            raise _refusal(self._formula, "has offset() within a term: add it as a term of its own.")
        # formulaic would remember what only one of two equal calls has learned.
        learning = [ast.unparse(call) for call in self.calls if _name_called(call) in _STATEFUL]
        for text in learning:
            if learning.count(text) > 1:
                raise _refusal(self._formula, f"calls {text} twice in one term: write a power with **.")

    @property
    def is_offset(self) -> bool:
        return any(_name_called(call) == "offset" for call in self.calls)

    def variables(self, root: ast.AST) -> list[str]:
        functions = [call.func for call in self.calls]
        names = [node for node in ast.walk(root) if isinstance(node, ast.Name) and node not in functions]
        return [self._quoted.get(node.id, node.id) for node in names if node.id not in _CONTRASTS]

    @property
    def made_factors(self) -> list[ast.expr]:
        return [call.args[0] for call in self.calls if _name_called(call) == "C" and call.args]

    def _setting(self, call: ast.Call, name: str) -> int:
        """A spline's or polynomial's `df` or `degree`, or its number of `knots`; 0 if it is not given."""
        given: dict[str | None, ast.expr] = dict(zip(_POSITIONAL[_name_called(call)], call.args[1:]))
        node = (given | {keyword.arg: keyword.value for keyword in call.keywords}).get(name)
        if node is None or ast.unparse(node) == "None":
            return 0
        if name == "knots" and not self.variables(node):
            return sum(isinstance(part, ast.Constant) for part in ast.walk(node))
        value = _constant(node)
        if value is None:
            raise _refusal(self._formula, f"must give {name} in plain numbers, not as {ast.unparse(node)}.")
        return int(abs(value))

    @property
    def width(self) -> int:
        width = 1
        for call in self.calls:
            if _name_called(call) in _POSITIONAL:
                df, knots, degree = (self._setting(call, name) for name in ("df", "knots", "degree"))
                if degree > _HIGHEST_DEGREE:
                    raise _refusal(
                        self._formula, f"has the degree {degree:,}: the limit is {_HIGHEST_DEGREE}."
                    )
                width *= max(df, knots + degree, 1)
        return width


def _nodes_from_below(root: Any) -> Iterator[Any]:
    """A long sum is a deep tree, so this does not recurse."""
    order = [root]
    for node in order:
        order.extend(getattr(node, "args", ()))
    return reversed(order)


def _require_few_terms(text: str) -> None:
    """Counts the products that formulaic would form, without forming them."""
    from formulaic.parser import DefaultFormulaParser

    counts: dict[int, int] = {}
    for node in _nodes_from_below(DefaultFormulaParser().get_ast(text)):
        parts = [counts[id(part)] for part in getattr(node, "args", ())]
        symbol = node.operator.symbol if parts else ""
        count = max(sum(parts), 1)
        if symbol == ":":
            count = parts[0] * parts[1]
        elif symbol == "*":
            count += parts[0] * parts[1]
        elif symbol in ("**", "^"):
            exponent = str(getattr(node.args[1], "token", ""))
            if not exponent.isdecimal() or not 0 < int(exponent) <= _HIGHEST_DEGREE:
                raise _refusal(text, f"needs a whole number from 1 to {_HIGHEST_DEGREE} after {symbol}.")
            count = parts[0] ** int(exponent)
        if count > _MOST_PRODUCTS:
            raise _refusal(
                text,
                f"expands to over {_MOST_PRODUCTS:,} terms, and the limit is {MOST_COEFFICIENTS:,} "
                "coefficients: keep only low orders of interaction, as in (a + b + c)**2.",
            )
        counts[id(node)] = count


def _with_offsets_renamed(terms: Any, parts: Mapping[str, _ComputedPart], text: str) -> Any:
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor, Term

    if re.search(r"-\s*offset\s*\(", text):
        raise _refusal(text, "subtracts an offset: put the sign inside, as in offset(-log(exposure)).")
    renamed = []
    for term in terms:
        offsets = [
            factor.expr for factor in term.factors if factor.expr in parts and parts[factor.expr].is_offset
        ]
        if offsets and len(term.factors) > 1:
            raise _refusal(text, "has offset() in an interaction: add it as a term of its own.")
        if offsets:
            term = Term([Factor(OFFSET + offsets[0].removeprefix("offset"), eval_method="python")])
        renamed.append(term)
    return SimpleFormula(renamed)


def _parsed(text: str) -> ParsedFormula:
    from formulaic import Formula, SimpleFormula

    _require_few_terms(text)
    terms = Formula(text)
    if not isinstance(terms, SimpleFormula) or not len(terms):
        raise _refusal(text, 'must be a right-hand side with a term, such as "age + C(arm)".')
    parts: dict[str, _ComputedPart] = {}
    variables: list[str] = []
    for factor in dict.fromkeys(factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "python":
            part = parts[factor.expr] = _ComputedPart(factor.expr, text)
            variables += part.variables(part.tree)
        elif factor.eval_method.value == "lookup":
            variables.append(factor.expr)
    in_factors = [
        (name, node) for p in parts.values() for node in p.made_factors for name in p.variables(node)
    ]
    return ParsedFormula(
        _with_offsets_renamed(terms, parts, text),
        tuple(dict.fromkeys(variables)),
        tuple(dict.fromkeys(name for name, _ in in_factors)),
        tuple(dict.fromkeys(name for name, node in in_factors if isinstance(node, ast.Name))),
        {expression: part.width for expression, part in parts.items()},
        frozenset(_name_called(call) for part in parts.values() for call in part.calls),
    )


@functools.lru_cache(maxsize=256)
def read_formula(text: str) -> ParsedFormula:
    from formulaic.errors import FormulaicError

    if len(text) > LONGEST:
        raise _refusal(text, f"has {len(text):,} characters, and the limit is {LONGEST:,}.")
    right_side = text.strip().removeprefix("~").strip()
    if not right_side:
        raise SpecificationError(
            'The formula is empty: give its terms, as in "age + C(arm)", or "1" for none. In a shell, put a '
            "formula that has backticks in single quotes."
        )
    try:
        return _parsed(right_side)
    except (FormulaicError, SyntaxError, RecursionError, MemoryError, OverflowError) as error:
        cause = str(error).partition("\n")[0]
        raise _refusal(text, f"cannot be read: {cause}") from None
