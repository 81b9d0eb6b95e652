"""Signs, logarithms and forms without subtraction. Every sign is proved from the ranges of the inputs.

A sum of terms that share a sign loses no digits. To reach one, a sum is put over a common denominator, and
its other forms are tried (`bernstein`).

The three parts of this file call one another, so they cannot be separate modules. The sign of a sum may show
only in a better form, a better form is known by the signs of its terms, and a difference may keep its digits
best as the logarithm of a ratio.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

from gexp_jax.numerics.compiler.stabiliser import bernstein, intervals, polynomials, singularities
from gexp_jax.numerics.compiler.stabiliser.expression import (
    ONE,
    ZERO,
    Bounds,
    Expression,
    Power,
    Term,
    exponent_in,
    expression,
    holds_exp,
    inputs_of,
    node,
    plain_exp,
    product,
    remembered,
    total,
)
from gexp_jax.numerics.compiler.stabiliser.polynomials import UNIT, Converter, Polynomial
from gexp_jax.numerics.compiler.stabiliser.singularities import Place

_MOST_TERMS = 60  # a longer sum would take too long to rewrite, and stays as it is
_ROUNDING = 1e-15  # of a sum's constant; a bound this near 0 is 0, as that of 1 - 4/π × atan(G) is
HIGHEST_POWER = 20
"""A higher whole power is computed through a logarithm, and not by multiplying."""


# Ranges and signs


@remembered
def bounds(item: Expression) -> Bounds:
    """The range of an expression."""
    if item.op in ("input", "literal"):
        return item.detail.bounds
    if item.is_number:
        return Bounds(item.constant, item.constant)
    if item.op == "sum":
        return _bounds_of_sum(item)
    if item.op == "product":
        return _bounds_of_product(item)
    if item.op == "exp":
        return intervals.exponential(bounds(item.args[0]))
    if item.op != "log":
        return intervals.of_function(item, bounds)
    inner = bounds(item.args[0])
    if inner.sign <= 0:
        return Bounds()
    return intervals.logarithm(inner, bounds(item.args[0] - 1))


def sign(item: Expression) -> int:
    """1 if the value is never negative, -1 if it is never positive, and 0 if that is not known."""
    return bounds(item).sign


def strict_sign(item: Expression) -> int:
    """`sign`, but 0 if the value may be zero."""
    return bounds(item).strict_sign


@remembered
def like_signed(item: Expression) -> bool:
    """Whether the terms are known to share a sign."""
    terms = item.terms()
    if len(terms) < 2:
        return True
    return {sign(term) * math.copysign(1, c) for term, c in terms} in ({1}, {-1})


def _end_of_sum(constant: float, ends: Sequence[float]) -> float:
    end = sum(ends, constant)
    if abs(end) >= _ROUNDING * abs(constant):
        return end
    return 0.0


def _bounds_of_sum(item: Expression) -> Bounds:
    parts = [intervals.times(bounds(term), Bounds(c, c)) for term, c in zip(item.args, item.numbers)]
    lower = _end_of_sum(item.constant, [part.lower for part in parts])
    upper = _end_of_sum(item.constant, [part.upper for part in parts])
    if like_signed(item):
        return Bounds(lower, upper, item.constant != 0 or any(part.strict_sign for part in parts))
    exponent = exponent_in(item)
    if exponent is not None:
        return Bounds(lower, upper, bool(strict_sign(exponent)))
    better = rewritten(item)
    if better is not item:
        other = bounds(better)
        return Bounds(max(lower, other.lower), min(upper, other.upper), other.nonzero)
    # An input never reaches the upper end of its range, nor a lower one that is not 0.
    return Bounds(lower, upper, len(parts) == 1 and item.args[0].op == "input")


def _bounds_of_product(item: Expression) -> Bounds:
    found = Bounds(1.0, 1.0)
    for base, power in item.powers():
        found = intervals.times(found, intervals.raised(bounds(base), power))
    # Factors that change sign together, as a^G - 1 and a - 1 do, have a ratio of one sign.
    unsigned = [base for base in item.bases() if not sign(base)]
    if len(unsigned) > 1:
        without_singularity = regular(item, singularities.places_in(unsigned, bounds))
        if without_singularity is not item:
            return bounds(without_singularity)
    return found


# Exponentials and logarithms


def _is_shifted_parameter(base: Expression) -> bool:
    """Whether it is a number plus scalar inputs or their products, such as a - 1 or a b - 1."""
    if not base.constant or holds_exp(base):
        return False
    is_scalar = all(leaf.detail.is_scalar for leaf in inputs_of(base))
    return is_scalar and all(term.op in ("input", "product") for term in base.args)


def spread(item: Expression) -> Expression:
    """Writes (a - 1) log u as a log u - log u, so that its parts can cancel against other terms."""
    parts: list[Term] = []
    for term, c in item.terms():
        shifts = [base for base, power in term.powers() if power == 1 and _is_shifted_parameter(base)]
        if len(shifts) == 1 and any(base.op == "log" for base in term.bases()):
            parts += [(term / shifts[0] * inner, c * d) for inner, d in shifts[0].terms()]
        else:
            parts.append((term, c))
    return total(parts)


def exp(item: Expression) -> Expression:
    """The exponential, with whole multiples of logarithms turned into powers."""
    terms = spread(item).terms()
    logs = [(term, c) for term, c in terms if term.op == "log" and c % 1 == 0 and abs(c) < HIGHEST_POWER]
    rest = plain_exp(total(pair for pair in terms if pair not in logs))
    return product([(rest, 1), *((term.args[0], int(c)) for term, c in logs)])


class _SplitLogarithm(NamedTuple):
    """An expression as exp(`known`) times the product of `rest`.

    `known` adds up the logarithms of the sizes of the factors whose signs are known. `rest` holds those
    signs, and the other factors.
    """

    known: Expression
    rest: list[Power]


def _best_for_logarithm(base: Expression) -> Expression:
    exponent = exponent_in(base)
    if exponent is not None and sign(exponent) > 0:
        return -plain_exp(exponent) * (1 - plain_exp(-exponent))  # 1 - exp(z), where exp(z) may overflow
    return rewritten(base)


def _split_logarithm(item: Expression) -> _SplitLogarithm:
    coefficient, factors = item.factors()
    known: list[Term] = [(ONE, math.log(abs(coefficient)))]
    rest: list[Power] = [(expression(math.copysign(1, coefficient)), 1)]
    for base, power in factors:
        better = _best_for_logarithm(base)
        if base.op == "exp":
            known.append((base.args[0], power))
        elif better is not base and better is not ZERO:
            inner = _split_logarithm(better)
            known.append((inner.known, power))
            rest += [(factor, k * power) for factor, k in inner.rest]
        elif sign(base):
            known.append((node("log", sign(base) * base), power))
            rest.append((expression(sign(base)), power))
        else:
            rest.append((base, power))
    return _SplitLogarithm(total(known), rest)


def log(item: Expression) -> Expression:
    """The logarithm of an expression that is taken to be positive, as a sum over its factors."""
    if item is ZERO:
        return node("log", ZERO)
    split = _split_logarithm(item)
    expanded, rest = split.known, product(split.rest)
    if not rest.is_number:
        expanded += node("log", rest)
    # Terms that cancel where the expression is near 1 would lose what `log_near_one` can keep.
    may_cancel = item.op != "input" and not like_signed(expanded)
    if may_cancel and log_near_one(item) is not None:
        return node("log", item)
    return expanded


@remembered
def log_size(item: Expression) -> Expression:
    """log |item|, as a sum over all its factors."""
    if item is ZERO:
        return node("log", ZERO)
    split = _split_logarithm(item)
    return split.known + total((node("log", base), power) for base, power in product(split.rest).powers())


def log_near_one(item: Expression) -> Expression | None:
    """log(item) as ±log(1 + r) with r >= 0, which keeps its digits near 0; None if no such r is found."""
    excess = rewritten(item - 1)
    if ZERO in (excess, item) or not sign(excess) or sign(item) <= 0 or not _keeps_digits(excess):
        return None
    if sign(excess) > 0:
        return node("log", 1 + excess)
    return -node("log", 1 - excess / item)


# Forms without subtraction


def rewritten(item: Expression) -> Expression:
    """A sum in the form that loses the fewest digits, usually a product; the sum itself if none is better."""
    if item.op != "sum":
        return item
    if rewritten not in item.facts:
        # While it is worked on, and in any form that leads back to it, the sum stands for itself.
        item.facts[rewritten] = item
        item.facts[rewritten] = _best_form(item)
    return item.facts[rewritten]


def _best_form(item: Expression) -> Expression:
    if not _is_worth_rewriting(item):
        return item
    better = _without_subtraction(item)
    if better is item and not like_signed(item) and _holds_logs_to_join(item):
        joined = log_near_one(exp(item))
        if joined is not None:
            return joined
    if better.powers() == item.powers():
        return item
    return better


def _is_worth_rewriting(item: Expression) -> bool:
    """Floating point gets the distance of an input from a number right, and `expm1` gets 1 - exp(z)."""
    count = len(item.terms())
    is_distance = count == 2 and item.constant != 0 and item.args[0].op == "input"
    return 1 < count <= _MOST_TERMS and not is_distance and exponent_in(item) is None


def _holds_logs_to_join(item: Expression) -> bool:
    """Whether a sum's logarithms are all of positive things, and not only of inputs."""
    arguments = [term.args[0] for term, _ in item.terms() if term.op == "log"]
    is_compound = any(argument.op != "input" for argument in arguments)
    return is_compound and all(sign(argument) > 0 for argument in arguments)


