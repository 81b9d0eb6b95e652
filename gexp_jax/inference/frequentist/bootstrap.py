"""The parametric and the nonparametric bootstrap, fitted in batches."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, get_args

import jax
import numpy as np
from jaxtyping import Float

from gexp_jax import status
from gexp_jax.data.schemes.scheme import Scheme
from gexp_jax.errors import SpecificationError
from gexp_jax.inference.frequentist.bootstrap_intervals import (
    IntervalEnds,
    basic_interval,
    bca_interval,
    mean_of_usable,
    percentile_interval,
    sd_of_usable,
    studentised_interval,
)
from gexp_jax.inference.frequentist.resamples import check_resampling, resampled, simulated
from gexp_jax.inference.maximum.fit_result import Fit, require_fit
from gexp_jax.inference.maximum.optimum import data_edges
from gexp_jax.inference.results import Estimate, Tabular, check_level, over_replicates, tidy
from gexp_jax.model.known_values import require_outside_jit
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.targets.from_text import as_target
from gexp_jax.model.targets.target import Target, TargetLike
from gexp_jax.numerics.arguments import one_of, whole_number
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.compilation import compiled
from gexp_jax.numerics.devices import require_memory
from gexp_jax.numerics.keys import as_key
from gexp_jax.numerics.pytree import Numbers, Seed, host, is_traced, pytree, static
from gexp_jax.numerics.sizes import MOST_REPLICATES
from gexp_jax.progress import task
from gexp_jax.status import warn_unless_ok

Interval = Literal["percentile", "basic", "t", "bca"]


_BYTES_PER_NUMBER = 48
"""The memory that one number of a resample takes, with its copies while it is fitted."""


@compiled()
def _scores(likelihood: Likelihood, u: Float[Array, "replicates d"]) -> Float[Array, "replicates d"]:
    def gradient(single: Likelihood, point: Array, _: None) -> Array:
        return single.expander()(point, 1).gradient

    return over_replicates(gradient, likelihood, u, None, axes=1, cost=likelihood.size)


def _note_on_failures(missing: np.ndarray, total: int, interval: str) -> str:
    if not np.any(missing):
        return ""
    if interval == "t":
        return f"{np.max(missing)} of {total} resamples have no standard error."
    return f"{np.max(missing)} of {total} resamples have no estimate."


@pytree
class Bootstrap(Tabular):
    """A fit and the fits of its resamples. Failed resamples stay in `fits`, and `failed` counts them.

    For a batch, `fits` holds the resamples of each replicate in turn.
    """

    fit: Fit
    fits: Fit
    kind: str = static()

    @property
    def failed(self) -> dict[str, int]:
        """How many resamples have no estimate, by status."""
        counts = status.StatusArray(self.fits.optimum.code).counts()
        return {name: count for name, count in counts.items() if name not in ("ok", "boundary")}

    def _by_replicate(self, values: Array) -> np.ndarray:
        """Values of all the resamples, with those of each replicate moved to the last axis."""
        lanes = np.shape(self.fit.optimum.code)
        return np.moveaxis(np.reshape(values, (*lanes, -1, *np.shape(values)[1:])), len(lanes), -1)

    def _usable_values(self, resamples: Estimate) -> np.ndarray:
        return self._by_replicate(np.where(resamples.usable, resamples.value, np.nan))

    def bias(self, target: TargetLike) -> Numbers:
        """The mean of the usable resamples' estimates of a target, minus the original estimate."""
        require_outside_jit("A bootstrap's bias", self, target)
        values = self._usable_values(self.fits.estimate(target))
        return mean_of_usable(values) - self.fit.estimate(target).value

    @functools.cached_property
    def _scores(self) -> Float[np.ndarray, "*lanes resamples d"]:
        """The score of each resample, at the estimate that it came from."""
        if data_edges(self.fit.likelihood.space).any():
            raise SpecificationError(
                'BCa needs a support that does not move with a parameter: use interval="percentile".'
            )
        u = np.atleast_2d(host(self.fit.optimum.u))
        points = np.repeat(u, len(self.fits.optimum.code) // len(u), 0)
        return self._by_replicate(host(_scores(self.fits.likelihood, points))).swapaxes(-1, -2)

    def _ends(
        self, target: Target, original: Estimate, values: np.ndarray, tail: float, interval: str
    ) -> IntervalEnds:
        estimate = np.asarray(original.value)
        if interval == "percentile":
            return percentile_interval(values, tail)
        if interval == "basic":
            return basic_interval(values, estimate, tail)
        if interval == "t":
            lower, upper = studentised_interval(values, estimate, original.stderr, tail)
            limits = target.scale.lower, target.scale.upper
            return np.clip(lower, *limits), np.clip(upper, *limits)
        scores = self._scores
        if target.shape:  # every point of a curve has the same scores
            scores = scores[..., None, :, :]
        return bca_interval(values, estimate, scores, tail)

    def _summarised(
        self, target: Target, original: Estimate, resamples: Estimate, tail: float, interval: str
    ) -> Estimate:
        original = replace(original, method=f"{self.kind} bootstrap")
        if target.kind == "prediction":  # the error of an estimate is not that of a prediction
            return original
        values = self._usable_values(resamples)
        stderr = sd_of_usable(values)
        if interval == "t":
            values = (values - np.asarray(original.value)[..., None]) / self._by_replicate(resamples.stderr)
        lower, upper = self._ends(target, original, values, tail, interval)

        missing, total = np.isnan(values).sum(-1), values.shape[-1]
        is_unreliable = (missing > tail * total) | np.isnan(lower + upper)
        code = np.where(original.usable & is_unreliable, status.NOT_CONVERGED, original.code).astype(np.int8)
        note = _note_on_failures(missing, total, interval)
        if np.any(original.value == np.inf):  # its own note says why
            note = original.note
        stderr, lower, upper = (np.where(original.usable, x, np.nan)[()] for x in (stderr, lower, upper))
        return replace(original, code=code[()], stderr=stderr, lower=lower, upper=upper, note=note)

    def estimates(
        self,
        targets: Sequence[TargetLike] | None = None,
        *,
        level: float = 0.95,
        interval: Interval = "percentile",
    ) -> list[Estimate]:
        """`estimate` for several targets in one compilation; by default for the parameters.

        It never warns.
        """
        require_outside_jit("A bootstrap's estimate", self, targets, level)
        interval = one_of(interval, get_args(Interval), "interval")
        tail = (1 - float(check_level(level))) / 2
        if interval == "t" and not self.fit._has_errors:
            raise SpecificationError(
                f'{self.fit._method} has no standard errors, which interval="t" needs: use "bca".'
            )
        if targets is None:
            targets = self.fit.model.parameters
        chosen = [as_target(spec, self.fit.model) for spec in targets]
        with np.errstate(all="ignore"):
            return [
                self._summarised(target, original, resamples, tail, interval)
                for target, original, resamples in zip(
                    chosen, self.fit.estimates(chosen), self.fits.estimates(chosen)
                )
            ]

    def estimate(
        self, target: TargetLike, *, level: float = 0.95, interval: Interval = "percentile"
    ) -> Estimate:
        """The estimate with its bootstrap standard error and interval, from the usable resamples.

        Parameters
        ----------
        target : str, Target or function
        level : float
            The confidence level.
        interval : {"percentile", "basic", "t", "bca"}
            "t" divides each resample's error by its own standard error, on the target's own scale. "bca" is
            the percentile interval corrected for bias and skewness (Efron and Tibshirani, 1993).

        Returns
        -------
        Estimate
            It is `not_converged` if the failed resamples could fill one of the interval's tails.
        """
        result = self.estimates([target], level=level, interval=interval)[0]
        warn_unless_ok(result, f"bootstrap of {result.target}")
        return result

    def _columns(self) -> dict[str, Any]:
        return tidy(self.estimates())

    def __repr__(self) -> str:
        count = len(self.fits.optimum.code)
        return f"Bootstrap({self.kind}, {self.fit.model}, {count} resamples, failed={self.failed})"


def _key_for_each_sample(key: Seed, lanes: tuple[int, ...]) -> jax.Array:
    keys = as_key(key)
    if keys.shape == lanes:
        return keys.reshape(-1)
    if keys.shape != ():
        raise SpecificationError("Give one key, or one for each sample of the batch.")
    return jax.vmap(functools.partial(jax.random.fold_in, keys))(np.arange(lanes[0]))


def bootstrap(
    fit: Fit,
    *,
    key: Seed,
    replicates: int = 1000,
    kind: Literal["parametric", "nonparametric"] = "nonparametric",
    scheme: Scheme | None = None,
    strata: Sequence[str] | str | None = None,
) -> Bootstrap:
    """Refits many resamples at once, by the method that gave the fit.

    Parameters
    ----------
    fit : Fit
        Of one sample, or of a batch.
    key : int or JAX key
        The seed. A batch may have one key for each sample.
    replicates : int
        The number of resamples.
    kind : {"nonparametric", "parametric"}
        "nonparametric" resamples units, within their groups. "parametric" repeats the same test on the fitted
        law, which is the right kind where a test stops or withdraws units at failures.
    scheme : Scheme, optional
        For the parametric kind; by default the scheme that built the sample.
    strata : list of str, optional
        The covariates whose values form the groups; `[]` for none. By default they are the model's factors,
        and its numeric covariates that take few values.

    Returns
    -------
    Bootstrap
        Its `estimate` gives a standard error and an interval for any target.

    Examples
    --------
    >>> fit = gx.mle(gx.GE, gx.datasets.load("ball-bearings"))
    >>> alpha = gx.bootstrap(fit, key=0).estimate("alpha", interval="t")
    >>> bool(alpha.lower < fit.params["alpha"] < alpha.upper)
    True
    """
    require_fit(fit, "bootstrap", any_method=True)
    lanes = fit.likelihood.lanes
    if is_traced(fit.optimum) or np.shape(fit.optimum.code) != lanes:
        raise SpecificationError("bootstrap takes one fit, or that of a batch, outside jit.")
    require_outside_jit("bootstrap", key)
    replicates = whole_number(replicates, "replicates", 2, MOST_REPLICATES)
    if not lanes and fit.status not in ("ok", "boundary"):
        raise SpecificationError(f"There is no estimate to bootstrap: the fit's status is {fit.status}.")
    keys = _key_for_each_sample(key, lanes)
    total = len(keys) * replicates
    require_memory(
        _BYTES_PER_NUMBER * total * fit._observed.size,
        f"{total:,} resamples",
        "lower replicates, or use a study, which takes them in parts",
    )
    kind = one_of(kind, ("parametric", "nonparametric"), "kind of bootstrap")
    if scheme is None:
        scheme = fit.scheme
    if isinstance(strata, str):
        strata = [strata]
    with task("bootstrap"):
        if kind == "parametric":
            batch = simulated(fit, keys, replicates, fit._observed.design(scheme, "A parametric bootstrap"))
        else:
            check_resampling(scheme)
            batch = resampled(fit, keys, replicates, strata)
        return Bootstrap(fit, fit._refit(batch), kind)
