"""Losses. A Bayes estimate is a function of posterior expectations or quantiles of the target g."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np

from gexp_jax.errors import SpecificationError, suggest
from gexp_jax.numerics.adapter.fingerprints import digest
from gexp_jax.numerics.arguments import PROBABILITY, number_in
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.compiler.user_function import UserFunction
from gexp_jax.numerics.pytree import Array, ArrayLike, array_module, host, is_traced, pytree, show, static


class Need(NamedTuple):
    """One posterior summary: E[f], log E[exp(f)], or the quantile of g at `level`.

    `function` gives f from g or, if `of_log`, from log g, which may hold where g overflows.
    """

    kind: Literal["mean", "log_mean_exp", "quantile"]
    function: Callable[[Array], Array] = lambda g: g
    level: Array = None
    of_log: bool = False
    is_power: bool = False  # of g, so that f is positive where g is

    def at(self, value: Array) -> Array:
        """f at a value of g."""
        return self.function(array_module(value).log(value) if self.of_log else value)

    def log_size(self, f: Array) -> Array:
        """The log of the size of what is averaged."""
        return array_module(f).log(abs(f)) if self.kind == "mean" else f


@dataclass(frozen=True)
class _Rule:
    needs: Callable[[Array], Sequence[Need]]
    combine: Callable[..., Array]
    penalty: Callable[[Array, Array, Array], Array] | None
    in_range: bool = True  # whether the result is on the target's own scale


@compiled("function", light=small)
def _mapped(*arrays: Array, function: UserFunction) -> Array:
    return jnp.vectorize(function)(*arrays)


def elementwise(function: UserFunction, *arrays: Array) -> Array:
    """A user's function of numbers, over arrays."""
    return function(*arrays) if is_traced(arrays) else host(_mapped(*arrays, function=function))


@dataclass(frozen=True)
class _UsersRule:
    """A `_Rule` that is equal to any other whose functions have the same graphs."""

    expectations: tuple[UserFunction, ...]
    estimate: UserFunction
    scored: Callable[[Array, Array], Array] | None
    in_range = True

    @property
    def fingerprint(self) -> str:
        return digest(*(f.fingerprint for f in (*self.expectations, self.estimate)))

    def needs(self, _: None) -> list[Need]:
        return [Need("mean", lambda g, f=f: elementwise(f, g)) for f in self.expectations]  # type: ignore[misc]

    def combine(self, _: None, *means: Array) -> Array:
        return elementwise(self.estimate, *means)

    @property
    def penalty(self) -> Callable[[Array, Array, Array], Array] | None:
        scored: Any = self.scored
        return scored and (lambda d, g, _: scored(d, g))

    def afresh(self) -> "_UsersRule":
        return _UsersRule(tuple(f.afresh() for f in self.expectations), self.estimate.afresh(), self.scored)


@pytree
class Loss:
    """A loss function, known by its Bayes estimate. Make one with a function of `gx.losses`.

    Examples
    --------
    >>> gx.losses.linex(2).label
    'linex:2'
    """

    constant: Array
    name: str = static()
    rule: _Rule | _UsersRule = static()

    @property
    def label(self) -> str:
        """The name in tables, as the command line writes it: `squared`, `linex:2`."""
        return self.name if self.constant is None else f"{self.name}:{show(self.constant, 12)}"

    def needs(self) -> Sequence[Need]:
        return self.rule.needs(self.constant)

    def combine(self, summaries: Sequence[Array]) -> Array:
        return self.rule.combine(self.constant, *summaries)

    def penalty(self, estimate: Array, truth: Array) -> Array:
        """The loss of an estimate.

        Its mean over replicates is the risk. NaN for a custom loss without one.
        """
        if self.rule.penalty is None:
            return np.nan * estimate
        return self.rule.penalty(estimate, truth, self.constant)

    def __repr__(self) -> str:
        return f"Loss({self.label})"


def _exp(value: Array) -> Array:
    return array_module(value).exp(value)


def _log_moment(power: Array) -> Need:
    return Need("log_mean_exp", lambda log_g: power * log_g, of_log=True)


def _linex_penalty(error: Array) -> Array:
    return array_module(error).expm1(error) - error


_SQUARED = _Rule(lambda _: [Need("mean", is_power=True)], lambda _, mean: mean, lambda d, g, _: (d - g) ** 2)
_ABSOLUTE = _Rule(
    lambda _: [Need("quantile", level=0.5)], lambda _, median: median, lambda d, g, _: abs(d - g)
)
_PINBALL = _Rule(
    lambda q: [Need("quantile", level=q)], lambda _, value: value, lambda d, g, q: (g - d) * (q - (g < d))
)
_LINEX = _Rule(
    lambda c: [Need("log_mean_exp", lambda g: -c * g)],
    lambda c, log_mgf: -log_mgf / c,
    lambda d, g, c: _linex_penalty(c * (d - g)),
)
_ENTROPY = _Rule(
    lambda c: [_log_moment(-c)],
    lambda c, log_moment: _exp(-log_moment / c),
    lambda d, g, c: _linex_penalty(c * array_module(d, g).log(d / g)),
)
_PRECAUTIONARY = _Rule(
    lambda _: [_log_moment(1), _log_moment(-1)],
    lambda _, log_mean, log_inverse: _exp((log_mean - log_inverse) / 2),
    lambda d, g, _: (d - g) ** 2 / (d * g),
)
_ROOT_MEAN_SQUARE = _Rule(
    lambda _: [_log_moment(2)],
    lambda _, log_square: _exp(log_square / 2),
    lambda d, g, _: (d - g) ** 2 / d,
)
_FIRST_TWO = lambda _: [Need("mean", is_power=True), Need("mean", lambda g: g**2, is_power=True)]

