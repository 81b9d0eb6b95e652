"""The values of a user's formulas at some points."""

import copy
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from gexp_jax.formulas.diagnosis.python_functions import at_each_point, with_mpmath
from gexp_jax.formulas.problem.sheet import Sheet
from gexp_jax.language.evaluation import Evaluator
from gexp_jax.language.host_arithmetic import FLOATS, context, precise
from gexp_jax.language.syntax import Node, symbol


class Scope(Evaluator):
    """Evaluates each formula once, in floats or with some number of `digits`.

    Where a formula uses one in `mended`, it gets the value given there.
    """

    def __init__(
        self,
        sheet: Sheet,
        symbols: Mapping[str, np.ndarray],
        mask: np.ndarray,
        mended: Mapping[str, np.ndarray],
        digits: int | None = None,
    ) -> None:
        arithmetic = FLOATS
        if digits is not None:
            arithmetic = precise(digits)
            convert = np.frompyfunc(context(digits).mpf, 1, 1)
            symbols, mended = ({n: convert(v) for n, v in table.items()} for table in (symbols, mended))
        super().__init__(arithmetic, symbols, mask)
        self.sheet, self.mended, self.digits = sheet, mended, digits
        self.values: dict[str, np.ndarray] = {}
        self.bound: dict[str, np.ndarray] = {}  # the arguments of the function that is being evaluated

    def value_of(self, name: str) -> np.ndarray:
        """The value of a formula's own text, even if it is mended for its users."""
        # Operands first, by a loop: a long chain of formulas would overflow the stack.
        pending = [name]
        while pending:
            formula = self.sheet[pending[-1]]
            missing = [use for use in self._inputs(formula.name) if use not in self.values]
            if missing:
                pending += missing
            elif pending.pop() not in self.values:
                self.values[formula.name] = self._compute(formula.name)
        return self.values[name]

    def _inputs(self, name: str) -> Iterable[str]:
        return (
            use for use in self.sheet.direct[name] if use not in self.mended and not self.sheet[use].arguments
        )

    def _compute(self, name: str) -> np.ndarray:
        formula = self.sheet[name]
        if isinstance(formula.body, Node):
            return self._with({}, formula.body)
        shape = (len(self.mask), 1)
        values = {use: self._name(symbol(use)) for use in formula.uses}
        arguments = {
            use: np.broadcast_to(v, np.broadcast_shapes(np.shape(v), shape)) for use, v in values.items()
        }
        if self.digits is None:
            return at_each_point(formula.body, name, arguments, self.mask, float)
        function = with_mpmath(formula.body, context(self.digits))
        return at_each_point(function, name, arguments, self.mask, object)

    def _with(self, bound: dict[str, np.ndarray], body: Any) -> np.ndarray:
        outer, self.bound = self.bound, bound
        try:
            return self(body)
        finally:
            self.bound = outer

    def _name(self, node: Node) -> np.ndarray:
        name = node.text
        if name in self.bound:
            return self.bound[name]
        if name in self.mended:
            return self.mended[name]
        if name in self.sheet.formulas:
            return self.value_of(name)
        return super()._name(node)

    def _logarithm(self, node: Node) -> Node | None:
        """z, if the node is exp(z) or the name of a formula that is."""
        named = node.op == "name" and node.text in self.sheet.formulas and node.text not in self.mended
        if named and not self.bound and node is not self.site:
            body = self.sheet[node.text].body
            if not isinstance(body, Node):
                return None
            return super()._logarithm(body)
        return super()._logarithm(node)

    def _call(self, node: Node) -> np.ndarray:
        formula = self.sheet.formulas.get(node.text)
        if formula is None or not formula.arguments:
            return super()._call(node)
        if node.text in self.mended and not self.bound and tuple(map(str, node.args)) == formula.arguments:
            return self.mended[node.text]
        return self._with({name: self(arg) for name, arg in zip(formula.arguments, node.args)}, formula.body)

    def edited(self, name: str, site: Node, edit: Callable[[np.ndarray], np.ndarray]) -> "Scope":
        """The scope in which the node `site` of the formula `name` passes through `edit`."""
        scope = copy.copy(self)
        scope.site, scope.edit = site, edit
        scope.values = {n: v for n, v in self.values.items() if n != name and name not in self.sheet.below[n]}
        return scope
