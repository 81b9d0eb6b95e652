"""Failure times that are yet to be seen: the s-th failure of m units that are alive at a known time.

Between that time and the failure, the cumulative hazard grows by the s-th smallest of m standard exponential
variables, whatever the family and its parameters. So every integral here runs over that *added hazard*.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, digamma, gammaln, polygamma

from gexp_jax.errors import DataError, SpecificationError
from gexp_jax.families.definition import Definition
from gexp_jax.families.integrals import averages
from gexp_jax.families.parametric import Parametric
from gexp_jax.families.support import Params
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.targets.given_units import Given, units_given
from gexp_jax.model.targets.target import Target
from gexp_jax.numerics.arguments import plain_number, whole_number
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.constraints import positive
from gexp_jax.numerics.pytree import is_traced, pytree, static
from gexp_jax.numerics.rules import sinh_rule
from gexp_jax.numerics.special import log1mexp

# A position is the log of the added hazard, centred and divided by about its standard deviation.
_INNER_BREAKS = np.array([-20, -8, -3, 0, 1.8, 3.5, 6])
"""The positions at which the adaptive rule first splits its range."""
_FIXED_RULE = sinh_rule(2.0, -36.0, 8.0, 126)
_LARGEST_HAZARD = 600.0
"""A cumulative hazard is capped here, where the survival probability is still a float."""
_SAME_TIME = 1e-12
"""Censoring times with a relative difference below this are the same time."""


@pytree
class Prediction(Target):
    """The `rank`-th failure of some units. As a target, its value is the mean of that failure time."""

    rank: int = static(default=1)
    of: int | None = static(default=None)  # how many new units; None for the sample's own censored units
    censored_at: float | None = static(default=None)  # which censored units; None for the last
    size: Array | None = None  # how many those censored units are, once `_on` has found them
    start: Array | None = None  # and the time at which they were censored

    @property
    def label(self) -> str:
        text = f"{self.name}:{self.rank}"
        if self.of is not None:
            text += f"/{self.of}"
        elif self.censored_at is not None:
            text += f"@{self.censored_at:.12g}"
        return text + self._units_text

    def _for_model(self, model: Parametric) -> Target:
        if self.of is None:
            model.lifetime_law(self.label)
        return super()._for_model(model)

    def _for_sample(self, likelihood: Likelihood) -> "Prediction":
        if self.of is not None:
            return super()._for_sample(likelihood)
        if "right" not in likelihood.data.rows:
            raise DataError(
                f"{self.label} needs right-censored units, and the sample has none: use future_failure."
            )
        rows = likelihood.data.rows["right"]
        start: Real | None = self.censored_at
        if start is None:
            start = jnp.where(rows.weights > 0, rows.time, 0).max()
        size = (rows.weights * (abs(rows.time / start - 1) < _SAME_TIME)).sum()
        return replace(self, size=jnp.where(size >= self.rank, size, jnp.nan), start=jnp.asarray(start))

    def _check_data(self, likelihood: Likelihood) -> None:
        """For a single sample, raises an error if too few of its units are left."""
        if self.of is not None or likelihood.batched or is_traced(likelihood):
            return
        if not np.isnan(self._for_sample(likelihood)._unit_count):
            return
        when = "when the test stopped"
        if self.censored_at is not None:
            when = f"at {self.censored_at:g}"
        raise DataError(f"{self.label}: fewer than {self.rank} units were censored {when}.")

    @property
    def _unit_count(self) -> Real:
        """It is NaN for a sample that has too few censored units."""
        if self.of is not None:
            return self.of
        if self.size is None:
            raise SpecificationError(f"{self.label} depends on the data, so this method cannot predict it.")
        return self.size

    @property
    def _at_risk(self) -> Real:
        """How many of the units are at risk just before the failure that is predicted."""
        return self._unit_count - self.rank + 1.0

    def _log_sf_at_start(self, law: Definition, law_params: Params) -> Real:
        if self.start is None:
            return 0
        return law.logsf(self.start, law_params)

    def _time(self, model: Parametric, params: Params, added_hazard: Array) -> Array:
        law, law_params = self._law(model, params)
        hazard = added_hazard - self._log_sf_at_start(law, law_params)
        return law.inverse_logcdf(log1mexp(jnp.minimum(hazard, _LARGEST_HAZARD)), law_params)

    def chance_by(self, model: Parametric, params: Params, time: Array) -> Array:
        """The probability that the failure has come by this time."""
        law, law_params = self._law(model, params)
        log_sf = law.logsf(time, law_params) - self._log_sf_at_start(law, law_params)
        log_sf = jnp.where(log_sf < -_LARGEST_HAZARD, -_LARGEST_HAZARD, log_sf)
        if self.rank == 1:
            return -jnp.expm1(self._at_risk * jnp.minimum(log_sf, 0))
        eps = jnp.finfo(log_sf.dtype).eps
        return betainc(float(self.rank), self._at_risk, jnp.clip(-jnp.expm1(log_sf), eps**2, 1 - eps))

    def _random_time(self, model: Parametric, params: Params) -> averages.RandomTime:
        """The failure time, as a function of a position whose density is known."""
        law, law_params = self._law(model, params)
        at_risk, one_more_than_all = jnp.asarray(self._at_risk), jnp.asarray(self._at_risk + self.rank)
        # These are the added hazard's mean and coefficient of variation.
        mean = digamma(one_more_than_all) - digamma(at_risk)
        spread = jnp.sqrt(polygamma(1, at_risk) - polygamma(1, one_more_than_all)) / mean
        log_constant = (
            gammaln(one_more_than_all) - gammaln(at_risk) - math.lgamma(self.rank) + jnp.log(mean * spread)
        )

        def hazard_at(position: Array) -> Array:
            return mean * jnp.exp(spread * position)

        def log_weight(position: Array) -> Array:
            hazard = hazard_at(position)
            log_density = (self.rank - 1) * log1mexp(hazard) - at_risk * hazard
            return log_constant + spread * position + log_density

        def time_at(position: Array) -> Array:
            return self._time(model, params, hazard_at(position))

        def position_of(time: Array) -> Array:
            hazard = self._log_sf_at_start(law, law_params) - law.logsf(time, law_params)
            return jnp.log(hazard / mean) / spread

        # The range ends where the probability of a later, or an earlier, failure is near the smallest float.
        depth = 0.7 * math.log(jnp.finfo(mean.dtype).max)
        first = -depth / spread
        last = jnp.log(1 + 10 * spread + depth / (at_risk * mean)) / spread
        breaks = jnp.concatenate([first[None], jnp.minimum(_INNER_BREAKS, 0.95 * last), last[None]])
        time = averages.RandomTime(log_weight, _FIXED_RULE, breaks, time_at)
        if law.parts.piecewise:  # the rule must find the positions of the law's jumps
            return time._replace(position_of=position_of)
        return time

    def expectation(
        self,
        model: Parametric,
        params: Params,
        function: Callable[[Array], Array],
        *,
        in_logs: bool = False,
        is_bounded: Array | bool = False,
        care: averages.Care = averages.REFINED,
    ) -> Array:
        """E[f(Y)] for the failure time Y at these parameters, or with `in_logs` log E[exp(f(Y))].

        It is NaN if the rule misses its tolerance. It is infinite if the integrand does not fall off, unless
        `is_bounded` says that f is bounded.
        """

        def unless_underflowed(time: Array) -> Array:
            value = function(time)
            return jnp.where((time == 0) & (value == jnp.inf), jnp.nan, value)

        time = self._random_time(model, params)
        if in_logs:
            average = averages.log_mean_exp(time, unless_underflowed, care)
        else:
            average = averages.mean(time, unless_underflowed, care)
        return jnp.where(average.unbounded & jnp.logical_not(is_bounded), jnp.inf, average.value)

    def value(self, model: Parametric, params: Params) -> Array:
        return self.expectation(model, params, lambda time: time)

    def extremes(self, model: Parametric) -> tuple[Real, Real]:
        lowest, highest = self._extreme_times(model)
        if self.start is None:
            return lowest, highest
        return self.start, highest

    def typical(self, model: Parametric, params: Params) -> Array:
        """A time near the middle of the failure's distribution."""
        return self._time(model, params, jnp.log1p(self.rank / self._at_risk))

    def draw(self, model: Parametric, params: Params, key: jax.Array) -> Array:
        """One such failure time; NaN if the sample has too few censored units."""
        share_failed = jax.random.beta(key, float(self.rank), jnp.nan_to_num(self._at_risk, nan=1.0))
        time = self._time(model, params, -jnp.log1p(-share_failed))
        return jnp.where(jnp.isnan(self._at_risk), jnp.nan, time)


def future_failure(s: int = 1, *, of: int = 1, given: Given = None) -> Target:
    """The time of the s-th failure in a future sample, as a target to predict.

    A posterior gives a point prediction under any loss, and a prediction interval. A maximum likelihood fit
    gives the mean of that time at the estimated parameters, and no interval.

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
    rank = whole_number(s, "s", most=size)
    return Prediction(
        None, "future_failure", "prediction", positive, given=units_given(given), rank=rank, of=size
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
    if censored_at is not None:
        censored_at = plain_number(censored_at, "censored_at", positive)
    rank = whole_number(s, "s")
    return Prediction(None, "next_failure", "prediction", positive, rank=rank, censored_at=censored_at)