VARIANCE = Loss(None, "variance", _Rule(_FIRST_TWO, lambda _, m1, m2: m2 - m1**2, None, in_range=False))
"""No loss, but it is computed like one."""

MOMENT = _Rule(
    lambda k: [Need("mean", lambda g: g**k, is_power=True)], lambda _, moment: moment, None, in_range=False
)


def _nonzero(value: Any, name: str, remark: str = "") -> Array:
    number = number_in(value, f"The constant of {name}")
    if not is_traced(number) and number == 0:
        raise SpecificationError(f"{name}({value!r}): give a nonzero number{remark}.")
    return number


def squared() -> Loss:
    """Squared error: the posterior mean.

    Returns
    -------
    Loss

    Examples
    --------
    >>> posterior = gx.quadrature(gx.Exponential, [1.0, 2.0, 3.0])
    >>> print(round(posterior.estimate("lam", gx.losses.squared()).value, 4))
    0.5
    """
    return Loss(None, "squared", _SQUARED)


def absolute() -> Loss:
    """Absolute error: the posterior median.

    Returns
    -------
    Loss

    Examples
    --------
    >>> posterior = gx.quadrature(gx.Exponential, [1.0, 2.0, 3.0])
    >>> print(round(posterior.estimate("lam", gx.losses.absolute()).value, 4))
    0.4457
    """
    return Loss(None, "absolute", _ABSOLUTE)


def pinball(q: ArrayLike) -> Loss:
    """The asymmetric linear loss whose estimate is the posterior quantile at q.

    Parameters
    ----------
    q : float
        The probability.

    Returns
    -------
    Loss

    Examples
    --------
    >>> posterior = gx.quadrature(gx.Exponential, [1.0, 2.0, 3.0])
    >>> print(round(posterior.estimate("lam", gx.losses.pinball(0.9)).value, 4))
    0.8871
    """
    return Loss(number_in(q, "The constant of pinball", PROBABILITY), "pinball", _PINBALL)


def linex(c: ArrayLike) -> Loss:
    """exp(c (d - g)) - c (d - g) - 1, whose estimate is -log E[exp(-c g)] / c.

    Parameters
    ----------
    c : float
        A positive c makes an estimate d that is too high cost more than one that is too low.

    Returns
    -------
    Loss

    Examples
    --------
    >>> posterior = gx.quadrature(gx.Exponential, [1.0, 2.0, 3.0])
    >>> print(round(posterior.estimate("lam", gx.losses.linex(2)).value, 4))
    0.4315
    """
    return Loss(_nonzero(c, "linex", "; the limit at 0 is squared"), "linex", _LINEX)


def entropy(c: ArrayLike) -> Loss:
    """General entropy, (d / g)^c - c log(d / g) - 1, whose estimate is E[g^-c]^(-1/c).

    Parameters
    ----------
    c : float
        Any nonzero number. At -1 the estimate is the posterior mean.

    Returns
    -------
    Loss

    Examples
    --------
    >>> posterior = gx.quadrature(gx.Exponential, [1.0, 2.0, 3.0])
    >>> print(round(posterior.estimate("lam", gx.losses.entropy(1)).value, 4))
    0.3333
    """
    return Loss(_nonzero(c, "entropy"), "entropy", _ENTROPY)


def precautionary() -> Loss:
    """(d - g)² / (d g), whose estimate is sqrt(E[g] / E[1/g]), as in Pazira and Nasiri (2010).

    Returns
    -------
    Loss

    Examples
    --------
    >>> posterior = gx.quadrature(gx.Exponential, [1.0, 2.0, 3.0])
    >>> print(round(posterior.estimate("lam", gx.losses.precautionary()).value, 4))
    0.4082
    """
    return Loss(None, "precautionary", _PRECAUTIONARY)


def root_mean_square() -> Loss:
    """(d - g)² / d, which other authors call precautionary; its estimate is sqrt(E[g²]).

    Returns
    -------
    Loss

    Examples
    --------
    >>> posterior = gx.quadrature(gx.Exponential, [1.0, 2.0, 3.0])
    >>> print(round(posterior.estimate("lam", gx.losses.root_mean_square()).value, 4))
    0.5774
    """
    return Loss(None, "root_mean_square", _ROOT_MEAN_SQUARE)


