"""SymPy expressions as the text that the parser reads."""

from typing import Any

import sympy
from sympy.printing.str import StrPrinter

from gexp_jax.errors import SpecificationError

_RENAMED = {"log": "ln", "gamma": "Gamma", "loggamma": "lgamma", "Abs": "abs", "beta": "Beta"}
_POLYGAMMAS = {0: "digamma", 1: "trigamma"}


def positive_first(terms: list[Any]) -> list[Any]:
    """a - b, and not -b + a."""
    first = next((term for term in terms if not term.could_extract_minus_sign()), terms[0])
    return [first, *(term for term in terms if term is not first)]


class _TextPrinter(StrPrinter):
    printmethod = None  # or an Indexed would print itself

    def __init__(self, role: str, rows: tuple[str, ...]) -> None:
        super().__init__()
        self.role, self.rows = role, rows
        self.indices: set[Any] = set()

    def _as_ordered_terms(self, expr: Any, order: Any = None) -> list[Any]:
        return positive_first(super()._as_ordered_terms(expr, order))

    def _print_Function(self, expr: Any) -> str:
        name = expr.func.__name__
        if name == "polygamma" and expr.args[0] in (0, 1):
            return f"{_POLYGAMMAS[int(expr.args[0])]}({self._print(expr.args[1])})"
        return f"{_RENAMED.get(name, name)}({self.stringify(expr.args, ', ')})"

    def _print_Exp1(self, _: Any) -> str:
        return "exp(1)"

    def _print_EulerGamma(self, _: Any) -> str:
        return "euler_gamma"

    def _print_Symbol(self, expr: Any) -> str:
        return str(expr.name).lstrip("\\")

    def _print_Indexed(self, expr: Any) -> str:
        if expr.indices[0] not in self.indices:
            return f"{expr.base}_{expr.indices[0]}"
        if "k" in self.rows:  # the sum runs over the cells of grouped data
            return f"{expr.base}_j"
        return f"{expr.base}_i"

    def _print_Sum(self, expr: Any, name: str = "sum") -> str:
        index, first, last = expr.limits[0]
        if len(expr.limits) > 1 or first != 1 or str(last) not in self.rows:
            raise SpecificationError(
                f"{self.role} sums from {first} to {last}: a sum runs over the data, from 1 to "
                f"{' or '.join(self.rows) or 'their number, and cannot be used here'}."
            )
        self.indices.add(index)
        return f"{name}({self._print(expr.function)})"

    def _print_Product(self, expr: Any) -> str:
        return self._print_Sum(expr, "prod")


def to_text(expression: Any, role: str, rows: tuple[str, ...]) -> str:
    """The text of an expression. A Sum must run from 1 to one of the symbols `rows`."""
    return str(_TextPrinter(role, rows).doprint(sympy.sympify(expression, strict=True))).replace("**", "^")