def _without_subtraction(item: Expression) -> Expression:
    """A form whose terms share a sign if one is found, and otherwise the one with the fewest terms.

    At each stage the sum is `factor` times `rest`, and the brackets in `rest` are opened one level further.
    """
    convert = Converter(item, bounds)
    factor, rest = UNIT, convert(item)
    best, fewest = _factored(factor, rest), len(rest)
    if like_signed(item) or (len(rest) == 2 and _has_only_plain_complements(best)):
        return best
    with contextlib.suppress(polynomials.TooLargeError):
        while True:
            common, rest = polynomials.take_out(rest, denominators=True)
            factor = polynomials.multiply(factor, common)
            if bernstein.has_one_sign(rest, bounds):
                return _factored(factor, rest)
            if len(rest) < fewest:
                best, fewest = _factored(factor, rest), len(rest)
            if all(base.op != "sum" for base in polynomials.variables_of(rest)):
                break
            rest = convert.multiplied_out(rest)
            if len(rest) > _MOST_TERMS:
                return best
        for form in bernstein.other_forms(rest, bounds):
            if bernstein.has_one_sign(form, bounds):
                return _factored(factor, form)
        if len(rest) == 2:
            difference = _factored(factor, rest)
            if _keeps_digits(difference):
                return difference
    return best


