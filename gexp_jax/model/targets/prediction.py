"""Failure times that are yet to be seen: the s-th of m units that are alive at a known time.

Given the parameters, the cumulative hazard that is added by then has a law that depends on s and m alone.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, digamma, gammaln, polygamma

from gexp_jax.errors import DataError, SpecificationError
from gexp_jax.families.definition import Params
from gexp_jax.families.integrals import averages
from gexp_jax.families.parametric import Parametric
from gexp_jax.model.targets.given_units import Given, units_given
from gexp_jax.model.targets.target import Target
from gexp_jax.numerics.arguments import plain_number, whole_number
from gexp_jax.numerics.constraints import positive
from gexp_jax.numerics.pytree import Array, is_traced, pytree, static
from gexp_jax.numerics.rules import sinh_rule
from gexp_jax.numerics.special import log1mexp

_INNER_BREAKS = np.array([-20, -8, -3, 0, 1.8, 3.5, 6])  # of the log hazard, in about its standard deviations
_FIXED_RULE = sinh_rule(2.0, -36.0, 8.0, 126)  # in the same units
_LARGEST_HAZARD = 600.0


@pytree
class Prediction(Target):
    """`size` units are alive at the time `start`. Its value is the mean of their `rank`-th failure."""

    rank: int = static(default=1)
    of: int | None = static(default=None)  # None for the sample's own censored units
    censored_at: float | None = static(default=None)
    size: Array = None
    start: Array = None

    @property
    def label(self) -> str:
        detail = f"/{self.of}" if self.of else f"@{self.censored_at:.12g}" if self.censored_at else ""
        return f"{self.name}:{self.rank}{detail}{self._units}"

    def _for_model(self, model: Parametric) -> Target:
        if self.of is None:
            model.lifetime_law(self.label)
        return super()._for_model(model)

    def _on(self, likelihood: Any) -> "Prediction":
        if self.of is not None:
            return super()._on(likelihood)
        if (rows := likelihood.data.rows.get("right")) is None:
            raise DataError(
                f"{self.label} needs right-censored units, and the sample has none: use future_failure."
            )
        start = self.censored_at or jnp.where(rows.weights > 0, rows.time, 0).max()
        size = (rows.weights * (abs(rows.time / start - 1) < 1e-12)).sum()
        return replace(self, size=jnp.where(size >= self.rank, size, jnp.nan), start=jnp.asarray(start))

    def _check_data(self, likelihood: Any) -> None:
        """For a single sample, raises if too few of its units are left."""
        if (
            self.of is None
            and not likelihood.batched
            and not is_traced(likelihood)
            and np.isnan(self._on(likelihood).size)
        ):
            where = f"at {self.censored_at:g}" if self.censored_at else "when the test stopped"
            raise DataError(f"{self.label}: fewer than {self.rank} units were censored {where}.")

    @property
    def _later(self) -> Array:
        """How many of the units fail no earlier than the one that is predicted."""
        if self.of is None and self.size is None:
            raise SpecificationError(f"{self.label} depends on the data, so this method cannot predict it.")
        return (self.of or self.size) - self.rank + 1.0

    def _time(self, model: Parametric, params: Params, hazard: Array) -> Array:
        law, own = self._law(model, params)
        total = hazard if self.start is None else hazard - law.logsf(self.start, own)
        return law.inverse_logcdf(log1mexp(jnp.minimum(total, _LARGEST_HAZARD)), own)

    def chance_by(self, model: Parametric, params: Params, time: Array) -> Array:
        """The chance that the failure has come by then."""
        law, own = self._law(model, params)
        log_sf = law.logsf(time, own) - (0 if self.start is None else law.logsf(self.start, own))
        log_sf = jnp.where(log_sf < -_LARGEST_HAZARD, -_LARGEST_HAZARD, log_sf)
        if self.rank == 1:
            return -jnp.expm1(self._later * jnp.minimum(log_sf, 0))
        floats = jnp.finfo(log_sf.dtype)
        return betainc(
            float(self.rank), self._later, jnp.clip(-jnp.expm1(log_sf), floats.eps**2, 1 - floats.eps)
        )

    def _random_time(self, model: Parametric, params: Params) -> averages.RandomTime:
        """The failure time, over the logarithm of the added hazard, centred and scaled."""
        law, own = self._law(model, params)
        later, everyone = jnp.asarray(self._later), jnp.asarray(self._later + self.rank)
        mean = digamma(everyone) - digamma(later)
        spread = jnp.sqrt(polygamma(1, later) - polygamma(1, everyone)) / mean

        log_constant = gammaln(everyone) - gammaln(later) - math.lgamma(self.rank) + jnp.log(mean * spread)

        def hazard_at(position: Array) -> Array:
            return mean * jnp.exp(spread * position)

        def log_weight(position: Array) -> Array:
            hazard = hazard_at(position)
            log_density = (self.rank - 1) * log1mexp(hazard) - later * hazard
            return log_constant + spread * position + log_density

        def time_at(position: Array) -> Array:
            return self._time(model, params, hazard_at(position))

        def position_of(time: Array) -> Array:
            before = 0 if self.start is None else law.logsf(self.start, own)
            return jnp.log((before - law.logsf(time, own)) / mean) / spread

        # The range ends where the chance of a later, or an earlier, failure is near the smallest float.
        depth = 0.7 * math.log(jnp.finfo(mean.dtype).max)
        first = -depth / spread
        last = jnp.log(1 + 10 * spread + depth / (later * mean)) / spread
        breaks = jnp.concatenate([first[None], jnp.minimum(_INNER_BREAKS, 0.95 * last), last[None]])
        time = averages.RandomTime(log_weight, _FIXED_RULE, breaks, time_at)
        return time._replace(position_of=position_of) if law.parts.piecewise else time

    def expectation(
        self,
        model: Parametric,
        params: Params,
        function: Callable[[Array], Array],
        *,
        in_logs: bool = False,
        is_bounded: Array = False,
        care: averages.Care = averages.REFINED,
    ) -> Array:
        """E[f(Y)] at these parameters, or log E[exp(f(Y))]; NaN if it misses its tolerance.

        It is infinite if its integrand does not fall off, unless that is known to be bounded.
        """

        def unless_underflowed(time: Array) -> Array:
            value = function(time)
            return jnp.where((time == 0) & (value == jnp.inf), jnp.nan, value)

        average = averages.log_mean_exp if in_logs else averages.mean
        found = average(self._random_time(model, params), unless_underflowed, care)
        return jnp.where(found.unbounded & jnp.logical_not(is_bounded), jnp.inf, found.value)

    def value(self, model: Parametric, params: Params) -> Array:
        return self.expectation(model, params, lambda time: time)

    def extremes(self, model: Parametric) -> tuple[Array, Array]:
        lowest, highest = self._extreme_times(model)
        return (lowest if self.start is None else self.start), highest

    def typical(self, model: Parametric, params: Params) -> Array:
        return self._time(model, params, jnp.log1p(self.rank / self._later))

    def draw(self, model: Parametric, params: Params, key: Array) -> Array:
        """One such failure time."""
        return (
            self._time(
                model,
                params,
                -jnp.log1p(-jax.random.beta(key, float(self.rank), jnp.nan_to_num(self._later, nan=1.0))),
            )
            + 0 * self._later
        )


def future_failure(s: int = 1, *, of: int = 1, given: Given = None) -> Target:
    """The time of the s-th failure in a future sample, as a target to predict.

    A posterior gives a point under any loss, and a prediction interval. A fit gives the mean at its estimate,
    and no interval.

    Parameters
    ----------
    s : int
        The rank of the failure, from 1.
    of : int
        The size of the future sample.
    given : dict or DataFrame, optional
        For a regression, the value of each covariate. A DataFrame gives an estimate for each of its rows.

    Returns
    -------
    Target

    Examples
    --------
    >>> posterior = gx.quadrature(gx.Exponential, [1.0, 2.0, 3.0])
    >>> print(round(posterior.estimate(gx.future_failure(1, of=10)).value, 4))
    0.3
    """
    size = whole_number(of, "of")
    return Prediction(
        None,
        "future_failure",
        "prediction",
        positive,
        given=units_given(given),
        rank=whole_number(s, "s", most=size),
        of=size,
    )


def next_failure(s: int = 1, *, censored_at: float | None = None) -> Target:
    """The time of the s-th failure among the units that were still on test, as a target to predict.

    Parameters
    ----------
    s : int
        The rank among those units, from 1.
    censored_at : float, optional
        Takes the units that were withdrawn at this time, and not those that were censored last.

    Returns
    -------
    Target

    Examples
    --------
    >>> posterior = gx.quadrature(gx.Exponential, gx.schemes.type2(3).observe([1.0, 2.0, 3.0], n=5))
    >>> print(round(posterior.estimate(gx.next_failure(1)).value, 4))
    6.0
    """
    time = None if censored_at is None else plain_number(censored_at, "censored_at", positive)
    return Prediction(
        None, "next_failure", "prediction", positive, rank=whole_number(s, "s"), censored_at=time
    )
