"""Losses. A Bayes estimate is a function of posterior expectations or quantiles of the target.

Throughout, g is the target and d is an estimate of it.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np

from gexp_jax.errors import SpecificationError, suggest
from gexp_jax.model.known_values import require_known
from gexp_jax.numerics.adapter.fingerprints import digest
from gexp_jax.numerics.arguments import PROBABILITY, number_in
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.compiler.user_function import UserFunction
from gexp_jax.numerics.pytree import ArrayLike, array_module, host, is_traced, pytree, show, static


def _identity(g: Array) -> Array:
    return g


class Need(NamedTuple):
    """One posterior summary that a loss needs: E[f(g)], log E[exp(f(g))], or a quantile of g."""

    kind: Literal["mean", "log_mean_exp", "quantile"]
    function: Callable[[Array], Array] = _identity  # f
    level: Real = 0.5  # the probability of a quantile
    of_log: bool = False  # whether `function` takes log g, which may be finite where g overflows
    is_power: bool = False  # whether f is a power of g, and so is positive where g is

    def at(self, value: Array) -> Array:
        """f at a value of g."""
        if self.of_log:
            return self.function(array_module(value).log(value))
        return self.function(value)

    def log_size(self, f: Array) -> Array:
        """The log of the absolute value of what is averaged, which is f or exp(f)."""
        if self.kind == "mean":
            return array_module(f).log(abs(f))
        return f


@dataclass(frozen=True)
class _Rule:
    """How a loss with the constant c gives its Bayes estimate.

    A stored study records the names of these functions, so those of a released loss must not be renamed.
    """

    needs: Callable[..., Sequence[Need]]  # from c, the posterior summaries that the estimate needs
    combine: Callable[..., Array]  # from c and those summaries, the estimate
    penalty: Callable[..., Array] | None  # from d, g and c, the loss itself
    in_range: bool = True  # whether the result must lie in the target's range, as a variance need not


@compiled("function", light=small)
def _vectorised(*arrays: Array, function: UserFunction) -> Array:
    return jnp.vectorize(function)(*arrays)


def _elementwise(function: UserFunction, *arrays: Array) -> Array:
    """A user's function of numbers, applied to arrays."""
    if is_traced(arrays):
        return function(*arrays)
    return host(_vectorised(*arrays, function=function))


@dataclass(frozen=True)
class _UsersRule:
    """The rule of a custom loss. It is equal to any other whose functions have the same graphs."""

    expectations: tuple[UserFunction, ...]
    estimate: UserFunction
    scored: Callable[[Array, Array], Array] | None
    in_range = True

    @property
    def fingerprint(self) -> str:
        return digest(*(f.fingerprint for f in (*self.expectations, self.estimate)))

    def needs(self, constant: None) -> list[Need]:
        return [Need("mean", functools.partial(_elementwise, f)) for f in self.expectations]

    def combine(self, constant: None, *means: Array) -> Array:
        return _elementwise(self.estimate, *means)

    @property
    def penalty(self) -> Callable[..., Array] | None:
        scored = self.scored
        if scored is None:
            return None
        return lambda d, g, _: scored(d, g)

    def afresh(self) -> "_UsersRule":
        """With the functions traced again, since a global that they read may have changed."""
        return _UsersRule(tuple(f.afresh() for f in self.expectations), self.estimate.afresh(), self.scored)


@dataclass(frozen=True)
class _OneSummary:
    """A rule whose estimate is one of the summaries that another rule needs."""

    rule: "_AnyRule"
    index: int
    in_range = False
    penalty = None

    def needs(self, constant: Any) -> list[Need]:
        return [self.rule.needs(constant)[self.index]]

    def combine(self, constant: Any, summary: Array) -> Array:
        return summary


_AnyRule = _Rule | _UsersRule | _OneSummary


