"""Named subexpressions. Every exponential, power and inner sum becomes a symbol as soon as it appears.

What is left is a polynomial in symbols and their logarithms, which can be tidied quickly and predictably,
where `sympy.simplify` can be neither. Logarithms and exponentials undo each other here, which removes the
detours that the JAX functions take for accuracy.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy

from gexp_jax.language.evaluation import Evaluator
from gexp_jax.language.host_arithmetic import FLOATS
from gexp_jax.language.parser import parse
from gexp_jax.language.sympy_text import to_text

Expr = Any


class Atom(NamedTuple):
    """A named subexpression.

    Its `kind` is `exp`, `power`, `log`, `sum`, `level` (the logarithm of a power), `score` (the argument of
    Phi) or `cell` (the probability of one). The first two come with their logarithm.
    """

    kind: str
    definition: Expr
    logarithm: Expr = None


def expand(expr: Expr) -> Expr:
    return sympy.expand(expr, log=False, power_base=False, power_exp=False)


def sympy_symbol(name: str, *, positive: bool) -> Expr:
    if positive:
        return sympy.Symbol(name, positive=True)
    return sympy.Symbol(name, real=True)


class Atoms:
    """The table of atoms. `probes` gives each plain symbol some typical values, by which signs are told."""

    def __init__(self, probes: Mapping[str, np.ndarray]) -> None:
        self.table: dict[Expr, Atom] = {}
        self._by_definition: dict[Expr, Expr] = {}
        self._values = dict(probes)

    def values(self, expr: Expr) -> np.ndarray:
        """An expression's values at the probes; NaN if it is not real and finite."""
        blank = 0 * next(iter(self._values.values()))
        if expr.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo, sympy.I):
            return blank + np.nan
        tree = parse(to_text(expr, "A part of the family", ()), "A part of the family", self._values)
        return blank + Evaluator(FLOATS, self._values)(tree)

    def sign(self, expr: Expr) -> int:
        """1 or -1 if it is that at all the probes, and otherwise 0."""
        if expr.is_positive:
            return 1
        if expr.is_negative:
            return -1
        signs = set(np.sign(np.nan_to_num(self.values(expr)))) - {0}
        if len(signs) == 1:
            return int(signs.pop())
        return 0

    def is_of_kind(self, symbol: Expr, kind: str) -> bool:
        return symbol in self.table and self.table[symbol].kind == kind

    def named(self, kind: str, definition: Expr, logarithm: Expr = None, *, positive: bool = True) -> Expr:
        """The symbol of an atom, which is entered in the table if it is new."""
        key = definition
        if kind == "sum":
            key = self._key(definition)
        if key not in self._by_definition:
            symbol = sympy_symbol(f"_{len(self.table)}", positive=positive)
            self._values[symbol.name] = self.values(definition)
            self.table[symbol], self._by_definition[key] = Atom(kind, definition, logarithm), symbol
        return self._by_definition[key]

    def opened(self, expr: Expr) -> Expr:
        """With each named sum written out, one level deep."""
        return expr.xreplace({s: atom.definition for s, atom in self.table.items() if atom.kind == "sum"})

    def closed(self, expr: Expr) -> Expr:
        """With 1 - u for E, wherever u = 1 - E has a name."""
        complements = {1 - atom.definition: 1 - s for s, atom in self.table.items() if atom.kind == "sum"}
        return expr.xreplace({old: new for old, new in complements.items() if old in self.table})

    def _key(self, expr: Expr) -> Expr:
        """A form of a sum that is the same however its parts were named."""
        wider = self.opened(expr)
        while wider != expr:
            expr, wider = wider, self.opened(wider)
        return expand(expr)

    def known_sum(self, expr: Expr) -> Expr:
        """The name of a sum, if it or its negative has one; else the sum."""
        for sign in (1, -1):
            key = self._key(sign * expr)
            if key in self._by_definition:
                return sign * self._by_definition[key]
        return expr

    def _sum_by_name(self, total: Expr) -> Expr:
        """A sum as a symbol or as minus one. If the sum keeps one sign, the symbol is positive."""
        shortest = min(total, expand(self.opened(total)), key=sympy.count_ops)
        if shortest.is_Add:
            shortest = self.known_sum(shortest)
        if not shortest.is_Add:
            return shortest
        sign = self.sign(shortest)
        if sign == 0:
            return self.named("sum", shortest, positive=False)
        return sign * self.named("sum", sign * shortest)

    def product(self, expr: Expr) -> Expr:
        """The expression as a product, with a name for each sum among its factors."""
        if expr.is_Add:
            expr = sympy.factor_terms(sympy.together(expr))
        result = sympy.S.One
        for factor in sympy.Mul.make_args(expr):
            base, exponent = factor.as_base_exp()
            if base.is_Add and exponent.is_Integer:
                base = self._sum_by_name(base)
            result *= base**exponent
        return result

    def log(self, expr: Expr) -> Expr:
        total, rest = sympy.S.Zero, sympy.S.One
        for factor in sympy.Mul.make_args(self.product(expr)):
            base, exponent = factor.as_base_exp()
            if not base.is_positive:
                rest *= factor
            elif base in self.table and self.table[base].logarithm is not None:
                total += exponent * self._spread(self.table[base].logarithm)
            else:
                total += exponent * sympy.log(base)
        return total + sympy.log(rest)

    def merged(self, expr: Expr) -> Expr:
        """With the logarithms that were not split, for want of a sign, made one: factors may cancel."""
        terms = [term.as_coeff_Mul() for term in sympy.Add.make_args(expr)]
        whole = [
            (k, log) for k, log in terms if k.is_Integer and isinstance(log, sympy.log) and log.args[0].is_Mul
        ]
        product = sympy.Mul(*(log.args[0] ** k for k, log in whole))
        return expr - sum(k * log for k, log in whole) + sympy.log(product)

    def _spread(self, logarithm: Expr) -> Expr:
        """An atom's logarithm, with its named logs written out as sums over factors."""
        if self.is_of_kind(logarithm, "level"):
            return self.table[logarithm].definition
        logs = [symbol for symbol in logarithm.free_symbols if self.is_of_kind(symbol, "log")]
        return logarithm.xreplace(
            {symbol: self.log(self.table[symbol].definition.args[0]) for symbol in logs}
        )

    def _named_power(self, base: Expr, power: Expr) -> Expr:
        inverse = sympy.Pow(base, -power, evaluate=False)
        if inverse in self._by_definition:
            return 1 / self._by_definition[inverse]
        log_base = sympy.log(base)
        if not base.is_Atom:
            log_base = self.named("log", log_base, positive=False)
        logarithm = power * log_base
        if base in self.table:  # the derivatives of its logarithm are much the shorter
            logarithm = self.named("level", logarithm, positive=False)
        return self.named("power", sympy.Pow(base, power, evaluate=False), logarithm)

    def exp(self, expr: Expr) -> Expr:
        """The exponential, in which each term p log(b) becomes a power b^p."""
        result, rest = sympy.S.One, sympy.S.Zero
        bases: dict[Expr, Expr] = {}
        for term in sympy.Add.make_args(expand(expr)):
            logs = [factor for factor in sympy.Mul.make_args(term) if isinstance(factor, sympy.log)]
            if len(logs) != 1:
                rest += term
                continue
            base, power = logs[0].args[0], term / logs[0]
            if power.is_Integer:
                result *= base**power
            else:
                bases[power] = bases.get(power, 1) * base
        for power in [power for power in bases if power.could_extract_minus_sign() and -power in bases]:
            bases[-power] /= bases.pop(power)
        for power, base in bases.items():
            result *= self._named_power(base, power)
        if rest.is_number:
            return result * sympy.exp(rest)
        if not rest.has(sympy.Function):
            rest = min(sympy.factor(rest), rest, key=sympy.count_ops)
        return result * self.named("exp", sympy.exp(rest), rest)

    def power(self, base: Expr, exponent: Expr) -> Expr:
        if not exponent.is_Integer:
            return self.exp(exponent * self.log(base))
        if exponent < 0:
            base = self.product(base)
        return base**exponent
