"""The pieces of Python within a regression formula, such as `log(dose)`, checked before any of them runs."""

import ast
import math
import operator
import re
from collections import Counter
from collections.abc import Callable
from typing import Any

from gexp_jax.errors import SpecificationError

MATHEMATICS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "minimum", "maximum")
_CONTRASTS = ("Treatment", "Sum", "Helmert")
_STATEFUL = ("center", "scale", "poly", "bs", "cr")
FUNCTIONS = ("I", "C", *_CONTRASTS, *_STATEFUL, *MATHEMATICS, "offset")


HIGHEST_DEGREE = 30
"""Beyond this degree a polynomial has no accurate digits left."""
_DEEPEST = 100
"""The most levels of nesting in one piece."""
_LONGEST_SHOWN = 200
"""A message quotes so many characters of a formula."""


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
"""The functions that give several columns, each with the settings that may follow its first argument."""


def formula_fault(formula: str, problem: str) -> SpecificationError:
    if len(formula) > _LONGEST_SHOWN:
        formula = formula[:_LONGEST_SHOWN] + "..."
    return SpecificationError(f"The formula {formula!r} {problem}")


def _constant(node: ast.AST) -> float | None:
    """The value of arithmetic on plain numbers, or None if the node holds anything else.

    It is found in floats, which overflow where Python's integers would fill the memory.
    """
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        return float(node.value)
    if isinstance(node, ast.Compare) and not any(isinstance(part, ast.Name) for part in ast.walk(node)):
        return 1.0  # the most that a comparison can give
    if isinstance(node, ast.UnaryOp):
        value = _constant(node.operand)
        if value is not None and isinstance(node.op, ast.USub):
            return -value
        return value
    if not isinstance(node, ast.BinOp):
        return None
    left, right = _constant(node.left), _constant(node.right)
    if left is None or right is None:
        return None
    result = complex(_ARITHMETIC[type(node.op)](left, right)).real
    if math.isinf(result):
        raise OverflowError
    return result


def _depth(tree: ast.AST) -> int:
    depth, level = 0, [tree]
    while level:
        depth += 1
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    return depth


def name_called(call: ast.Call) -> str:
    """The name of the function. It is empty if what is called is not a plain name."""
    return getattr(call.func, "id", "")


def _is_sequence(node: ast.AST) -> bool:
    """Whether it is text or a list, which `*` would repeat rather than multiply."""
    if isinstance(node, ast.Constant):
        return isinstance(node.value, str | bytes)
    if isinstance(node, ast.Call) and name_called(node) in ("I", "C"):
        return any(map(_is_sequence, node.args[:1]))
    return isinstance(node, ast.List | ast.Tuple)


def _is_allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return name_called(node) in FUNCTIONS
    return isinstance(node, (*_PLAIN, *_OPERATIONS, *_ARITHMETIC))


def _described(node: ast.AST) -> str:
    if isinstance(node, ast.BitXor):
        return "^, which is no power here: write **"
    if ast.unparse(node):
        return ast.unparse(node)
    return type(node).__name__  # an operator has no text of its own


class ComputedPart:
    """One such piece of a formula. Making it raises an error if it does what a formula may not."""

    def __init__(self, expression: str, formula: str) -> None:
        self._formula = formula
        # A name in backticks is no Python, so it is given an alias.
        quoted = dict.fromkeys(re.findall(r"`([^`]*)`", expression))
        self._quoted = {f"_quoted_{index}": name for index, name in enumerate(quoted)}
        for alias, name in self._quoted.items():
            expression = expression.replace(f"`{name}`", alias)
        self.tree = ast.parse(re.sub(r"\bnp\.(?=\w+\()", "", expression), mode="eval")
        self.calls = [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]
        self._check_syntax()
        self._check_arithmetic()
        self._check_calls()

    def _fault(self, problem: str) -> SpecificationError:
        return formula_fault(self._formula, problem)

    def _calls_of(self, *names: str) -> list[ast.Call]:
        return [call for call in self.calls if name_called(call) in names]

    def _check_syntax(self) -> None:
        if _depth(self.tree) > _DEEPEST:
            raise self._fault(f"has a term nested over {_DEEPEST} levels deep: add a column for it.")
        for node in ast.walk(self.tree):
            if not _is_allowed(node):
                raise self._fault(f"may not use {_described(node)}. It may call {', '.join(FUNCTIONS)}.")

    def _check_arithmetic(self) -> None:
        for node in ast.walk(self.tree):
            if not isinstance(node, ast.BinOp):
                continue
            if _is_sequence(node.left) or _is_sequence(node.right):
                raise self._fault(f"may not use {ast.unparse(node)}: arithmetic is for numbers.")
            try:
                _constant(node)
            except ArithmeticError:
                raise self._fault(f"may not use {ast.unparse(node)}: it is not finite.") from None

    def _check_calls(self) -> None:
        if any(call is not self.tree.body for call in self._calls_of("offset")):
            raise self._fault("has offset() within a term: add it as a term of its own.")
        # formulaic would remember what only one of two equal calls has learned.
        for text, count in Counter(map(ast.unparse, self._calls_of(*_STATEFUL))).items():
            if count > 1:
                raise self._fault(f"calls {text} twice in one term: write a power with **.")

    @property
    def is_offset(self) -> bool:
        return bool(self._calls_of("offset"))

    def variables(self, root: ast.AST) -> list[str]:
        """The covariates that are read at or below a node."""
        functions = [call.func for call in self.calls]
        names = [node for node in ast.walk(root) if isinstance(node, ast.Name) and node not in functions]
        return [self._quoted.get(node.id, node.id) for node in names if node.id not in _CONTRASTS]

    @property
    def made_factors(self) -> list[ast.expr]:
        """The expressions that `C` makes into factors."""
        return [call.args[0] for call in self._calls_of("C") if call.args]

    def _setting(self, call: ast.Call, name: str) -> int:
        """A spline's or polynomial's `df` or `degree`, or its number of `knots`; 0 if it is not given."""
        given: dict[str | None, ast.expr] = dict(zip(_POSITIONAL[name_called(call)], call.args[1:]))
        given.update({keyword.arg: keyword.value for keyword in call.keywords})
        node = given.get(name)
        if node is None or ast.unparse(node) == "None":
            return 0
        if name == "knots" and not self.variables(node):
            return sum(isinstance(part, ast.Constant) for part in ast.walk(node))
        value = _constant(node)
        if value is None:
            raise self._fault(f"must give {name} in plain numbers, not as {ast.unparse(node)}.")
        return int(abs(value))

    @property
    def width(self) -> int:
        """The fewest columns that it can give."""
        width = 1
        for call in self._calls_of(*_POSITIONAL):
            df, knots, degree = (self._setting(call, name) for name in ("df", "knots", "degree"))
            if degree > HIGHEST_DEGREE:
                raise self._fault(f"has the degree {degree:,}: the limit is {HIGHEST_DEGREE}.")
            width *= max(df, knots + degree, 1)
        return width
