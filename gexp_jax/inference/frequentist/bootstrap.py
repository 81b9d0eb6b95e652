"""The parametric and the nonparametric bootstrap, fitted in batches."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import Any, Literal, get_args

import jax
import numpy as np

from gexp_jax import status
from gexp_jax.data.schemes.scheme import Scheme
from gexp_jax.errors import SpecificationError
from gexp_jax.inference.frequentist.resamples import check_resampling, resampled, simulated
from gexp_jax.inference.maximum.fit_result import Fit, require_fit
from gexp_jax.inference.maximum.optimum import data_edges
from gexp_jax.inference.results import Estimate, Tabular, check_level, over_replicates, tidy
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.targets.from_text import as_target
from gexp_jax.model.targets.target import Target, TargetLike
from gexp_jax.numerics.arguments import one_of, whole_number
from gexp_jax.numerics.compiler.compilation import compiled
from gexp_jax.numerics.devices import require_memory
from gexp_jax.numerics.keys import as_key
from gexp_jax.numerics.pytree import Array, Numbers, Seed, host, is_traced, pytree, static
from gexp_jax.numerics.sizes import MOST_REPLICATES
from gexp_jax.progress import task
from gexp_jax.status import warn_unless_ok

Interval = Literal["percentile", "basic", "t", "bca"]

_NORMAL = NormalDist()


def _quantiles(values: np.ndarray, levels: Sequence[Array]) -> list[np.ndarray]:
    """Along the last axis and without the NaNs, as `np.nanquantile`, but with a level for each row."""
    ordered, last = np.sort(values, -1), np.maximum((values == values).sum(-1) - 1, 0)
    at = lambda index: np.take_along_axis(ordered, np.asarray(index, int)[..., None], -1)[..., 0]
    places = [np.nan_to_num(level * last) for level in levels]
    return [at(p) + (at(np.ceil(p)) - at(p)) * (p % 1) + 0 * level for p, level in zip(places, levels)]


def _mean(values: np.ndarray) -> np.ndarray:
    return np.nansum(values, -1) / (values == values).sum(-1)  # type: ignore[no-any-return]


@compiled()
def _scores(likelihood: Likelihood, u: Array) -> Array:
    gradient = lambda single, own, _: single.expander()(own, 1).gradient
    return over_replicates(gradient, likelihood, u, None, axes=1, cost=likelihood.size)


def _acceleration(values: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """A sixth of the skewness of the estimate's linear part, a combination of the scores (Efron, 1987)."""
    known = (values == values)[..., None] & np.isfinite(scores).all(-1, keepdims=True)
    centred = lambda x: np.where(
        known,
        x - np.where(known, x, 0).sum(-2, keepdims=True) / np.maximum(known.sum(-2, keepdims=True), 1),
        0,
    )
    scores = centred(scores)
    linear = (scores @ (np.linalg.pinv(scores) @ centred(values[..., None])))[..., 0]
    return (linear**3).sum(-1) / (linear**2).sum(-1) ** 1.5 * np.sqrt(known.sum((-2, -1))) / 6  # type: ignore[no-any-return]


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
        """With each replicate's resamples on the last axis."""
        lanes = np.shape(self.fit.optimum.code)
        return np.moveaxis(np.reshape(values, (*lanes, -1, *np.shape(values)[1:])), len(lanes), -1)

    def _usable(self, resamples: Estimate) -> np.ndarray:
        return self._by_replicate(np.where(resamples.usable, resamples.value, np.nan))

    def bias(self, target: TargetLike) -> Numbers:
        """The mean of the usable resampled estimates of a target, less the estimate."""
        return _mean(self._usable(self.fits.estimate(target))) - self.fit.estimate(target).value

    @functools.cached_property
    def _scores(self) -> np.ndarray:
        """Of each resample, at the estimate that it came from."""
        if data_edges(self.fit.likelihood.space).any():
            raise SpecificationError(
                'BCa needs a support that does not move with a parameter: use interval="percentile".'
            )
        u = np.atleast_2d(host(self.fit.optimum.u))
        found = host(_scores(self.fits.likelihood, np.repeat(u, len(self.fits.optimum.code) // len(u), 0)))
        return self._by_replicate(found).swapaxes(-1, -2)

    def _summarised(
        self, target: Target, original: Estimate, resamples: Estimate, tail: float, interval: str
    ) -> Estimate:
        values, centre = self._usable(resamples), np.asarray(original.value)
        levels: list[Array] = [tail, 1 - tail]
        spread = np.sqrt(
            _mean((values - _mean(values)[..., None]) ** 2)
            * (count := (values == values).sum(-1))
            / (count - 1)
        )
        if interval == "t":
            values = (values - centre[..., None]) / self._by_replicate(resamples.stderr)
        elif interval == "bca":
            share = ((values < centre[..., None]).sum(-1) + (values == centre[..., None]).sum(-1) / 2) / count
            bias = np.vectorize(lambda p: _NORMAL.inv_cdf(p) if 0 < p < 1 else np.nan)(share)
            rate = _acceleration(values, self._scores[..., None, :, :] if target.shape else self._scores)
            shifted = [bias + _NORMAL.inv_cdf(level) for level in levels]
            levels = [np.vectorize(_NORMAL.cdf)(bias + z / np.maximum(1 - rate * z, 1e-9)) for z in shifted]
        lower, upper = _quantiles(values, levels)
        if interval == "basic":
            lower, upper = 2 * centre - upper, 2 * centre - lower
        elif interval == "t":
            lower, upper = (
                np.clip(centre - t * original.stderr, target.scale.lower, target.scale.upper)
                for t in (upper, lower)
            )
        missing, total = np.isnan(values).sum(-1), values.shape[-1]
        is_short = (missing > tail * total) | np.isnan(lower + upper)
        if target.kind == "prediction":  # the error of an estimate is not that of a prediction
            return replace(original, method=f"{self.kind} bootstrap")
        what = "standard error" if interval == "t" else "estimate"
        note = f"{np.max(missing)} of {total} resamples have no {what}." if np.any(missing) else ""
        shown: Any = lambda x: np.where(original.usable, x, np.nan)[()]
        return replace(
            original,
            code=np.where(original.usable & is_short, status.NOT_CONVERGED, original.code).astype(np.int8)[
                ()
            ],
            stderr=shown(spread),
            lower=shown(lower),
            upper=shown(upper),
            method=f"{self.kind} bootstrap",
            note=original.note if np.any(original.value == np.inf) else note,
        )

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
        kind, tail = one_of(interval, get_args(Interval), "interval"), (1 - float(check_level(level))) / 2
        if kind == "t" and not self.fit._has_errors:
            raise SpecificationError(
                f'{self.fit._method} has no standard errors, which interval="t" needs: use "bca".'
            )
        chosen = [
            as_target(spec, self.fit.model)
            for spec in (self.fit.model.parameters if targets is None else targets)
        ]
        with np.errstate(all="ignore"):
            return [
                self._summarised(*own, tail, kind)
                for own in zip(chosen, self.fit.estimates(chosen), self.fits.estimates(chosen))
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
        The first resamples units, within their groups. The second repeats the same test on the fitted law,
        which is the right kind where a test stops or withdraws units at failures.
    scheme : Scheme, optional
        For the parametric kind; by default the scheme that built the sample.
    strata : list of str, optional
        The covariates whose values form the groups; `[]` for none. By default they are the model's factors,
        and its numbers that take few values.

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
    replicates, keys = whole_number(replicates, "replicates", 2, MOST_REPLICATES), as_key(key)
    if not lanes and fit.status not in ("ok", "boundary"):
        raise SpecificationError(f"There is no estimate to bootstrap: the fit's status is {fit.status}.")
    if keys.shape not in ((), lanes):
        raise SpecificationError("Give one key, or one for each sample of the batch.")
    if keys.shape != lanes:
        keys = jax.vmap(functools.partial(jax.random.fold_in, keys))(np.arange(lanes[0]))
    keys, size = keys.reshape(-1), fit._observed.size
    what = f"{len(keys) * replicates:,} resamples"
    require_memory(
        48 * len(keys) * replicates * size,
        what,
        "lower replicates, or use a study, which takes them in parts",
    )
    how: Any
    if (kind := one_of(kind, ("parametric", "nonparametric"), "kind of bootstrap")) == "parametric":
        make, how = simulated, fit._observed.design(scheme or fit.scheme, "A parametric bootstrap")
    else:
        make, how = resampled, [strata] if isinstance(strata, str) else strata  # type: ignore[assignment]
        check_resampling(scheme or fit.scheme)
    with task("bootstrap"):
        return Bootstrap(fit, fit._refit(make(fit, keys, replicates, how)), kind)
