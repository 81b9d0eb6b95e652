"""From an `Expression` to JAX operations that keep its digits, or give NaN where they may not have."""

import functools
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from gexp_jax.numerics import incomplete, special
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.compiler.graph import Graph, GraphNode
from gexp_jax.numerics.compiler.rounding import ErrorBounds, where_computable
from gexp_jax.numerics.compiler.stabiliser import regrouping
from gexp_jax.numerics.compiler.stabiliser.algebra import (
    bounds,
    like_signed,
    log_near_one,
    log_size,
    regular,
    rewritten,
    sign,
    spread,
    strict_sign,
)
from gexp_jax.numerics.compiler.stabiliser.expression import (
    ONE,
    Expression,
    Power,
    Term,
    exponent_in,
    holds_exp,
    in_rank_order,
    inputs_of,
    node,
    product,
    walk,
)
from gexp_jax.numerics.compiler.stabiliser.from_jaxpr import PROBABILITIES, Call, Defined
from gexp_jax.numerics.compiler.stabiliser.singularities import Place, places_in
from gexp_jax.numerics.marks import standing_for

T = TypeVar("T")

# These can turn the rounding of their first argument into a large error.
_SENSITIVE = ("sin", "cos", "tan", "acos", "asin", "acosh", "atanh", "erf_inv", "pow")
# These pass through 0, so they underflow with their argument.
_SLOPE_AT_ZERO = {"sin": 1.0, "tan": 1.0, "atan": 1.0, "erf": 2 / math.sqrt(math.pi)}
_ROUNDINGS_OF_NOISE = 16  # a sum within so many roundings of its terms has no known sign
_NEAR_ONE = 0.5  # within this of 1, a logarithm is taken by log1p
_ERLANG_SHAPES = range(1, 9)  # for these, a short series gives the incomplete gamma function


def _add(values: Sequence[Any]) -> jax.Array:
    """The sum. Unlike Python's own, it adds no 0 to the traced operations."""
    if not values:
        return 0.0  # type: ignore[return-value]
    return functools.reduce(operator.add, values)


def _scaled(c: float, value: jax.Array) -> jax.Array:
    if c == 1:
        return value
    if c == -1:
        return -value
    return c * value


def _weighted_sum(terms: Sequence[Term], values: Sequence[jax.Array]) -> jax.Array:
    return _add([_scaled(c, value) for (_, c), value in zip(terms, values)])


def _sign_beyond_noise(value: jax.Array, terms: Sequence[jax.Array] | Sequence[float]) -> jax.Array:
    """The sign of a sum of these terms, or 0 where the sum is only rounding."""
    size = abs(value)
    noise = _ROUNDINGS_OF_NOISE * jnp.finfo(jnp.result_type(float)).eps * _add(list(map(abs, terms)))
    return jnp.where(size < noise, 0, jnp.sign(value))


def _log_unless_zero(difference: jax.Array) -> jax.Array:
    """Terms that round to the same number would give -inf, which passes for a chance of 0. This gives NaN."""
    value = special.log(difference) + jnp.where(difference == 0, jnp.nan, 0.0)
    return standing_for("log_of_difference", [difference], value)


def _relative_to_largest(logs: Sequence[jax.Array]) -> tuple[jax.Array, list[jax.Array]]:
    """The largest of some logarithms, and each number as a share of the largest."""
    largest = logs[0]
    position: jax.Array | int = 0
    for index, log in enumerate(logs[1:], 1):
        is_larger = ~(largest > log)
        largest, position = jnp.where(is_larger, log, largest), jnp.where(is_larger, index, position)
    shares = []
    for index, log in enumerate(logs):
        # A huge number less itself need not be 0, once the compiler has fused one copy into a product.
        is_largest = (position == index) | ((log == largest) & jnp.isinf(log))
        shares.append(jnp.exp(jnp.where(is_largest, 0.0, log - largest)))
    return largest, shares


def _may_leave_floats(item: Expression) -> bool:
    """Whether an expression can overflow or underflow at moderate values of its inputs."""
    parts = walk(item, ("sum", "product", *_SLOPE_AT_ZERO))
    return any(part.op in ("exp", *PROBABILITIES) for part in parts)


