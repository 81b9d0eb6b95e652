"""From an `Expression` to JAX operations that keep its digits, or give NaN where they may not have."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from gexp_jax.numerics import incomplete, special
from gexp_jax.numerics.compiler.graph import Graph, GraphNode
from gexp_jax.numerics.compiler.rounding import ErrorBounds, where_computable
from gexp_jax.numerics.compiler.stabiliser import algebra
from gexp_jax.numerics.compiler.stabiliser.algebra import (
    like_signed,
    log_size,
    places_in,
    regular,
    regular_terms,
    rewritten,
    sign,
    strict_sign,
)
from gexp_jax.numerics.compiler.stabiliser.expression import (
    ONE,
    Expression,
    exponent_in,
    holds_exp,
    node,
    product,
    total,
    walk,
)
from gexp_jax.numerics.compiler.stabiliser.from_jaxpr import Call, Defined, select
from gexp_jax.numerics.compiler.stabiliser.in_one_input import substitute
from gexp_jax.numerics.compiler.stabiliser.singularities import Place
from gexp_jax.numerics.marks import standing_for
from gexp_jax.numerics.pytree import Array

_PROBABILITIES = ("Phi", "gammainc", "gammaincc", "betainc")
# These can turn the rounding of their first argument into a large error.
_SENSITIVE = ("sin", "cos", "tan", "acos", "asin", "acosh", "atanh", "erf_inv", "pow")
# These pass through 0, so they underflow with their argument.
_SLOPE_AT_ZERO = {"sin": 1.0, "tan": 1.0, "atan": 1.0, "erf": 2 / math.sqrt(math.pi)}
_MOST_BRANCHES = 3


def _add(values: Sequence[Array]) -> Array:
    return functools.reduce(operator.add, values) if values else 0.0


def _scaled(c: float, value: Array) -> Array:
    return value if c == 1 else -value if c == -1 else c * value


def _weighted_sum(terms: Sequence[tuple[Expression, float]], values: Sequence[Array]) -> Array:
    return _add([_scaled(c, value) for (_, c), value in zip(terms, values)])


def _noise(parts: Sequence[Array]) -> Array:
    """The size below which a sum of these is only rounding."""
    return 16 * jnp.finfo(jnp.result_type(float)).eps * _add([abs(part) for part in parts])


def _log_unless_zero(difference: Array) -> Array:
    value = special.log(difference) + jnp.where(difference == 0, jnp.nan, 0.0)
    return standing_for("log_of_difference", [difference], value)


def _is_moderate(term: Expression) -> bool:
    """Whether a term of a logarithm stays within a few thousand, so that it cannot swamp the others."""
    if term.op != "log":
        return term is ONE
    return (
        not holds_exp(exponent_in(term.args[0]) or term.args[0])
        or max(map(abs, algebra.bounds(term)[:2])) < 1e3
    )


def _may_leave_floats(item: Expression) -> bool:
    """Whether an expression can overflow or underflow at moderate values of its inputs."""
    parts = walk(item, ("sum", "product", *_SLOPE_AT_ZERO))
    return any(part.op in ("exp", *_PROBABILITIES) for part in parts)


def _wild_part(term: Expression) -> Expression:
    """The factors that are kept as a logarithm."""
    factors = term.factors()[1]
    return product((base, power) for base, power in factors if _may_leave_floats(base) and strict_sign(base))


def _cached(method: Callable[[Any, Expression], Array]) -> Callable[[Any, Expression], Array]:
    @functools.wraps(method)
    def recall(self: Any, item: Expression) -> Array:
        if (method, item) not in self.results:
            self.results[method, item] = method(self, item)
        return self.results[method, item]

    return recall


class _Evaluation:
    """One pass over expressions. `may_lose_digits` records whether a subtraction was left in any value."""

    def __init__(self, inputs: Sequence[Array], places: Sequence[Place]) -> None:
        self.inputs, self.places = inputs, places
        self.may_lose_digits = False
        self.results: dict[Any, Any] = {}
        self.opened: set[Expression] = set()

    @_cached
    def value(self, item: Expression) -> Array:
        """The value, to a small relative error."""
        if item.op == "input":
            return self.inputs[item.numbers[0]]
        if item.op == "literal":
            return item.detail.value
        if item.is_number:
            return jnp.asarray(item.constant, float)
        if item.op == "product" and (cancelled := regular(item, self.places)) is not item:
            return self.value(cancelled)
        own = {"sum": self._value_of_sum, "product": self._value_of_product, "log": self._logarithm}
        if item.op in own:
            return own[item.op](item)
        if item.op == "exp" and item.args[0].op == "log_exprel":
            return special.exprel(self.exponent(item.args[0].args[0]))
        if item.op == "exp":
            return jnp.exp(self.exponent(item.args[0]))
        if item.op in _PROBABILITIES:
            return jnp.exp(self._log_probability(item))
        if item.op == "log_exprel":
            return special.log_exprel(self.exponent(item.args[0]))
        if item.op == "require_nonnegative":
            return jnp.where(self.signum(item.args[0]) >= 0, 0.0, jnp.nan)
        if item.op == "select":
            return jnp.where(self.value(item.args[0]), self.value(item.args[2]), self.value(item.args[1]))
        operands = [self.value(arg) for arg in item.args]
        if item.op in _SENSITIVE and item.args[0].op != "input":
            self.may_lose_digits = True
        if not isinstance(item.detail, Call):
            return getattr(lax, item.op)(*operands)
        if (key := (item.detail, item.args)) not in self.results:
            self.results[key] = item.detail(*operands)
        return self.results[key][item.numbers[0]]

    def _value_of_sum(self, item: Expression) -> Array:
        if (exponent := exponent_in(item)) is not None:
            return _scaled(-item.constant, special.expm1(self.value(exponent)))
        if not like_signed(item) and (better := rewritten(item)) is not item:
            return self.value(better)
        if (shape := item.args[0]).op == "input" and (item.constant, *item.numbers) in ((1, -1), (-1, 1)):
            lower, upper, _ = algebra.bounds(shape)
            if shape.detail.is_scalar and strict_sign(shape) > 0 and lower < 1 < upper:
                # It is compared with terms in log a, so it must carry the same rounding.
                return _scaled(item.numbers[0], special.expm1(special.log(self.value(shape))))
        terms = regular_terms(_grouped(item), self.places).terms()
        # Adding inputs, or their logarithms, errs only as a change in their last digits would.
        plain = lambda t: (
            t is ONE or t.op in ("input", "literal") or (t.op == "log" and t.args[0].op == "input")
        )
        self.may_lose_digits |= not like_signed(item) and not all(plain(term) for term, _ in terms)
        return _weighted_sum(terms, [self.value(term) for term, _ in terms])

    def _value_of_product(self, item: Expression) -> Array:
        factors = item.factors()[1]
        signed = [(base, power) for base, power in factors if strict_sign(base)]
        wild = [power for base, power in signed if _may_leave_floats(base)]
        value = 1.0
        if len(wild) > 1 or any(power < 0 for power in wild):  # one could overflow while another underflows
            value = _scaled(sign(product(signed)), jnp.exp(self.log_size(product(signed))))
            factors = [pair for pair in factors if pair not in signed]
        # Parameters come last among the inputs, and their product is the same for every observation.
        factors.sort(
            key=lambda pair: -min((leaf.numbers[0] for leaf in algebra.inputs_of(pair[0])), default=0)
        )
        for base, power in factors:
            factor = self.value(base) if power > 0 else special.reciprocal(self.value(base))
            value = value * (factor if abs(power) == 1 else factor ** abs(power))
        return value

    @_cached
    def exponent(self, item: Expression) -> Array:
        """The value of what is a logarithm, in which only the absolute error counts."""
        item, paired = regular_terms(_grouped(algebra.spread(item)), self.places), []
        for term, c in item.terms():
            # log(1 - exp(-y)) is log y to the last bit where that is huge, so the two are subtracted first.
            z = exponent_in(term.args[0]) if term.op == "log" else None
            if z is not None and strict_sign(z) < 0 and holds_exp(z):
                rest = item - c * (term - log_size(z))
                if sum(not _is_moderate(t) for t, _ in rest.terms()) + 1 < sum(
                    not _is_moderate(t) for t, _ in item.terms()
                ):
                    item = rest
                    paired.append(_scaled(c, special.log1mexp_exp_excess(self.log_size(z))))
        for a, b, c in _log_betas(item):
            item = item - c * (node("lgamma", a) + node("lgamma", b) - node("lgamma", a + b))
            paired.append(_scaled(c, incomplete.log_beta(self.value(a), self.value(b))))
        terms = item.terms()
        values = [self._log_of_base(t.args[0]) if t.op == "log" else self.value(t) for t, _ in terms]
        return _add([*paired, _weighted_sum(terms, values)])

    def log_size(self, item: Expression) -> Array:
        return self.exponent(log_size(item))

    @_cached
    def signum(self, item: Expression) -> Array:
        """The sign, found without a value that could underflow; 0 where it is lost in rounding."""
        if sign(item):
            return float(sign(item))
        if (cancelled := regular(item, self.places)) is not item:
            return self.signum(cancelled)
        coefficient, factors = item.factors()
        if factors != [(item, 1)]:
            return math.prod(
                (self.signum(base) for base, k in factors if k % 2), start=math.copysign(1, coefficient)
            )
        if item.op != "sum":
            value = self.value(item)
            return jnp.where(abs(value) < _noise([float(item.op == "log")]), 0, jnp.sign(value))
        if (exponent := exponent_in(item)) is not None:
            return -self.signum(exponent)
        if (better := _by_branch(rewritten(item))) is not item:
            return self.signum(better)
        _, rest, parts = self._rescaled(item)
        return jnp.where(abs(rest) < _noise(parts), 0, jnp.sign(rest))

    def _logarithm(self, item: Expression) -> Array:
        """A logarithm to a small relative error, also near 0: a huge exponent may multiply it."""
        base = item.args[0]
        z = exponent_in(base)
        is_one_plus = base.constant == 1 and (like_signed(base) or (z is not None and sign(z)))
        if is_one_plus or base.op in ("input", "literal", "select", *_PROBABILITIES):
            return self._log_of_base(base)
        if (better := algebra.log_near_one(base)) is not None and better is not item:
            return self.value(better)
        is_log1p = base.constant == 1 and (rewritten(base) is base)
        self.may_lose_digits |= not is_log1p
        return self._log_of_base(base)

    @_cached
    def _log_of_base(self, base: Expression) -> Array:
        """log |base|, to a small absolute error, and to a small relative one if the base is 1 + r."""
        if base.op == "select":
            condition, *branches = base.args
            precise = lambda branch: self.value(log_size(branch))
            return jnp.where(self.value(condition), *map(precise, branches[::-1]))
        if base.op in _PROBABILITIES:
            return self._log_probability(base)
        if base.op in _SLOPE_AT_ZERO and strict_sign(base) and strict_sign(base.args[0]):
            return self._log_through_zero(base)
        if base.op == "pow":
            power, size = self.value(base.args[1]), self.value(log_size(base.args[0]))
            return power * jnp.where((power == 0) & jnp.isinf(size), 0, size)
        if len(terms := base.terms()) == 1 and terms[0][0].op == "log":
            return self._log_of_logarithm(terms[0][0]) + math.log(abs(terms[0][1]))
        if (z := exponent_in(base)) is not None:
            return self._log_of_complement(z) + math.log(abs(base.constant))
        if base.op == "sum" and base.constant == 1 and len(terms) == 2 and like_signed(base):
            excess = base - 1
            if _may_leave_floats(excess) and strict_sign(excess) and math.isinf(algebra.bounds(excess).upper):
                return special.softplus(self.log_size(excess))
            return special.log1p(self.value(excess))
        if base.op == "product" or (
            len(terms) == 1 and log_size(base) is not node("log", base) and base.op == "sum"
        ):
            return self.log_size(base)
        if len(terms) < 2:
            return special.log(self.value(base) if sign(base) > 0 else abs(self.value(base)))
        if not like_signed(base) and (better := _by_branch(rewritten(base))) is not base:
            return self.log_size(better)
        return self._log_of_sum(base)

    def _log_through_zero(self, base: Expression) -> Array:
        """log |f(y)|, which for a tiny y is that of f'(0) y."""
        log_y = self.log_size(base.args[0])
        is_tiny = log_y < special.NEGLIGIBLE_LOG
        plain = special.log(abs(jnp.where(is_tiny, 1.0, self.value(base))))
        return jnp.where(is_tiny, log_y + math.log(_SLOPE_AT_ZERO[base.op]), plain)

    def _log_of_sum(self, base: Expression) -> Array:
        cancelled = regular(base, self.places)
        if cancelled is not base:
            return self.log_size(cancelled)
        scale, rest, parts = self._rescaled(base)
        size = rest if sign(base) > 0 else abs(rest)
        # Terms that round to the same number would give -inf, which passes for a chance of 0.
        value = scale + (_log_unless_zero(size) if parts else special.log(size))
        if base.constant == 1:
            excess = self.value(base - 1)
            near = abs(excess) < 0.5
            value = jnp.where(near, special.log1p(jnp.where(near, excess, 0)), value)
        return value

    @_cached
    def _rescaled(self, base: Expression) -> tuple[Array, Array, list[Array]]:
        """m and s with base = exp(m) s, and the terms of s if they may cancel."""
        terms = [(regular(term, self.places), c) for term, c in base.terms()]
        wild = [_wild_part(term) for term, _ in terms]
        anchored = any(part is ONE and strict_sign(term) for part, (term, _) in zip(wild, terms))
        scale: Array = 0.0
        if all(part is ONE for part in wild) or (
            anchored and all(max(map(abs, algebra.bounds(part)[:2])) < 1e3 for part in wild)
        ):
            values = [self.value(term) for term, _ in terms]
        else:
            scale, shares = _relative_to_largest([self.log_size(part) for part in wild])
            values = [
                _scaled(sign(part), self.value(term / part)) * share
                for (term, _), part, share in zip(terms, wild, shares)
            ]
        lossy = not like_signed(base) and not all(term.op in ("input", "literal") for term in base.args)
        self.may_lose_digits |= lossy
        return (
            scale,
            _weighted_sum(terms, values),
            [c * v for (_, c), v in zip(terms, values) if lossy],
        )

    def _log_of_complement(self, z: Expression) -> Array:
        """log |1 - exp(z)|."""
        if strict_sign(z) and any(holds_exp(b) or b.op == "log" for b, _ in rewritten(z).factors()[1]):
            below_one = special.log1mexp_exp(self.log_size(z))  # z itself could underflow
        else:
            below_one = special.log1mexp(_scaled(sign(z), self.value(z)) if sign(z) else abs(self.value(z)))
        return below_one if sign(z) < 0 else below_one + jnp.where(self.value(z) > 0, self.value(z), 0)

    def _log_of_logarithm(self, inner: Expression) -> Array:
        """log |log u|. Where u is very near 1, that is log |u - 1|."""
        value = self.value(inner)
        # The best form of u - 1 may itself go by way of log u.
        if not strict_sign(inner) or inner.args[0].op == "input" or inner in self.opened:
            return special.log(abs(value))
        self.opened.add(inner)
        return special.log_neg_log(_scaled(-sign(inner), value), self.log_size(inner.args[0] - 1))

    @_cached
    def _log_probability(self, item: Expression) -> Array:
        *shapes, y = item.args
        if item.op == "Phi":
            return special.log_normal_cdf(self.value(y))
        log_of = lambda u: self.value(log_size(u)) + self.value(Defined(u).log().check)
        if item.op == "betainc":
            return incomplete.log_beta_tails(
                self.value(shapes[0]), self.value(shapes[1]), log_of(y), log_of(1 - y)
            )[0]
        if shapes[0].is_number and shapes[0].constant in range(1, 9) and item.op == "gammainc":
            return incomplete.log_erlang_cdf(int(shapes[0].constant), log_of(y))
        return incomplete.log_gamma_tails(self.value(shapes[0]), log_of(y))[item.op == "gammaincc"]


