"""`Fit`: the result of maximum likelihood, with its delta-method estimates."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, cast

import jax
import numpy as np
from numpy.typing import NDArray

from gexp_jax import status
from gexp_jax.data.batch import Batch
from gexp_jax.errors import SpecificationError
from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.maximum.certification import certified
from gexp_jax.inference.maximum.coefficient_table import CoefficientTable
from gexp_jax.inference.maximum.delta_method import delta_method, exact_point
from gexp_jax.inference.maximum.drivers import driver_for
from gexp_jax.inference.maximum.fit_notes import names_a_remedy, note_on
from gexp_jax.inference.maximum.limit_laws import optimum_of_law
from gexp_jax.inference.maximum.maximisation import Search, maximise
from gexp_jax.inference.maximum.optimum import NO_LIMIT, Optimum, Searched, Spike
from gexp_jax.inference.maximum.pilot import Audit
from gexp_jax.inference.maximum.sound_part import SoundPart, sound_part, where_settled
from gexp_jax.inference.maximum.strategy import at_peak
from gexp_jax.inference.results import (
    Estimate,
    Tabular,
    check_level,
    tidy,
)
from gexp_jax.model.binding import bind_free
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.point_values import expansion_in_parameters
from gexp_jax.model.targets.from_text import as_target
from gexp_jax.model.targets.target import Target, TargetLike
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arguments import one_of
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.pytree import (
    Numbers,
    array_module,
    as_result,
    host,
    is_traced,
    pytree,
    reads_values,
    show,
    static,
    values_of,
)
from gexp_jax.numerics.space import Space
from gexp_jax.status import Status, StatusArray, from_code, warn_unless_ok


@pytree
class Fit(Tabular):
    """A maximum likelihood fit. For a batch, every number has the replicates on its first axis.

    Look at `status` first: only an `ok` or `boundary` fit has all its estimates. Then `params`, `stderr`,
    `loglik` and `aic` describe the fit, `summary` gives a table, and `estimate` gives any target with its
    interval. Where a coefficient is infinite, whatever does not depend on it keeps its estimate.

    Examples
    --------
    >>> fit = gx.mle(gx.GE, gx.datasets.load("ball-bearings"))
    >>> print(fit.status, round(fit.params["alpha"], 4), round(fit.stderr["alpha"], 4))
    ok 5.2832 2.0492
    """

    likelihood: Likelihood
    optimum: Optimum
    scheme: Any = static()

    _method = "mle"

    @property
    def _has_errors(self) -> bool:
        """Whether the curvature at the maximum gives valid standard errors."""
        return True

    def _refit(self, data: Any) -> "Fit":
        """Other data by the same method, without a warning."""
        likelihood, scheme = bind_free(self.model, data)
        return Fit(likelihood, maximise(likelihood, 2, *self._search_again(likelihood)), scheme)

    @property
    def _is_nearest(self) -> bool:
        searched = self.optimum.searched
        return not is_traced(searched) and bool(np.all(searched == Searched.NEAREST))

    def _search_again(self, resamples: Likelihood) -> tuple[dict[str, Array], Search]:
        """After one climb, each resample gets one climb too, from the estimate of its own sample."""
        if not self._is_nearest:
            return {}, "auto"
        copies = resamples.lanes[0] // np.size(self.optimum.code)
        return {name: np.repeat(value, copies) for name, value in self.params.items()}, "nearest"

    @property
    def audit(self) -> Audit:
        """How many samples of a batch were `audited`, and in how many the learned starts `missed` a peak.

        An audited sample is searched both ways, and has the better result. Both counts are 0 where no starts
        were learned, as for a single fit.

        Examples
        --------
        >>> samples = gx.Lomax.sample(0, (200, 40), scale=1.0, alpha=2.0)
        >>> gx.mle(gx.Family.from_cdf("1 - (1 + x/s)^(-a)"), gx.batch(samples)).audit
        Audit(audited=32, missed=0)
        """
        if is_traced(self.optimum.searched):
            raise SpecificationError("There is no audit under jit.")
        return Audit.of(np.asarray(self.optimum.searched))

    @property
    def model(self) -> Parametric:
        return self.likelihood.model

    @property
    def _observed(self) -> Likelihood:
        """The likelihood of the data themselves, whatever was maximised."""
        return self.likelihood

    @property
    def data(self) -> Any:
        """The data that were fitted: a `Sample`, a `Batch`, or a model's own."""
        data = self._observed.observed(self.scheme)
        if self.likelihood.batched:
            return Batch(data)
        return data

    @property
    def status(self) -> Status | StatusArray:
        return from_code(self.optimum.code)

    @property
    def params(self) -> dict[str, Numbers]:
        """The estimates of the free parameters. Without a maximum, they are just the best point reached."""
        u = host(exact_point(self._usable_optimum))
        params = self.likelihood.space.constrain([u[..., j] for j in range(u.shape[-1])])
        return cast(dict[str, Numbers], params)

    @property
    def loglik(self) -> Numbers:
        return as_result(self.optimum.value)

    @property
    def _sound_part(self) -> SoundPart | None:
        """What remains of the fit, or of those in a batch, where some coefficients are infinite."""
        if is_traced(self.optimum, self.likelihood) or not is_eager() or not self._has_errors:
            return None
        if np.shape(self.optimum.code) != self.likelihood.lanes:  # the result of a user's `vmap`
            return None
        return self._found_sound_part

    @functools.cached_property
    def _found_sound_part(self) -> SoundPart | None:
        return sound_part(self.likelihood, self.optimum)

    @property
    def _usable_optimum(self) -> Optimum:
        part = self._sound_part
        if part is None:
            return self.optimum
        return part.optimum

    def _usable_covariance(self) -> Array:
        """Of the coordinates."""
        covariance, code = host((self._usable_optimum.covariance, self._usable_optimum.code))
        is_usable = (code == status.OK) & self._has_errors
        return array_module(covariance).where(is_usable[..., None, None], covariance, np.nan)

    def _without_runaways(self, covariance: Array) -> Array:
        part = self._sound_part
        if part is None:
            return covariance
        is_lost = part.is_partial[..., None] & ~part.is_settled
        return np.where(is_lost[..., None] | is_lost[..., None, :], np.nan, covariance)

    @property
    def covariance(self) -> Numbers:
        """The inverse of the observed information; NaN for a parameter whose estimate is not `ok`."""
        u = host(self.optimum.u)
        return as_result(
            self._without_runaways(self.likelihood.space.covariance(u, self._usable_covariance()))
        )

    @property
    def stderr(self) -> dict[str, Numbers]:
        """Standard errors from the observed information; NaN for a parameter whose estimate is not `ok`."""
        space, u = self.likelihood.space, host(self.optimum.u)
        if space.is_linked:
            return dict(zip(space.names, _roots_of_diagonal(self.covariance)))
        # The slopes are kept out of the square root, where their squares could leave floating point.
        spreads = _roots_of_diagonal(self._without_runaways(self._usable_covariance()))
        slopes = space.slopes([u[..., j] for j in range(len(space))])
        return {name: as_result(slopes[j] * spreads[j]) for j, name in enumerate(space.names)}

    def summary(self, level: float = 0.95) -> CoefficientTable:
        """The table of coefficients, as R prints it.

        Parameters
        ----------
        level : float
            The level of the confidence intervals.

        Returns
        -------
        CoefficientTable
            A parameter that may take any real value is tested against 0. `to_frame` gives a DataFrame.

        Examples
        --------
        >>> fit = gx.mle(gx.regression(gx.Weibull, lam="temp"), gx.datasets.load("motorettes"))
        >>> fit.summary().to_frame().columns.tolist()
        ['parameter', 'estimate', 'stderr', 'z', 'p_value', 'lower', 'upper']
        """
        require_fit(self, "summary", single=True, any_method=True)
        heading = (
            f"{self.model}, n = {self.n:.10g}: {self.status}; log-likelihood {self.loglik:.10g}, AIC "
            f"{self.aic:.8g}"
        )
        return CoefficientTable(heading, self.estimates(level=level), float(level), self.model.space)

    @property
    def information(self) -> Numbers:
        """The observed information, in the order of `model.parameters`."""
        return -as_result(expansion_in_parameters(self._observed, self.params, order=2).hessian)

    @property
    def n(self) -> Numbers:
        """The number of units; for a `Model`, the length of its longest array."""
        return cast(Numbers, self._observed.units(np.ndim(self.optimum.code)))

    @property
    def aic(self) -> Numbers:
        return 2 * len(self.likelihood.space) - 2 * self.loglik

    @property
    def aicc(self) -> Numbers:
        """AIC with the small-sample correction; infinite unless n exceeds the parameters by two."""
        k, xp = len(self.likelihood.space), array_module(self.n)
        spare = self.n - k - 1
        return self.aic + xp.where(spare > 0, 2 * k * (k + 1) / xp.maximum(spare, 1e-9), np.inf)

    @property
    def bic(self) -> Numbers:
        return len(self.likelihood.space) * array_module(self.n).log(self.n) - 2 * self.loglik

    @property
    @reads_values
    def runaway(self) -> Any:
        """The limits that parameters run to along a ridge, by name; NaN where any value serves.

        For a batch, a list with one dict for each replicate.
        """
        space, part = self.likelihood.space, self._sound_part
        flags = np.asarray(space.moves(np.asarray(self.optimum.runaway)))
        if part is not None:
            flags = flags & ~part.is_settled[..., None]
        return _runaway_goals(space, flags)

    @property
    def is_local(self) -> NDArray[np.bool_]:
        """Whether this is an interior maximum below higher ground, as `search="local"` and `peak` may give.

        Examples
        --------
        >>> bool(gx.mle(gx.EWG, gx.datasets.load("ball-bearings"), search="local").is_local)
        True
        """
        return cast(NDArray[np.bool_], host(self.optimum.local))

    @property
    def peak(self) -> "Fit | None":
        """The highest interior maximum, even where a ridge is higher; None if none was found.

        For a batch it is a batch, in which a sample without a peak keeps its fit and its status.

        Examples
        --------
        >>> fit = gx.mle(gx.EWG, gx.datasets.load("ball-bearings"))
        >>> print(fit.status, round(fit.loglik, 4), round(fit.peak.loglik, 4))
        no_finite_maximum -112.3433 -112.924
        """
        optimum = host(self.optimum._replace(skew=None))
        if isinstance(self.status, Status) and not np.isfinite(values_of(optimum.peak_value)):
            return None
        driver = driver_for(self.likelihood)
        found = at_peak(driver, optimum, optimum.code != status.OK, 2)
        return self._like(self.likelihood, certified(driver, found, 2))

    @property
    def limit(self) -> Any:
        """On a ridge, the `Fit` of the law that the family tends to; otherwise None.

        Its `loglik` is the supremum. It is known for families that declare their limits. For a batch it is a
        list with one for each sample.

        Examples
        --------
        >>> gx.mle(gx.EWG, gx.datasets.load("ball-bearings")).limit.model
        power-function geometric(k, scale, p)
        """
        if is_traced(self.optimum):
            raise SpecificationError("Which law a ridge ends in is known only outside jit.")
        if self.likelihood.batched:
            limits = [None] * len(self.optimum.limit)
            for row in np.flatnonzero(self.optimum.limit != NO_LIMIT):
                limits[row] = self._replicate(int(row)).limit
            return limits
        if self.optimum.limit == NO_LIMIT:
            return None
        law = self.likelihood.ridges().limits[int(self.optimum.limit)][1]
        return self._like(law, optimum_of_law(law))

    def _like(self, likelihood: Likelihood, optimum: Optimum) -> "Fit":
        return Fit(likelihood, optimum, self.scheme)

    def _replicate(self, row: int) -> "Fit":
        data, optimum = jax.tree.map(lambda leaf: np.asarray(leaf)[row], (self.likelihood.data, self.optimum))
        return Fit(self.likelihood.with_data(data, batched=False), optimum, self.scheme)

    @property
    @reads_values
    def remarks(self) -> list[str]:
        """Doubts about a user's family at the estimate of a single fit, such as mass below 0.

        Examples
        --------
        >>> gx.mle(gx.GE, gx.datasets.load("ball-bearings")).remarks
        []
        """
        if not isinstance(self.status, Status) or not np.isfinite(self.optimum.value):
            return []
        try:
            return self._observed.remarks({**self.model.fixed, **self.params})
        except SpecificationError as fault:
            if self.status in (Status.OK, Status.BOUNDARY):
                raise
            return [str(fault)]  # it may be why there is no maximum

    @reads_values
    def _note(self) -> str:
        if not isinstance(self.status, Status):
            return ""
        return note_on(self)

    @property
    @reads_values
    def message(self) -> str:
        """What the status means here, and what to try."""
        state = self.status
        if not isinstance(state, Status):
            return repr(state)
        note = self._note()
        # The general advice would only blur a note that is specific.
        if names_a_remedy(self) or (note and state is Status.OK):
            return note
        return f"{note} {state.message}".strip()

    def estimates(
        self, targets: Sequence[TargetLike] | None = None, *, level: float = 0.95, scale: str = "transformed"
    ) -> list[Estimate]:
        """`estimate` for several targets in one compilation; by default for the parameters."""
        scale = one_of(scale, ("transformed", "wald"), "scale")
        if targets is None:
            targets = self.model.parameters
        chosen = [as_target(spec, self.model) for spec in targets]
        optimum, part = self._usable_optimum, self._sound_part
        if not self._has_errors:
            optimum = optimum._replace(covariance=self._usable_covariance())
        for target in chosen:
            target._check_data(self._observed)
        results = delta_method(self._observed, optimum, chosen, check_level(level), scale)
        if part is not None:
            results = [where_settled(self.likelihood, part, *pair) for pair in zip(chosen, results)]
        note = self._note()
        return [self._labelled(fields, target, note) for target, fields in zip(chosen, results)]

    def _labelled(self, fields: Sequence[Any], target: Target, note: str) -> Estimate:
        estimate = Estimate(*host(fields))
        value = values_of(estimate.value)
        if not is_traced(value) and np.any(value == np.inf):
            note = f"{target._why_infinite} {note}".strip()
        labelled = replace(estimate, method=self._method, target=target.label, note=note)
        return labelled._along(target, self.model)

    def estimate(
        self,
        target: TargetLike,
        *,
        level: float = 0.95,
        scale: Literal["transformed", "wald"] = "transformed",
    ) -> Estimate:
        """The MLE of a target, with its delta-method standard error and confidence interval.

        The interval is built on the log or logit scale, so that it stays in range; `scale="wald"` gives
        the plain estimate ± z × standard error.
        """
        result = self.estimates([target], level=level, scale=scale)[0]
        if result.status is Status.UNDEFINED:  # any other status is the fit's, which has warned
            warn_unless_ok(result, f"{self._method} of {result.target}")
        return result

    def _columns(self) -> dict[str, Any]:
        return tidy(self.estimates())

    def _search_label(self) -> str:
        if self._is_nearest:
            return ", search='nearest'"
        if is_traced(self.optimum.searched) or not self.audit.audited:
            return ""
        return f", audited={self.audit.audited}, missed={self.audit.missed}"

    @reads_values
    def __repr__(self) -> str:
        if not isinstance(self.status, Status):
            return f"Fit({self.model}, status={self.status!r}{self._search_label()})"
        stderr = self.stderr
        values = ", ".join(_with_error(name, value, stderr[name]) for name, value in self.params.items())
        state = f"status={self.status!r}"
        is_unbounded = self.optimum.spike != Spike.NONE or self.likelihood.is_unbounded()
        if self.is_local or (self.status is Status.OK and is_unbounded):
            state += ", local"
        return (
            f"Fit({self.model.name}: {values}, loglik={show(self.loglik, 8)}, {state}{self._search_label()})"
        )