def _extreme_part(term: Expression) -> Expression:
    """The factors of known sign that may overflow or underflow, and so are kept as a logarithm."""
    return product(
        (base, power) for base, power in term.powers() if _may_leave_floats(base) and strict_sign(base)
    )


def _can_be_added_plainly(terms: Sequence[Term], extreme_parts: Sequence[Expression]) -> bool:
    """Whether no term can overflow, and any that underflows does so beside one that cannot."""
    has_ordinary_term = any(
        part is ONE and strict_sign(term) for part, (term, _) in zip(extreme_parts, terms)
    )
    if all(part is ONE for part in extreme_parts):
        return True
    return has_ordinary_term and all(map(regrouping.has_moderate_bounds, extreme_parts))


def _is_given(term: Expression) -> bool:
    return term.op in ("input", "literal")


def _is_harmless_to_add(term: Expression) -> bool:
    """Adding inputs, or their logarithms, errs only as a change in their last digits would."""
    is_log_of_input = term.op == "log" and term.args[0].op == "input"
    return term is ONE or _is_given(term) or is_log_of_input


def _is_shape_less_one(item: Expression) -> bool:
    """Whether a sum is ±(a - 1), for a positive scalar input a that can lie on either side of 1."""
    shape = item.args[0]
    if shape.op != "input" or (item.constant, *item.numbers) not in ((1, -1), (-1, 1)):
        return False
    lower, upper, _ = bounds(shape)
    return shape.detail.is_scalar and strict_sign(shape) > 0 and lower < 1 < upper


def _is_one_plus_known_sign(base: Expression) -> bool:
    """Whether it is 1 + r for a positive r, or 1 - exp(z) for a z of known sign."""
    if base.constant != 1:
        return False
    z = exponent_in(base)
    return like_signed(base) or (z is not None and sign(z) != 0)


def _has_factors_to_part(base: Expression) -> bool:
    """Whether it is a product, or a multiple of something, so that its logarithm is a sum."""
    is_multiple = base.op == "sum" and len(base.terms()) == 1
    return base.op == "product" or (is_multiple and log_size(base) is not node("log", base))


def _parameters_first(factor: Power) -> int:
    """A key for sorting. Parameters are the last inputs, and their product serves every observation."""
    base, _ = factor
    return -min((leaf.numbers[0] for leaf in inputs_of(base)), default=0)


class _Rescaled(NamedTuple):
    """A sum as exp(`log_scale`) × `rest`. `cancelling` has the terms of `rest`, if they may cancel."""

    log_scale: jax.Array | float
    rest: jax.Array
    cancelling: list[jax.Array]


def _cached(method: Callable[["_Evaluation", Expression], T]) -> Callable[["_Evaluation", Expression], T]:
    @functools.wraps(method)
    def recall(self: "_Evaluation", item: Expression) -> T:
        if (method, item) not in self.results:
            self.results[method, item] = method(self, item)
        return self.results[method, item]

    return recall