def _relative_to_largest(logs: Sequence[Array]) -> tuple[Array, list[Array]]:
    """The largest of some logarithms, and each number as a share of the largest."""
    largest: Array = logs[0]
    position: Array = 0
    for index, log in enumerate(logs[1:], 1):
        is_larger = ~(largest > log)
        largest, position = jnp.where(is_larger, log, largest), jnp.where(is_larger, index, position)
    shares = []
    for index, log in enumerate(logs):
        # A huge number less itself need not be 0, once the compiler has fused one copy into a product.
        is_largest = (position == index) | ((log == largest) & jnp.isinf(log))
        shares.append(jnp.exp(jnp.where(is_largest, 0.0, log - largest)))
    return largest, shares


def _grouped(item: Expression) -> Expression:
    """With a log u - a log v as a (log u - log v), whose bracket may have a better form."""
    groups: dict[Expression, list[tuple[Expression, float]]] = {}
    for term, c in item.terms():
        logs = [base for base, power in term.factors()[1] if base.op == "log" and power == 1]
        factor = term / logs[0] if len(logs) == 1 else ONE
        groups.setdefault(factor, []).append((term / factor, c))
    return total((factor * total(terms), 1.0) for factor, terms in groups.items())


def _log_betas(item: Expression) -> list[tuple[Expression, Expression, float]]:
    """The a, b and c of each c log B(a, b) that a sum holds as three log gammas."""
    gammas = {
        term.args[0]: c for term, c in item.terms() if term.op == "lgamma" and strict_sign(term.args[0]) > 0
    }
    betas = []
    for a, b in itertools.combinations(list(gammas), 2):
        if {a, b, a + b} <= gammas.keys() and gammas[a] == gammas[b] == -gammas[a + b]:
            betas.append((a, b, gammas[a]))
            del gammas[a], gammas[b], gammas[a + b]  # each belongs to one beta function only
    return betas