def _factored(factor: Polynomial, rest: Polynomial) -> Expression:
    """The product as an expression, with what the terms of `rest` share taken outside their bracket."""
    common, rest = polynomials.take_out(rest, denominators=False)
    bracket = polynomials.as_expression(rest)
    return polynomials.as_expression(polynomials.multiply(factor, common)) * _as_ratio(bracket)


def _as_ratio(item: Expression) -> Expression:
    """a - b as a (1 - exp(log(b / a))), where the logarithm has more digits than the difference."""
    terms = item.terms()
    if len(terms) != 2 or exponent_in(item) is not None:
        return item
    first, second = (c * term for term, c in sorted(terms, key=lambda pair: holds_exp(pair[0])))
    has_exp = any(base.op == "exp" for base in (second / first).bases())
    if not has_exp or strict_sign(first) * strict_sign(second) >= 0:
        return item
    exponent = log_size(second / first)
    if not sign(exponent) and any(base.op == "log" for base in first.bases()):
        return item  # the logarithm may underflow while the ratio overflows
    if holds_exp(first) and sign(exponent) > 0:
        first, exponent = second, -exponent
    return first * (1 - plain_exp(exponent))


def _has_only_plain_complements(item: Expression) -> bool:
    """Whether the only differences are of the form 1 - exp(z), with the sign of z plain from its terms."""
    exponents = [exponent_in(base) for base in item.bases() if not like_signed(base)]
    return all(z is not None and like_signed(z) for z in exponents)


def _keeps_digits(item: Expression) -> bool:
    """Whether every factor is free of subtraction, or is a difference that floating point gets right."""
    return all(_sum_keeps_digits(base) for base in item.bases() if base.op == "sum")


def _sum_keeps_digits(item: Expression) -> bool:
    if like_signed(item) or exponent_in(item) is not None:
        return True
    if all(term.op == "input" for term in item.args):
        return True
    better = rewritten(item)
    return better is not item and _keeps_digits(better)


def _finest_factors(item: Expression) -> Expression:
    """The same product, with each sum among its factors in its best form."""
    coefficient, factors = item.factors()
    parts = []
    for base, power in factors:
        better = rewritten(base)
        if better is base or better is ZERO:
            parts.append((base, power))
        else:
            parts.append((_finest_factors(better), power))
    return coefficient * product(parts)


def regular(item: Expression, places: Sequence[Place]) -> Expression:
    """The expression with its 0/0 at each of these places taken out, or itself if it has none."""
    for place in places:
        if len(item.terms()) > 1:
            item = singularities.poles_joined(item, place)
            continue
        coefficient, factors = _finest_factors(item).factors()
        without_singularity = singularities.cancelled(factors, place)
        if without_singularity is not None:
            item = coefficient * without_singularity
    return item