class _Evaluation:
    """One pass over expressions. `may_lose_digits` records whether a subtraction was left in any value.

    An expression can be asked for in four ways, and each has its own best route:

    - `value`, with a small relative error;
    - `exponent`, which is its value too, but where only the absolute error counts;
    - `log_size`, the logarithm of its size, which is right even where the value would overflow;
    - `signum`, its sign.
    """

    def __init__(self, inputs: Sequence[jax.Array], places: Sequence[Place]) -> None:
        self.inputs = inputs
        self.places = places
        self.may_lose_digits = False
        self.results: dict[Hashable, Any] = {}
        self._logs_opened: set[Expression] = set()

    @_cached
    def value(self, item: Expression) -> jax.Array:
        """The value, to a small relative error."""
        if item.op == "input":
            return self.inputs[item.numbers[0]]
        if item.op == "literal":
            return item.detail.value
        if item.is_number:
            return jnp.asarray(item.constant, float)
        if item.op == "sum":
            return self._value_of_sum(item)
        if item.op == "product":
            return self._value_of_product(item)
        if item.op == "log":
            return self._value_of_logarithm(item)
        if item.op == "exp" and item.args[0].op == "log_exprel":
            return special.exprel(self.exponent(item.args[0].args[0]))
        if item.op == "exp":
            return jnp.exp(self.exponent(item.args[0]))
        if item.op in PROBABILITIES:
            return jnp.exp(self._log_probability(item))
        if item.op == "log_exprel":
            return special.log_exprel(self.exponent(item.args[0]))
        if item.op == "require_nonnegative":
            return jnp.where(self.signum(item.args[0]) >= 0, 0.0, jnp.nan)
        if item.op == "select":
            condition, if_false, if_true = item.args
            return jnp.where(self.value(condition), self.value(if_true), self.value(if_false))
        return self._apply_function(item, [self.value(arg) for arg in item.args])

    def _apply_function(self, item: Expression, operands: Sequence[jax.Array]) -> jax.Array:
        if item.op in _SENSITIVE and item.args[0].op != "input":
            self.may_lose_digits = True
        if not isinstance(item.detail, Call):
            return getattr(lax, item.op)(*operands)
        call = item.detail, item.args  # it may have several results, of which this is one
        if call not in self.results:
            self.results[call] = item.detail(*operands)
        return self.results[call][item.numbers[0]]

    def _value_of_sum(self, item: Expression) -> jax.Array:
        z = exponent_in(item)
        if z is not None:
            return _scaled(-item.constant, special.expm1(self.value(z)))
        if not like_signed(item) and rewritten(item) is not item:
            return self.value(rewritten(item))
        if _is_shape_less_one(item):
            # a - 1 is compared with terms in log a, so it must carry the same rounding.
            return _scaled(item.numbers[0], special.expm1(special.log(self.value(item.args[0]))))
        terms = regrouping.regular_terms(item, self.places).terms()
        if not like_signed(item) and not all(_is_harmless_to_add(term) for term, _ in terms):
            self.may_lose_digits = True
        return _weighted_sum(terms, [self.value(term) for term, _ in terms])

    def _value_of_product(self, item: Expression) -> jax.Array:
        without_singularity = regular(item, self.places)
        if without_singularity is not item:
            return self.value(without_singularity)
        factors = item.powers()
        signed = [(base, power) for base, power in factors if strict_sign(base)]
        extreme_powers = [power for base, power in signed if _may_leave_floats(base)]
        value: Any = 1.0
        if len(extreme_powers) > 1 or any(power < 0 for power in extreme_powers):
            # One factor could overflow while another underflows, so they are multiplied in logarithms.
            value = _scaled(sign(product(signed)), jnp.exp(self.log_size(product(signed))))
            factors = [pair for pair in factors if pair not in signed]
        for base, power in sorted(factors, key=_parameters_first):
            factor = self.value(base)
            if power < 0:
                factor = special.reciprocal(factor)
            if abs(power) != 1:
                factor = factor ** abs(power)
            value = value * factor
        return value

    def _value_of_logarithm(self, item: Expression) -> jax.Array:
        """A logarithm to a small relative error, also near 0: a huge exponent may multiply it."""
        base = item.args[0]
        if _is_one_plus_known_sign(base) or base.op in ("input", "literal", "select", *PROBABILITIES):
            return self._log_of_base(base)
        better = log_near_one(base)
        if better is not None and better is not item:
            return self.value(better)
        is_log1p = base.constant == 1 and rewritten(base) is base
        if not is_log1p:
            self.may_lose_digits = True
        return self._log_of_base(base)

    @_cached
    def exponent(self, item: Expression) -> jax.Array:
        """The value of an expression that is a logarithm, so that only its absolute error counts."""
        item = regrouping.regular_terms(spread(item), self.places)
        joined = []  # the values of groups of terms that have a function of their own
        for term, c in item.terms():
            excess = regrouping.as_excess(item, term, c)
            if excess is not None:
                item = excess.rest
                joined.append(_scaled(c, special.log1mexp_exp_excess(self.log_size(excess.z))))
        for beta in regrouping.log_betas(item):
            item = item - beta.as_log_gammas()
            log_beta = incomplete.log_beta(self.value(beta.a), self.value(beta.b))
            joined.append(_scaled(beta.coefficient, log_beta))
        terms = item.terms()
        values = []
        for term, _ in terms:
            if term.op == "log":
                values.append(self._log_of_base(term.args[0]))
            else:
                values.append(self.value(term))
        return _add([*joined, _weighted_sum(terms, values)])

    def log_size(self, item: Expression) -> jax.Array:
        """log |item|, to a small absolute error."""
        return self.exponent(log_size(item))

    @_cached
    def signum(self, item: Expression) -> Real:
        """The sign, found without a value that could underflow; 0 where it is lost in rounding."""
        if sign(item):
            return float(sign(item))
        without_singularity = regular(item, self.places)
        if without_singularity is not item:
            return self.signum(without_singularity)
        coefficient, factors = item.factors()
        if factors != [(item, 1)]:
            signum: Real = math.copysign(1, coefficient)
            for base, power in factors:
                if power % 2:
                    signum = signum * self.signum(base)
            return signum
        if item.op == "log":  # near 0 it has the rounding of its argument, which is near 1
            return _sign_beyond_noise(self.value(item), [1.0])
        if item.op != "sum":
            return _sign_beyond_noise(self.value(item), [])
        z = exponent_in(item)
        if z is not None:
            return -self.signum(z)
        better = regrouping.by_branch(rewritten(item))
        if better is not item:
            return self.signum(better)
        rescaled = self._rescaled(item)
        return _sign_beyond_noise(rescaled.rest, rescaled.cancelling)

    @_cached
    def _log_of_base(self, base: Expression) -> jax.Array:
        """log |base|, to a small absolute error, and to a small relative one if the base is 1 + r."""
        if base.op == "select":
            condition, if_false, if_true = base.args
            return jnp.where(
                self.value(condition), self.value(log_size(if_true)), self.value(log_size(if_false))
            )
        if base.op in PROBABILITIES:
            return self._log_probability(base)
        if base.op in _SLOPE_AT_ZERO and strict_sign(base) and strict_sign(base.args[0]):
            return self._log_through_zero(base)
        if base.op == "pow":
            power, size = self.value(base.args[1]), self.value(log_size(base.args[0]))
            return power * jnp.where((power == 0) & jnp.isinf(size), 0, size)
        terms = base.terms()
        if len(terms) > 1:
            return self._log_of_sum(base)
        if terms and terms[0][0].op == "log":
            logarithm, c = terms[0]
            return self._log_of_logarithm(logarithm) + math.log(abs(c))
        if _has_factors_to_part(base):
            return self.log_size(base)
        if sign(base) > 0:
            return special.log(self.value(base))
        return special.log(abs(self.value(base)))

    def _log_through_zero(self, base: Expression) -> jax.Array:
        """log |f(y)|, which for a tiny y is that of f'(0) y."""
        log_y = self.log_size(base.args[0])
        is_tiny = log_y < special.NEGLIGIBLE_LOG
        plain = special.log(abs(jnp.where(is_tiny, 1.0, self.value(base))))
        return jnp.where(is_tiny, log_y + math.log(_SLOPE_AT_ZERO[base.op]), plain)

    def _log_of_sum(self, base: Expression) -> jax.Array:
        z = exponent_in(base)
        if z is not None:
            return self._log_of_complement(z) + math.log(abs(base.constant))
        if base.constant == 1 and len(base.args) == 1 and like_signed(base):
            return self._log_of_one_plus(base - 1)
        if not like_signed(base):
            better = regrouping.by_branch(rewritten(base))
            if better is not base:
                return self.log_size(better)
        without_singularity = regular(base, self.places)
        if without_singularity is not base:
            return self.log_size(without_singularity)
        value = self._log_of_rescaled(base)
        if base.constant != 1:
            return value
        excess = self.value(base - 1)
        is_near_one = abs(excess) < _NEAR_ONE
        return jnp.where(is_near_one, special.log1p(jnp.where(is_near_one, excess, 0)), value)

    def _log_of_one_plus(self, excess: Expression) -> jax.Array:
        if _may_leave_floats(excess) and strict_sign(excess) and math.isinf(bounds(excess).upper):
            return special.softplus(self.log_size(excess))
        return special.log1p(self.value(excess))

    def _log_of_rescaled(self, base: Expression) -> jax.Array:
        log_scale, size, cancelling = self._rescaled(base)
        if sign(base) <= 0:
            size = abs(size)
        if cancelling:
            return log_scale + _log_unless_zero(size)
        return log_scale + special.log(size)

    @_cached
    def _rescaled(self, base: Expression) -> _Rescaled:
        """A sum, with the size of its largest term taken out if the terms could overflow or underflow."""
        terms = [(regular(term, self.places), c) for term, c in base.terms()]
        extreme_parts = [_extreme_part(term) for term, _ in terms]
        log_scale: jax.Array | float = 0.0
        if _can_be_added_plainly(terms, extreme_parts):
            values = [self.value(term) for term, _ in terms]
        else:
            log_scale, shares = _relative_to_largest([self.log_size(part) for part in extreme_parts])
            values = [
                _scaled(sign(part), self.value(term / part)) * share
                for (term, _), part, share in zip(terms, extreme_parts, shares)
            ]
        rest = _weighted_sum(terms, values)
        if like_signed(base) or all(map(_is_given, base.args)):
            return _Rescaled(log_scale, rest, [])
        self.may_lose_digits = True
        return _Rescaled(log_scale, rest, [c * value for (_, c), value in zip(terms, values)])

    def _log_of_complement(self, z: Expression) -> jax.Array:
        """log |1 - exp(z)|, which is log(1 - exp(-|z|)) + max(z, 0)."""
        if strict_sign(z) and any(holds_exp(base) or base.op == "log" for base in rewritten(z).bases()):
            below_one = special.log1mexp_exp(self.log_size(z))  # z itself could underflow
        elif sign(z):
            below_one = special.log1mexp(_scaled(sign(z), self.value(z)))
        else:
            below_one = special.log1mexp(abs(self.value(z)))
        if sign(z) < 0:
            return below_one
        return below_one + jnp.where(self.value(z) > 0, self.value(z), 0)

    def _log_of_logarithm(self, inner: Expression) -> jax.Array:
        """log |log u|. Where u is very near 1, that is log |u - 1|."""
        value = self.value(inner)
        # The best form of u - 1 may itself go by way of log u, so that route is taken only once.
        if not strict_sign(inner) or inner.args[0].op == "input" or inner in self._logs_opened:
            return special.log(abs(value))
        self._logs_opened.add(inner)
        return special.log_neg_log(_scaled(-sign(inner), value), self.log_size(inner.args[0] - 1))

    def _log_of_nonnegative(self, item: Expression) -> jax.Array:
        """The logarithm, or NaN where the expression is negative."""
        return self.value(log_size(item)) + self.value(Defined(item).log().check)

    @_cached
    def _log_probability(self, item: Expression) -> jax.Array:
        *shapes, y = item.args
        log_of = self._log_of_nonnegative
        if item.op == "Phi":
            return special.log_normal_cdf(self.value(y))
        if item.op == "betainc":
            a, b = map(self.value, shapes)
            lower, _ = incomplete.log_beta_tails(a, b, log_of(y), log_of(1 - y))
            return lower
        shape = shapes[0]
        if item.op == "gammainc" and shape.is_number and shape.constant in _ERLANG_SHAPES:
            return incomplete.log_erlang_cdf(int(shape.constant), log_of(y))
        lower, upper = incomplete.log_gamma_tails(self.value(shape), log_of(y))
        if item.op == "gammainc":
            return lower
        return upper