@pytree
class Loss:
    """A loss function, which determines a Bayes estimate. Make one with a function of `gx.losses`.

    Examples
    --------
    >>> gx.losses.linex(2).label
    'linex:2'
    """

    constant: Any  # a number, or None if the loss has no constant
    name: str = static()
    rule: _AnyRule = static()

    @property
    def label(self) -> str:
        """The name in tables, as the command line writes it: `squared`, `linex:2`."""
        if self.constant is None:
            return self.name
        return f"{self.name}:{show(self.constant, 12)}"

    def needs(self) -> Sequence[Need]:
        """The posterior summaries that the Bayes estimate is made from."""
        return self.rule.needs(self.constant)

    def combine(self, summaries: Sequence[Array]) -> Array:
        """The Bayes estimate, from the summaries in the order of `needs`."""
        return self.rule.combine(self.constant, *summaries)

    def penalty(self, estimate: Any, truth: Any) -> Any:
        """The loss of an estimate, whose mean over replicates is the risk.

        It is NaN for a custom loss that was given no `penalty`.
        """
        if self.rule.penalty is None:
            return np.nan * estimate
        return self.rule.penalty(estimate, truth, self.constant)

    def __repr__(self) -> str:
        return f"Loss({self.label})"


def summary_of(loss: Loss, index: int) -> Loss:
    """A stand-in for a loss, whose estimate is one of the posterior summaries that the loss needs."""
    return replace(loss, rule=_OneSummary(loss.rule, index))


def _exp(value: Array) -> Array:
    return array_module(value).exp(value)


def _log_moment(power: Real) -> Need:
    """log E[g^power]."""
    return Need("log_mean_exp", lambda log_g: power * log_g, of_log=True)


def _linex_penalty(error: Array) -> Array:
    return array_module(error).expm1(error) - error


_SQUARED = _Rule(
    needs=lambda _: [Need("mean", is_power=True)],
    combine=lambda _, mean: mean,
    penalty=lambda d, g, _: (d - g) ** 2,
)
_ABSOLUTE = _Rule(
    needs=lambda _: [Need("quantile", level=0.5)],
    combine=lambda _, median: median,
    penalty=lambda d, g, _: abs(d - g),
)
_PINBALL = _Rule(
    needs=lambda q: [Need("quantile", level=q)],
    combine=lambda _, quantile: quantile,
    penalty=lambda d, g, q: (g - d) * (q - (g < d)),
)
_LINEX = _Rule(
    needs=lambda c: [Need("log_mean_exp", lambda g: -c * g)],
    combine=lambda c, log_mgf: -log_mgf / c,
    penalty=lambda d, g, c: _linex_penalty(c * (d - g)),
)
_ENTROPY = _Rule(
    needs=lambda c: [_log_moment(-c)],
    combine=lambda c, log_moment: _exp(-log_moment / c),
    penalty=lambda d, g, c: _linex_penalty(c * array_module(d, g).log(d / g)),
)
_PRECAUTIONARY = _Rule(
    needs=lambda _: [_log_moment(1), _log_moment(-1)],
    combine=lambda _, log_mean, log_inverse: _exp((log_mean - log_inverse) / 2),
    penalty=lambda d, g, _: (d - g) ** 2 / (d * g),
)
_ROOT_MEAN_SQUARE = _Rule(
    needs=lambda _: [_log_moment(2)],
    combine=lambda _, log_square: _exp(log_square / 2),
    penalty=lambda d, g, _: (d - g) ** 2 / d,
)

