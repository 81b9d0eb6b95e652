"""A density from its CDF by the chain rule, as the product that a paper prints.

SymPy differentiates one layer at a time, and never sees inside it. So each layer keeps the form in which it
was typed, which simplifying the whole would destroy.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import sympy

from gexp_jax.formulas.symbolic.tracing import Phi, phi
from gexp_jax.language.arithmetic import ELEMENTARY, Arithmetic
from gexp_jax.language.evaluation import Evaluator
from gexp_jax.language.parser import parse
from gexp_jax.language.sympy_text import to_text
from gexp_jax.language.syntax import OPPOSITE, Node, joined, negated, symbol

_INNER = "inner_"
_LARGEST_TO_FACTOR = 60  # operations; beyond this SymPy may take minutes, and seldom gains


class _NoFormulaError(Exception):
    """A derivative that the language of formulas cannot write."""


def _special(name: str, slope: Callable[..., Any]) -> Any:
    """A function that has a known slope in its last argument only."""

    def fdiff(function: Any, position: int = 1) -> Any:
        if position != len(function.args):
            raise _NoFormulaError
        return slope(*function.args)

    return type(name, (sympy.Function,), {"fdiff": fdiff})


def _gamma_density(a: Any, z: Any) -> Any:
    return z ** (a - 1) * sympy.exp(-z) / sympy.gamma(a)


_QUANTILE: Any = _special("Phi_inverse", lambda p: 1 / phi(_QUANTILE(p)))
_FUNCTIONS = {
    **{name: getattr(sympy, name) for name in ELEMENTARY if hasattr(sympy, name)},
    **{
        name: getattr(sympy, name)
        for name in ("gamma", "digamma", "trigamma", "erf", "erfc", "beta", "polygamma")
    },
    "/": operator.truediv,
    "^": operator.pow,
    "abs": sympy.Abs,
    "log1p": lambda z: sympy.log(1 + z),
    "expm1": lambda z: sympy.exp(z) - 1,
    "gammaln": sympy.loggamma,
    "ndtr": Phi,
    "normal": phi,
    "ndtri": _QUANTILE,
    "gammainc": _special("gammainc", _gamma_density),
    "gammaincc": _special("gammaincc", lambda a, z: -_gamma_density(a, z)),
    "betainc": _special("betainc", lambda a, b, z: z ** (a - 1) * (1 - z) ** (b - 1) / sympy.beta(a, b)),
}
_CONSTANTS = {"e": sympy.E, "pi": sympy.pi, "euler": sympy.EulerGamma}


def _number(text: str) -> Any:
    if text in _CONSTANTS:
        return _CONSTANTS[text]
    return sympy.Rational(text)


def _has_time(node: Node) -> bool:
    return "x" in node.names()


def _inner_layer(node: Node) -> Node:
    """The largest part through which alone the formula depends on the time."""
    inner = node
    while inner.args:
        inner = next(filter(_has_time, inner.args))
        if not _has_time(node.with_part_named(inner, _INNER)):
            break
    return inner


def _forms(slope: Any) -> Iterator[Any]:
    yield sympy.factor_terms(slope)
    if sympy.count_ops(slope) <= _LARGEST_TO_FACTOR:
        above, below = sympy.together(sympy.powsimp(slope)).as_numer_denom()
        yield sympy.factor_terms(above) / below
        yield sympy.factor(sympy.expand(above)) / below


def _slope(layer: Node, parameters: list[str]) -> Node:
    names = {name: f"p{index}_" for index, name in enumerate(parameters)} | {_INNER: _INNER}
    symbols = {name: sympy.Symbol(plain, real=True) for name, plain in names.items()}
    slope = Evaluator(Arithmetic(_number, _FUNCTIONS), symbols)(layer).diff(symbols[_INNER])
    if slope.has(sympy.sign, sympy.Derivative):
        raise _NoFormulaError
    simplest = min(
        (sympy.powsimp(form, deep=True, combine="exp") for form in _forms(slope)), key=sympy.count_ops
    )
    tree = parse(to_text(simplest, "The density", ()), "The density", list(names.values()))
    return tree.substituted({plain: symbol(name) for name, plain in names.items()})


def _factors(node: Node, side: str = "*") -> Iterator[tuple[str, Node]]:
    """The factors, each with "*" or "/". A minus sign comes out as "-", with a node that is to be ignored."""
    if node.op == "mul":
        for sign, factor in node.parts("mul"):
            if sign == "*":
                yield from _factors(factor, side)
            else:
                yield from _factors(factor, OPPOSITE[side])
    elif node.op == "add" and node.text == "-":
        yield "-", node
        yield from _factors(node.args[0], side)
    elif node != Node("number", text="1"):
        yield side, node


def _without_cancelling(factors: list[tuple[str, Node]]) -> list[tuple[str, Node]]:
    left = list(factors)
    for _, factor in factors:
        if ("*", factor) in left and ("/", factor) in left:
            left.remove(("*", factor))
            left.remove(("/", factor))
    return left


def _printed_order(item: tuple[str, Node]) -> tuple[bool, bool, int, str]:
    """The numerator comes first. Within it come numbers, then parameters by name, and the time last."""
    sign, factor = item
    if factor.op == "number":
        return sign == "/", False, 0, ""
    if factor.op == "name":
        return sign == "/", _has_time(factor), 1, factor.text
    return sign == "/", _has_time(factor), 2, ""


def _product(slopes: list[Node]) -> Node:
    found = [factor for slope in slopes for factor in _factors(slope)]
    is_negative = sum(sign == "-" for sign, _ in found) % 2 == 1
    factors = _without_cancelling([(sign, factor) for sign, factor in found if sign != "-"])
    for index, (sign, factor) in enumerate(factors):
        if is_negative and factor.op == "add" and "-" in factor.text:  # b - a reads better than -(a - b)
            terms = [(OPPOSITE[old], term) for old, term in factor.parts("add")]
            factors[index] = sign, joined("add", sorted(terms, key=lambda term: term[0]))
            is_negative = False
    product = joined("mul", sorted(factors, key=_printed_order))
    if is_negative:
        return negated(product)
    return product


def density_formula(cdf: Node, parameters: list[str]) -> Node | None:
    """The derivative in x; None if it cannot be written, as that of a formula with abs cannot."""
    slopes: list[Node] = []
    while cdf != symbol("x"):
        inner = _inner_layer(cdf)
        try:
            slope = _slope(cdf.with_part_named(inner, _INNER), parameters)
        except _NoFormulaError:
            return None
        slopes.insert(0, slope.substituted({_INNER: inner}))
        cdf = inner
    return _product(slopes)