class Stabilised:
    """A logarithm as a JAX function of its inputs. It is NaN where its rounding error may be too large.

    If `relative`, a form is sought that also keeps the digits of a value near 0. `may_lose_digits` says
    whether a subtraction is left that may cost digits.
    """

    def __init__(
        self, formula: Defined, types: Sequence[jax.ShapeDtypeStruct], *, relative: bool = False
    ) -> None:
        conditions = in_rank_order(formula.conditions)

        def function(*inputs: jax.Array) -> list[Array]:
            evaluation = _Evaluation(inputs, places_in([formula.value, *conditions], bounds))
            evaluate = evaluation.exponent
            if relative:
                evaluate = evaluation.value
            value = evaluate(formula.value)
            self.may_lose_digits = evaluation.may_lose_digits
            return [_add([jnp.asarray(value, float), *map(evaluation.value, conditions)])]

        self._types = types
        self._graph = Graph(function, types)

    @functools.cached_property
    def _error(self) -> GraphNode:
        return ErrorBounds(self._graph).of(self._graph.outputs[0])

    def __call__(self, *inputs: Real) -> jax.Array:
        typed = [jnp.asarray(value, kind.dtype) for value, kind in zip(inputs, self._types)]
        value, error = self._graph.evaluate([self._graph.outputs[0], self._error], typed, final=False)
        return where_computable(jnp.asarray(value), error)