# The posterior variance and moments belong to no loss, but they are computed in the same way.
_VARIANCE = _Rule(
    needs=lambda _: [Need("mean", is_power=True), Need("mean", lambda g: g**2, is_power=True)],
    combine=lambda _, mean, mean_square: mean_square - mean**2,
    penalty=None,
    in_range=False,
)
VARIANCE = Loss(None, "variance", _VARIANCE)
MOMENT = _Rule(
    needs=lambda k: [Need("mean", lambda g: g**k, is_power=True)],
    combine=lambda _, moment: moment,
    penalty=None,
    in_range=False,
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
    estimate: Callable[..., Any],
    expectations: Sequence[Callable[[Any], Any]],
    *,
    name: str = "custom",
    penalty: Callable[[Any, Any], Any] | None = None,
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
    is_list = isinstance(expectations, Sequence) and len(expectations) > 0
    if not is_list or not all(map(callable, (estimate, *expectations))):
        raise SpecificationError(
            "custom takes a function of expectations, and a list of functions of the target."
        )
    traced = [UserFunction(f, "function of the loss", [0.0]) for f in expectations]
    combined = UserFunction(estimate, "estimate of the loss", [0.0] * len(traced))
    return Loss(None, name, _UsersRule(tuple(traced), combined, penalty))


@pytree
class BalancedLoss(Loss):
    """What `balanced` gives."""

    weight: float = static()

    @property
    def plain(self) -> Loss:
        return Loss(self.constant, self.name, self.rule)

    @property
    def label(self) -> str:
        return f"balanced:{self.weight:.12g}:{self.plain.label}"

    def penalty(self, estimate: Any, truth: Any) -> Any:
        """The plain loss of an estimate, so that estimators with different weights can be compared."""
        return self.plain.penalty(estimate, truth)


def balanced(loss: Loss | str, weight: float) -> Loss:
    """weight × L(d, MLE) + (1 - weight) × L(d, g), which draws the Bayes estimate towards the MLE.

    As text it is written `balanced:0.3:linex:2`. A study gives its risk under L itself.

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
    return _balanced(as_loss(loss), weight)


def _balanced(plain: Loss, weight: float | str) -> Loss:
    require_known("The weight of balanced", weight)
    share = float(number_in(weight, "The weight of balanced"))
    if isinstance(plain, BalancedLoss) or not 0 <= share < 1:
        raise SpecificationError("balanced takes a plain loss, and a weight that is at least 0 and below 1.")
    return BalancedLoss(plain.constant, plain.name, plain.rule, share)


_WITHOUT_CONSTANT = {make.__name__: make for make in (squared, absolute, precautionary, root_mean_square)}
_WITH_CONSTANT: dict[str, Callable[..., Loss]] = {make.__name__: make for make in (linex, entropy, pinball)}


def _balanced_from_text(arguments: str) -> Loss:
    """From what follows `balanced:`, such as `0.3:linex:2`."""
    if "balanced" in arguments:
        raise SpecificationError("balanced takes a plain loss, and no balanced one.")
    weight, _, plain = arguments.partition(":")
    if not plain:
        return _balanced(squared(), weight)
    return _balanced(_from_text(plain), weight)


def _from_text(text: str) -> Loss:
    name, colon, constant = (part.strip() for part in text.lower().partition(":"))
    if name == "balanced" and constant:
        return _balanced_from_text(constant)
    if name in _WITHOUT_CONSTANT and not colon:
        return _WITHOUT_CONSTANT[name]()
    if name in _WITH_CONSTANT and constant:
        return _WITH_CONSTANT[name](constant)
    known = [*_WITHOUT_CONSTANT, *(f"{other}:C" for other in _WITH_CONSTANT), "balanced:W:LOSS"]
    raise SpecificationError(f"There is no loss {text!r}. {suggest(name, known)}")


def as_loss(spec: Loss | str | None) -> Loss:
    """A loss from a text such as `linex:2`; squared error by default."""
    if spec is None:
        return squared()
    if isinstance(spec, str):
        return _from_text(spec)
    if not isinstance(spec, Loss):
        raise SpecificationError(
            f"{spec!r} is no loss. Give gx.losses.linex(2), or a text such as 'linex:2'."
        )
    if isinstance(spec.rule, _UsersRule):
        return replace(spec, rule=spec.rule.afresh())
    return spec