def custom(
    estimate: Callable[..., Array],
    expectations: Sequence[Callable[[Array], Array]],
    *,
    name: str = "custom",
    penalty: Callable[[Array, Array], Array] | None = None,
) -> Loss:
    """Your own loss, whose Bayes estimate is `estimate(E[f1(g)], E[f2(g)], ...)` for these `expectations`.

    Parameters
    ----------
    estimate : callable
        The Bayes estimate, from the expectations in their order.
    expectations : list of callable
        Functions of the target g, written with `jax.numpy`.
    name : str
        Its label in tables.
    penalty : callable, optional
        The loss itself, as `penalty(d, g)`, which a study needs for the risk.

    Returns
    -------
    Loss

    Examples
    --------
    >>> posterior = gx.quadrature(gx.Exponential, [1.0, 2.0, 3.0])
    >>> print(round(posterior.estimate("lam", gx.losses.custom(jnp.exp, [jnp.log])).value, 4))
    0.4194
    """
    if not (
        isinstance(expectations, Sequence) and expectations and all(map(callable, (estimate, *expectations)))
    ):
        raise SpecificationError(
            "custom takes a function of expectations, and a list of functions of the target."
        )
    traced = [UserFunction(f, "function of the loss", [0.0]) for f in expectations]
    combined = UserFunction(estimate, "estimate of the loss", [0.0] * len(traced))
    return Loss(None, name, _UsersRule(tuple(traced), combined, penalty))


@dataclass(frozen=True)
class _OneSummary:
    """A rule whose estimate is one of the summaries that another rule needs."""

    rule: _Rule | _UsersRule
    index: int
    in_range, penalty = False, None

    def needs(self, constant: Array) -> list[Need]:
        return [self.rule.needs(constant)[self.index]]

    def combine(self, _: Array, summary: Array) -> Array:
        return summary


def summary_of(loss: Loss, index: int) -> Loss:
    return replace(loss, rule=_OneSummary(loss.rule, index))  # type: ignore[arg-type]


@pytree
class BalancedLoss(Loss):
    weight: float = static()

    @property
    def plain(self) -> Loss:
        return Loss(self.constant, self.name, self.rule)

    @property
    def label(self) -> str:
        return f"balanced:{self.weight:.12g}:{self.plain.label}"

    def penalty(self, estimate: Array, truth: Array) -> Array:
        """That of the plain loss, so that estimators with different weights can be compared."""
        return self.plain.penalty(estimate, truth)


def balanced(loss: Loss | str, weight: float) -> Loss:
    """weight × L(d, MLE) + (1 - weight) × L(d, g), which draws the Bayes estimate towards the MLE.

    In text it is
    `balanced:0.3:linex:2`. A study gives its risk under L itself.

    Parameters
    ----------
    loss : Loss or str
        The plain loss L.
    weight : float
        At least 0, and below 1.

    Returns
    -------
    Loss

    Examples
    --------
    >>> posterior = gx.quadrature(gx.Exponential, [1.0, 2.0, 3.0])
    >>> print(round(posterior.estimate("lam", gx.losses.balanced("entropy:1", 0.5)).value, 4))
    0.4
    """
    plain = as_loss(loss)
    if (
        isinstance(plain, BalancedLoss)
        or not 0 <= (share := float(number_in(weight, "The weight of balanced"))) < 1
    ):
        raise SpecificationError("balanced takes a plain loss, and a weight that is at least 0 and below 1.")
    return BalancedLoss(plain.constant, plain.name, plain.rule, share)


_PLAIN = {make.__name__: make for make in (squared, absolute, precautionary, root_mean_square)}
_WITH_CONSTANT = {make.__name__: make for make in (linex, entropy, pinball)}


def as_loss(spec: Loss | str | None) -> Loss:
    """A loss from a text such as `linex:2`; squared error by default."""
    if isinstance(spec, Loss) and isinstance(spec.rule, _UsersRule):
        return replace(spec, rule=spec.rule.afresh())
    if spec is None or isinstance(spec, Loss):
        return squared() if spec is None else spec
    if not isinstance(spec, str):
        raise SpecificationError(
            f"{spec!r} is no loss. Give gx.losses.linex(2), or a text such as 'linex:2'."
        )
    name, colon, constant = (part.strip() for part in spec.lower().partition(":"))
    if name == "balanced" and "balanced" in constant.lower():
        raise SpecificationError("balanced takes a plain loss, and no balanced one.")
    if name == "balanced" and constant:
        weight, _, plain = constant.partition(":")
        return balanced(plain or "squared", weight)  # type: ignore[arg-type]
    if name in _PLAIN and not colon:
        return _PLAIN[name]()
    if name in _WITH_CONSTANT and constant:
        return _WITH_CONSTANT[name](constant)
    known = [*_PLAIN, *(f"{n}:C" for n in _WITH_CONSTANT), "balanced:W:LOSS"]
    raise SpecificationError(f"There is no loss {spec!r}. {suggest(name, known)}")