def _roots_of_diagonal(covariance: Array) -> list[Numbers]:
    xp = array_module(covariance)
    return [xp.sqrt(covariance[..., j, j]) for j in range(covariance.shape[-1])]


def _with_error(name: str, value: Real, error: Real) -> str:
    if np.isfinite(error):
        return f"{name}={show(value)} ± {show(error, 4)}"
    return f"{name}={show(value)}"


def _runaway_goals(space: Space, flags: np.ndarray, row: int = 0) -> Any:
    """The end of its range that each flagged parameter runs to. For a batch, a list of such dicts."""
    if flags.ndim > 2:
        return [_runaway_goals(space, of_row, row) for row, of_row in enumerate(flags)]
    goals = {}
    for (name, constraint), (runs_down, runs_up) in zip(space.items(), flags):
        if runs_down and runs_up:
            goals[name] = np.nan
        elif runs_down or runs_up:
            ends = np.ravel(constraint.ends[int(runs_up)])  # an end at the data differs between the samples
            goals[name] = float(ends[row % len(ends)])
    return goals


def require_fit(fit: Any, user: str, *, single: bool = False, any_method: bool = False) -> None:
    """Checks the argument of a function that builds on a fit."""
    if not isinstance(fit, Fit):
        raise SpecificationError(f"{user} takes the result of gx.mle, not {type(fit).__name__}.")
    if not any_method and fit._observed is not fit.likelihood:
        raise SpecificationError(f"{user} takes the result of gx.mle, not of {fit._method}.")
    if single and not isinstance(fit.status, Status):
        raise SpecificationError(f"{user} takes one fit, outside jit: fit that sample of the batch alone.")
