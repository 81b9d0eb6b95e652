"""A scalar JAX function as a SymPy expression."""

import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import jax
import numpy as np
import sympy

from gexp_jax.errors import SpecificationError
from gexp_jax.formulas.symbolic.atoms import Atoms, Expr
from gexp_jax.numerics.adapter.traces import plain_type
from gexp_jax.numerics.compiler.graph import Graph, GraphNode
from gexp_jax.numerics.marks import MARK
from gexp_jax.numerics.special import NEGLIGIBLE_LOG

_REMEDY = "`verify` can still check formulas for this family."
_SAME = ("convert_element_type", "copy", "copy_p", "real", "reduce_precision")
_IN_SYMPY = ("sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "erf", "erfc", "digamma", "polygamma")
_SAME_VALUE = 1e-7  # a relative difference between the two sides of a branch
_MOST_PROBES = 0.6  # at the others, one side of a branch may have lost the digits that the branch is for
_ORDERINGS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
# Equality, infinity and NaN happen at single points only.
_ALMOST_EVERYWHERE = {"eq": False, "ne": True, "is_finite": True}


class Phi(sympy.Function):
    """The standard normal distribution function."""

    is_positive = True

    def fdiff(self, argindex: int = 1) -> Expr:
        return phi(self.args[0])


class phi(sympy.Function):
    """Its density."""

    def fdiff(self, argindex: int = 1) -> Expr:
        return -self.args[0] * self


def _rules(atoms: Atoms) -> dict[str, Callable[..., Expr]]:
    """The symbolic forms, by the name of a primitive or of a function with its own derivative rule."""
    exp, log = atoms.exp, atoms.log

    def inverse(x: Expr) -> Expr:
        return atoms.power(x, sympy.S.NegativeOne)

    def reversed_hazard(z: Expr) -> Expr:
        return exp(z) * exp(-exp(z)) * inverse(1 - exp(-exp(z)))

    rules: dict[str, Callable[..., Expr]] = {
        name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")
    }
    rules |= {name: getattr(sympy, name) for name in _IN_SYMPY}
    return rules | {
        "div": lambda x, y: x * inverse(y),
        "pow": atoms.power,
        "square": lambda x: x**2,
        "sqrt": lambda x: atoms.power(x, sympy.S.Half),
        "rsqrt": lambda x: atoms.power(x, -sympy.S.Half),
        "cbrt": lambda x: atoms.power(x, sympy.Rational(1, 3)),
        "exp": exp,
        "lgamma": sympy.loggamma,
        "logistic": lambda x: inverse(1 + exp(-x)),
        "logaddexp": lambda x, y: log(exp(x) + exp(y)),
        "log_ndtr": lambda z: sympy.log(Phi(atoms.named("score", z, positive=False))),
        "gexp_log": log,
        "gexp_log1p": lambda x: log(1 + x),
        "gexp_expm1": lambda x: exp(x) - 1,
        "gexp_reciprocal": inverse,
        "gexp_inverse_expm1": lambda x: exp(-x) * inverse(1 - exp(-x)),
        "gexp_log1mexp": lambda x: log(1 - exp(-x)),
        "gexp_log1mexp_exp": lambda z: log(1 - exp(-exp(z))),
        "gexp_log_exprel": lambda z: log((exp(z) - 1) * inverse(z)),
        "gexp_exprel": lambda z: (exp(z) - 1) * inverse(z),
        "gexp_softplus": lambda z: log(1 + exp(z)),
        "gexp_logistic": lambda z: inverse(1 + exp(-z)),
        "gexp_bounded_exp": exp,
        "gexp_gumbel_reversed_hazard": reversed_hazard,
        "gexp_gumbel_complement": lambda z: 1 - reversed_hazard(z),
    }


def _number(value: Any) -> Expr:
    if isinstance(value, np.bool_):
        return bool(value)
    if not np.isfinite(value):
        return sympy.sympify(float(value))
    ratio = Fraction(float(value)).limit_denominator(10_000)
    if float(ratio) == value:
        return sympy.Rational(ratio)
    return sympy.Float(repr(float(value)))


class _Reading:
    """One pass over a graph, which takes one side of every branch. `choices` records and dictates them."""

    def __init__(
        self, atoms: Atoms, role: str, choices: dict[GraphNode, bool], inner: dict[GraphNode, Graph]
    ) -> None:
        self.atoms, self.role, self.choices = atoms, role, choices
        self.inner = inner  # the graphs of the functions that are called, which all passes share
        self.rules = _rules(atoms)
        self.values: dict[GraphNode, Expr] = {}

    def of(self, graph: Graph, arguments: Sequence[Expr], output: int = 0) -> Expr:
        self.values.update(zip(graph.inputs, arguments))
        return self(graph.outputs[output])

    def __call__(self, node: GraphNode) -> Expr:
        if node not in self.values:
            if node.array_type.shape:
                raise SpecificationError(
                    f"The {self.role} works on arrays, as a quadrature or a series does, so it has no "
                    f"symbolic form: give a closed form with .with_functions(). {_REMEDY}"
                )
            if node.operation is None:
                self.values[node] = _number(node.value)
            else:
                self.values[node] = self._apply(node)
        return self.values[node]

    def _is_positive(self, node: GraphNode, difference: Expr) -> bool:
        if difference.is_extended_positive is not None:
            return bool(difference.is_extended_positive)
        if node not in self.choices:
            self.choices[node] = bool(np.mean(self.atoms.values(difference) > 0) > 0.5)
        return self.choices[node]

    def _larger_and_smaller(self, node: GraphNode, first: Expr, second: Expr) -> tuple[Expr, Expr]:
        if self._is_positive(node, first - second):
            return first, second
        return second, first

    def _apply(self, node: GraphNode) -> Expr:
        name, operands = node.name, node.operands
        if name == "select_n" and len(operands) == 3:
            condition, if_false, if_true = operands
            if self(condition):
                return self(if_true)
            return self(if_false)
        if name == MARK:
            return self(operands[0])
        if name in _ALMOST_EVERYWHERE:
            return _ALMOST_EVERYWHERE[name]
        if name == "lt" and operands[1].equals(NEGLIGIBLE_LOG):  # the package's guard of a remote tail
            return False
        args = [self(operand) for operand in operands]
        if name in _ORDERINGS:
            return self._is_positive(node, _ORDERINGS[name] * (args[0] - args[1]))
        if name == "max":
            return self._larger_and_smaller(node, *args)[0]
        if name == "min":
            return self._larger_and_smaller(node, *args)[1]
        if name == "abs":
            return self._larger_and_smaller(node, args[0], -args[0])[0]
        if name in ("and", "or", "not"):
            return {"and": all(args), "or": any(args), "not": not args[0]}[name]
        if name in _SAME and not np.issubdtype(node.array_type.dtype, np.integer):
            if isinstance(args[0], bool) and node.array_type.dtype != bool:
                return sympy.Integer(args[0])
            return args[0]
        if name == "integer_pow":
            return self.atoms.power(args[0], sympy.Integer(node.params["y"]))
        if node.operation is not None and name == "custom_jvp_call":
            inner = node.operation.called
            name = inner.name
            if name not in ("logaddexp", "log_ndtr"):
                if node not in self.inner:
                    self.inner[node] = Graph(inner, list(map(plain_type, inner.input_types)))
                return self.of(self.inner[node], args, node.index)
        if name not in self.rules:
            raise SpecificationError(
                f"The {self.role} uses the JAX primitive {name!r}, which has no symbolic form here: write it "
                f"with exp, log, powers, gammaln or erf if you can. {_REMEDY}"
            )
        return self.rules[name](*args)


def trace(function: Callable[..., Any], symbols: Sequence[Expr], atoms: Atoms, role: str) -> Expr:
    """`function(*symbols)`. A branch is allowed if both of its sides are the same function."""
    graph = Graph(
        lambda *args: [function(*args)], [jax.ShapeDtypeStruct((), np.float64)] * len(symbols), guards=False
    )
    choices: dict[GraphNode, bool] = {}
    inner: dict[GraphNode, Graph] = {}
    best = _Reading(atoms, role, choices, inner).of(graph, symbols)
    expected = atoms.values(best)
    for branch in list(choices):
        flipped = {**choices, branch: not choices[branch]}
        other = _Reading(atoms, role, flipped, inner).of(graph, symbols)
        if np.mean(np.isclose(atoms.values(other), expected, rtol=_SAME_VALUE, atol=0)) < _MOST_PROBES:
            raise SpecificationError(
                f"The {role} is piecewise (it has a where, max, min or abs whose sides differ), so no single "
                f"formula describes it: derive each piece as a family of its own. {_REMEDY}"
            )
        if sympy.count_ops(other) < sympy.count_ops(best):
            best, choices = other, flipped
    return atoms.merged(best)
