"""The value of a tree, in any arithmetic: JAX's, NumPy's, mpmath's or SymPy's.

When formulas are verified, a value has the shape (points, 1), or (points, rows) if there is one for each
observation.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gexp_jax.language.arithmetic import CONSTANTS, FUNCTIONS, REDUCTIONS, Arithmetic
from gexp_jax.language.syntax import Node

Value = Any
"""A number of the evaluator's arithmetic, or an array of them."""

_ONE = Node("number", text="1")


class Evaluator:
    """Evaluates trees of `symbols`. `mask` tells the rows that are observations from those that pad."""

    site: Node | None = None
    edit: Callable[[Value], Value]
    """To try out a change to a formula, the value of the node `site` is passed through `edit`."""

    def __init__(self, arithmetic: Arithmetic, symbols: Mapping[str, Value], mask: Any = None) -> None:
        self.arithmetic, self.symbols, self.mask = arithmetic, symbols, mask

    def __call__(self, node: Node) -> Value:
        value = getattr(self, f"_{node.op}")(node)
        if node is self.site:
            return self.edit(value)
        return value

    def _number(self, node: Node) -> Value:
        return self.arithmetic.number(node.text)

    def _name(self, node: Node) -> Value:
        if node.text in self.symbols:
            return self.symbols[node.text]
        return self.arithmetic.number(CONSTANTS[node.text])

    def _logarithm(self, node: Node) -> Node | None:
        """z, if the node is exp(z)."""
        if (node.op, node.text) == ("call", "exp") and node is not self.site:
            return node.args[0]
        return None

    def _add(self, node: Node) -> Value:
        first = node.args[0]
        # Lifetime formulas are full of 1 - exp(z), which as it is typed loses its digits for a small z.
        if node.text == "+-" and first == _ONE and first is not self.site:
            exponent = self._logarithm(node.args[1])
            if exponent is not None:
                return -self.arithmetic.functions["expm1"](self(exponent))
        total = self(first)
        if node.text[0] == "-":
            total = -total
        for sign, term in zip(node.text[1:], node.args[1:]):
            if sign == "+":
                total = total + self(term)
            else:
                total = total - self(term)
        return total

    def _mul(self, node: Node) -> Value:
        total = self(node.args[0])
        for sign, factor in zip(node.text[1:], node.args[1:]):
            if sign == "*":
                total = total * self(factor)
            else:
                total = self.arithmetic.functions["/"](total, self(factor))
        return total

    def _pow(self, node: Node) -> Value:
        return self.arithmetic.functions["^"](self(node.args[0]), self(node.args[1]))

    def _call(self, node: Node) -> Value:
        args = [self(arg) for arg in node.args]
        if node.text not in REDUCTIONS:
            return self.arithmetic.functions[FUNCTIONS[node.text]](*args)
        if node.text == "prod":
            return np.where(self.mask, args[0], 1).prod(-1, keepdims=True)
        total = np.where(self.mask, args[0], 0).sum(-1, keepdims=True)
        if node.text != "mean":
            return total
        rows = self.mask.sum(-1, keepdims=True)
        if self.arithmetic.precise:
            rows = rows.astype(object)
        return total / rows
