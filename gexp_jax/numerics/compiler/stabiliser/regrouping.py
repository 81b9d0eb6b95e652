"""Rearrangements of a sum, made just before it is evaluated, that bring together terms which cancel."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from gexp_jax.numerics.compiler.stabiliser.algebra import bounds, log_size, regular, strict_sign
from gexp_jax.numerics.compiler.stabiliser.expression import (
    ONE,
    ZERO,
    Expression,
    Term,
    exponent_in,
    holds_exp,
    in_rank_order,
    node,
    product,
    total,
    walk,
)
from gexp_jax.numerics.compiler.stabiliser.from_jaxpr import select
from gexp_jax.numerics.compiler.stabiliser.in_one_input import substitute
from gexp_jax.numerics.compiler.stabiliser.singularities import Place

_MOST_BRANCHES = 3  # each condition doubles the number of sums
_MODERATE = 1e3  # a term below this costs the others at most three digits


def _factor_of_logarithm(term: Expression) -> Expression:
    """a, if the term is a log u, and otherwise 1."""
    logs = [base for base, power in term.powers() if base.op == "log" and power == 1]
    if len(logs) == 1:
        return term / logs[0]
    return ONE


def _grouped(item: Expression) -> Expression:
    """Writes a log u - a log v as a (log u - log v), whose bracket may have a better form."""
    groups: dict[Expression, list[Term]] = {}
    for term, c in item.terms():
        factor = _factor_of_logarithm(term)
        groups.setdefault(factor, []).append((term / factor, c))
    return total((factor * total(terms), 1.0) for factor, terms in groups.items())


def regular_terms(item: Expression, places: Sequence[Place]) -> Expression:
    """`regular`, for a sum in which the logarithms of a numerator and a denominator are separate terms."""
    item = _grouped(item)
    logs = [
        (term, c) for term, c in item.terms() if term.op == "log" and c % 1 == 0 and term.args[0] is not ZERO
    ]
    if places and logs:
        ratio = product((term.args[0], int(c)) for term, c in logs)
        without_singularity = regular(ratio, places)
        if without_singularity is not ratio:
            item = item - total(logs) + log_size(without_singularity)
    if len(item.terms()) > 1:
        return regular(item, places)
    return item


def has_moderate_bounds(item: Expression) -> bool:
    lower, upper, _ = bounds(item)
    return max(abs(lower), abs(upper)) < _MODERATE


def _is_moderate(term: Expression) -> bool:
    """Whether a term of a logarithm stays within a few thousand, so that it cannot swamp the others."""
    if term.op != "log":
        return term is ONE
    inner = exponent_in(term.args[0])
    if inner is None:
        inner = term.args[0]
    return not holds_exp(inner) or has_moderate_bounds(term)


def _count_huge_terms(item: Expression) -> int:
    return sum(not _is_moderate(term) for term, _ in item.terms())


class Excess(NamedTuple):
    """A sum as `rest` plus a multiple of log(1 - exp(z)) - log(-z)."""

    rest: Expression
    z: Expression


def as_excess(item: Expression, term: Expression, c: float) -> Excess | None:
    """The sum with its term c log(1 - exp(z)) set against c log(-z), if that removes a pair of huge terms.

    Where -z underflows, the two logarithms are huge and equal to the last bit. Their difference has a
    function of its own, `special.log1mexp_exp_excess`.
    """
    if term.op != "log":
        return None
    z = exponent_in(term.args[0])
    if z is None or strict_sign(z) >= 0 or not holds_exp(z):
        return None
    rest = item - c * (term - log_size(z))
    if _count_huge_terms(rest) + 1 < _count_huge_terms(item):
        return Excess(rest, z)
    return None


class LogBeta(NamedTuple):
    """`coefficient` times log B(a, b)."""

    a: Expression
    b: Expression
    coefficient: float

    def as_log_gammas(self) -> Expression:
        a, b = self.a, self.b
        return self.coefficient * (node("lgamma", a) + node("lgamma", b) - node("lgamma", a + b))


def log_betas(item: Expression) -> list[LogBeta]:
    """The logarithms of beta functions that a sum holds as three log gammas each."""
    gammas = {
        term.args[0]: c for term, c in item.terms() if term.op == "lgamma" and strict_sign(term.args[0]) > 0
    }
    betas = []
    for a, b in itertools.combinations(list(gammas), 2):
        if {a, b, a + b} <= gammas.keys() and gammas[a] == gammas[b] == -gammas[a + b]:
            betas.append(LogBeta(a, b, gammas[a]))
            del gammas[a], gammas[b], gammas[a + b]  # each belongs to one beta function only
    return betas


def by_branch(item: Expression) -> Expression:
    """A sum that holds a `where`, as a `where` between two sums."""
    if item.op != "sum":
        return item
    choices = [part for part in walk(item, ("sum", "product")) if part.op == "select"]
    conditions = in_rank_order(dict.fromkeys(choice.args[0] for choice in choices))
    if not 0 < len(conditions) <= _MOST_BRANCHES:
        return item
    decided = [choice for choice in choices if choice.args[0] is conditions[0]]
    if_false = substitute(item, {choice: choice.args[1] for choice in decided})
    if_true = substitute(item, {choice: choice.args[2] for choice in decided})
    return select(conditions[0], if_false, if_true)
