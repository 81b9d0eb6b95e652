"""Derivatives by the chain rule through the atoms, with a name for each one that would be long."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import sympy

from gexp_jax.formulas.symbolic.atoms import Atoms, Expr, expand

Index = tuple[int, ...]
"""A derivative, as the positions of the parameters that it is taken in."""

_LONGEST_UNNAMED = 4  # operations
_MOST_TERMS_TO_REWRITE = 16


class NamedDerivative(NamedTuple):
    atom: Expr
    by: Index
    formula: Expr


def _factored(expr: Expr, *, clear: bool) -> Expr:
    """A sum with its common factor in front; with `clear`, over a common denominator too."""
    terms = sympy.Add.make_args(expr)
    powers = [term.as_coeff_Mul()[1].as_powers_dict() for term in terms]
    common = sympy.S.One
    for base in set().union(*powers):
        exponents = [sympy.sympify(term.get(base, 0)) for term in powers]
        if not all(exponent.is_Integer for exponent in exponents):
            continue
        if clear or min(exponents) >= 0:
            common *= base ** min(exponents)
        else:  # only a denominator that every term has
            common *= base ** min(max(exponents), 0)
    content, inner = sympy.Add(*(term / common for term in terms)).as_content_primitive()
    if all(term.could_extract_minus_sign() for term in sympy.Add.make_args(inner)):
        return sympy.Mul(-content * common, -inner)
    return sympy.Mul(content * common, inner)


class Calculus:
    """Differentiates in `parameters`. `named` holds each derivative that was given a symbol."""

    def __init__(self, atoms: Atoms, parameters: Sequence[Expr]) -> None:
        self.atoms, self.parameters = atoms, parameters
        self.named: dict[Expr, NamedDerivative] = {}
        self.derivative = functools.cache(self._derivative)
        self._slope = functools.cache(self._short)

    def tidy(self, expr: Expr) -> Expr:
        """The shortest of a few ways to write it."""
        flat = expand(expr)
        if not flat.is_Add:
            return flat
        forms = [_factored(flat, clear=True), _factored(flat, clear=False)]
        sums = [factor for factor in sympy.Mul.make_args(forms[0]) if factor.is_Add]
        if len(sums) == 1 and len(flat.args) <= _MOST_TERMS_TO_REWRITE:
            rest = sympy.Mul(*(factor for factor in sympy.Mul.make_args(forms[0]) if factor != sums[0]))
            opened = expand(self.atoms.opened(sums[0]))
            rewritten = (opened, expand(self.atoms.closed(opened)))
            for inner in (sums[0], *(_factored(form, clear=True) for form in rewritten)):
                forms.append(rest * sympy.Mul(*map(self.atoms.known_sum, sympy.Mul.make_args(inner))))
        return min(forms, key=sympy.count_ops)

    def _partial(self, expr: Expr, j: int) -> Expr:
        total = expr.diff(self.parameters[j])
        for symbol in sorted(expr.free_symbols, key=str):
            if symbol in self.named or symbol in self.atoms.table:
                atom, index = self.origin(symbol)
                slope = self._slope(atom, tuple(sorted((*index, j))))
                if slope != 0:
                    total += expr.diff(symbol) * slope
        return total

    def _derivative(self, expr: Expr, index: Index) -> Expr:
        if not index:
            return expr
        if len(index) > 1 or expr not in self.atoms.table:
            return self.tidy(self._partial(self.derivative(expr, index[:-1]), index[-1]))
        atom = self.atoms.table[expr]
        if atom.logarithm is None:
            return self.tidy(self._partial(atom.definition, index[0]))
        return self.tidy(expr * self._partial(atom.logarithm, index[0]))

    def _short(self, atom: Expr, index: Index) -> Expr:
        """A derivative of an atom, or a new symbol for it if it is long."""
        formula, longest = self.derivative(atom, index), _LONGEST_UNNAMED
        if self.atoms.is_of_kind(atom, "level"):
            longest = 1
        if sympy.count_ops(formula) - formula.could_extract_minus_sign() <= longest:
            return formula
        symbol = sympy.Symbol(f"_d{len(self.named)}", real=True)
        self.named[symbol] = NamedDerivative(atom, index, formula)
        return symbol

    def origin(self, symbol: Expr) -> tuple[Expr, Index]:
        """The atom that a symbol is a derivative of, and which derivative. An atom is its own origin."""
        if symbol in self.named:
            return self.named[symbol].atom, self.named[symbol].by
        return symbol, ()

    def definition(self, symbol: Expr) -> Expr:
        """The formula of an atom or of a named derivative; None for any other symbol."""
        if symbol in self.named:
            return self.named[symbol].formula
        if symbol in self.atoms.table:
            return self.atoms.table[symbol].definition
        return None

    def leaves(self, expr: Expr) -> set[Expr]:
        """The parameters and times on which an expression depends."""
        found: set[Expr] = set()
        for symbol in expr.free_symbols:
            atom, _ = self.origin(symbol)
            if atom in self.atoms.table:
                found |= self.leaves(self.definition(atom))
            else:
                found.add(symbol)
        return found

    def _separated(self, expr: Expr, time: set[Expr]) -> tuple[Expr, Expr]:
        """A product's factor that is the same for all observations, and the rest."""
        factors = sympy.Mul.make_args(expr)
        varying = [factor for factor in factors if self.leaves(factor) & time]
        return sympy.Mul(*(factor for factor in factors if factor not in varying)), sympy.Mul(*varying)

    def pieces(self, term: Expr, index: Index, time: set[Expr]) -> list[tuple[Expr, Expr]]:
        """A derivative of one observation's term, as pairs of a coefficient and what depends on the time."""
        groups: dict[Expr, Expr] = {}
        for part in sympy.Add.make_args(expand(term)):
            coefficient, varying = self._separated(part, time)
            groups[varying] = groups.get(varying, 0) + coefficient
        found: dict[Expr, Expr] = {}
        for varying in sorted(groups, key=sympy.default_sort_key):
            for shares in itertools.product((True, False), repeat=len(index)):  # Leibniz's rule
                outer = self.derivative(groups[varying], tuple(itertools.compress(index, shares)))
                if outer != 0:
                    inner = self.derivative(varying, tuple(j for j, taken in zip(index, shares) if not taken))
                    factor, rest = self._separated(inner, time)
                    found[rest] = found.get(rest, 0) + outer * factor
        tidied = [(self.tidy(coefficient), rest) for rest, coefficient in found.items()]
        return sorted((piece for piece in tidied if piece[0] != 0), key=lambda piece: piece[1] != 1)