def _by_branch(item: Expression) -> Expression:
    """A sum that holds a `where`, as a `where` between two sums."""
    choices = [part for part in walk(item, ("sum", "product")) if part.op == "select"]
    if item.op != "sum" or not 0 < len({choice.args[0] for choice in choices}) <= _MOST_BRANCHES:
        return item
    condition = min((choice.args[0] for choice in choices), key=lambda part: part.rank)
    branch = lambda side: substitute(item, {c: c.args[side] for c in choices if c.args[0] is condition})
    return select(condition, branch(1), branch(2))


class Stabilised:
    """A logarithm as a JAX function of its inputs. It is NaN where its rounding error may be too large.

    If `relative`, a form is sought that also keeps the digits of a value near 0. `rounds` says whether a
    subtraction is left that may cost digits.
    """

    def __init__(self, formula: Defined, types: Sequence[Any], *, relative: bool = False) -> None:
        conditions = sorted(formula.conditions, key=lambda part: part.rank)

        def function(*inputs: Array) -> list[Array]:
            evaluation = _Evaluation(inputs, places_in(formula.value, *conditions))
            value = evaluation.value(formula.value) if relative else evaluation.exponent(formula.value)
            self.rounds = evaluation.may_lose_digits
            return [_add([jnp.asarray(value, float), *map(evaluation.value, conditions)])]

        self._types, self._graph = types, Graph(function, types)

    @functools.cached_property
    def _error(self) -> GraphNode:
        return ErrorBounds(self._graph).of(self._graph.outputs[0])

    def __call__(self, *inputs: Array) -> Array:
        typed = [jnp.asarray(value, kind.dtype) for value, kind in zip(inputs, self._types)]
        value, error = self._graph.evaluate([self._graph.outputs[0], self._error], typed, final=False)
        return where_computable(jnp.asarray(value), error)
