"""Tests of whether a family fits a sample."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gexp_jax.assess import distances, kolmogorov, resampling
from gexp_jax.assess.fitting import Maximum, common_data, maximum, model_of
from gexp_jax.data.batch import Batch
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError
from gexp_jax.families.family import Family
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.results import Tabular
from gexp_jax.numerics.pytree import Seed
from gexp_jax.status import Status, warn_unless_ok


class FitTest(NamedTuple):
    """One statistic with its p-values. A p-value that does not apply, or was not asked for, is None."""

    statistic: float
    p_exact: float | None = None
    p_asymptotic: float | None = None
    p_bootstrap: float | None = None
    df: int | None = None


@dataclass(frozen=True, eq=False, repr=False)
class GoodnessOfFit(Tabular):
    """The tests that suit a sample: `ks`, `ad` and `cvm`, or for grouped data `chi_square`. Others are None.

    `used` and `failed` count the bootstrap's replicates. `observed` and `expected` are the cells' counts.
    """

    family: Family
    params: Mapping[str, float]
    status: Status
    message: str
    used: int = 0
    failed: int = 0
    ks: FitTest | None = None
    ad: FitTest | None = None
    cvm: FitTest | None = None
    chi_square: FitTest | None = None
    observed: tuple[float, ...] | None = None
    expected: tuple[float, ...] | None = None

    def _tests(self) -> dict[str, FitTest]:
        return {name: test for name in ("ks", "ad", "cvm", "chi_square") if (test := getattr(self, name))}

    def _columns(self) -> dict[str, Any]:
        tests = self._tests()
        numbers = {key: np.array(values, float) for key, values in zip(FitTest._fields, zip(*tests.values()))}
        return {"test": list(tests), **numbers, "status": self.status.value}

    def __repr__(self) -> str:
        show = lambda test: ", ".join(f"{k}={v:.5g}" for k, v in test._asdict().items() if v is not None)
        lines = [f"  {name}: {show(test)}" for name, test in self._tests().items()]
        return "\n".join(
            [f"GoodnessOfFit({self.family}, status={self.status!r})", *lines, f"  {self.message}"]
        ).rstrip()


def has_edf(sample: Sample) -> bool:
    """Whether a sample has an empirical distribution function to test."""
    return "exact" in sample.rows and set(sample.rows) <= {"exact", "right"} and not sample.is_truncated


def _edf_tests(best: Maximum, sample: Sample) -> tuple[dict[str, FitTest], list[str]]:
    ks, ad, cvm = map(float, distances.edf_statistics(best.model, best.params, sample))
    tests, notes = {"ks": FitTest(ks), "ad": FitTest(ad), "cvm": FitTest(cvm)}, []
    if best.usable and "right" not in sample.rows and not np.any(sample.table()["count"] % 1):
        tests["ks"] = FitTest(
            ks, kolmogorov.exact_tail(ks, int(sample.n)), kolmogorov.limiting_tail(ks * sample.n**0.5)
        )
        if best.params:
            notes.append("p_exact and p_asymptotic treat the parameters as known, so they are too large.")
    times = sample.rows["exact"]
    if len(np.unique(times.time)) < 0.9 * sample.failures:
        notes.append("Many times are tied, and these tests assume none. If they were rounded, group them.")
    return tests, notes


def _chi_square(
    best: Maximum, observed: np.ndarray, expected: np.ndarray
) -> tuple[dict[str, FitTest], list[str]]:
    from scipy.special import chdtrc

    statistic, df = float(distances.pearson(observed, expected)), len(observed) - 1 - len(best.params)
    p_value = float(chdtrc(df, statistic)) if df > 0 and best.usable else None
    notes = ["There are too few cells to test this many parameters."] * (df < 1)
    if sparse := int(np.sum(expected < 5)) * (p_value is not None):
        notes.append(
            f"{sparse} of {len(expected)} cells expect fewer than 5 units, so p_asymptotic is rough."
        )
    return {"chi_square": FitTest(statistic, p_asymptotic=p_value, df=df)}, notes


def _replicated(best: Maximum, batch: Batch, edges: np.ndarray | None) -> np.ndarray:
    """The statistics of each replicate at its own fit; NaN where that failed."""
    refit = maximum(best.model, batch)
    params = {name: np.where(refit.usable, value, best.params[name]) for name, value in refit.params.items()}
    if edges is None:
        values = distances.edf_statistics(best.model, params, batch.data)
    else:
        cells = [
            batch.data.rows[kind].count for kind in ("left", "interval", "right") if kind in batch.data.rows
        ]
        counts = np.concatenate(cells, axis=-1)
        expected = counts.sum(-1, keepdims=True) * distances.cell_probabilities(best.model, params, edges)
        values = distances.pearson(counts, expected)[None]
    return np.where(refit.usable, values, np.nan)


def goodness_of_fit(
    family: Family | Fit | str,
    data: Any = None,
    *,
    params: Mapping[str, float] | None = None,
    key: Seed | None = None,
    replicates: int = 999,
) -> GoodnessOfFit:
    """Tests a family, fitted by maximum likelihood, against a sample.

    Parameters
    ----------
    family : Family, str or Fit
        A fit also brings its data.
    data : array, Sample or DataFrame
        Complete, right-censored or grouped.
    params : dict, optional
        Values to test as they are, in place of fitted ones.
    key : int or JAX key, optional
        With it, a parametric bootstrap refits every replicate, so that `p_bootstrap` allows for fitted
        parameters and for censoring.
    replicates : int
        The size of that bootstrap.

    Returns
    -------
    GoodnessOfFit

    Examples
    --------
    >>> fit = gx.mle(gx.GE, gx.datasets.load("ball-bearings"))
    >>> round(gx.goodness_of_fit(fit).ks.statistic, 4)
    0.1058
    """
    model = model_of(family)
    model.lifetime_law("A test of fit")
    sample = common_data([family], data)
    cells = resampling.cells_of(sample)
    if cells is None and not has_edf(sample):
        raise DataError(
            f"No test of fit suits this sample ({sample.describe()}). They need failures with or without "
            "right censoring, or grouped counts, and no truncation. To rank families, use gx.compare."
        )
    best = maximum(family if params is None else model.fix(**params), sample)
    counts: dict[str, Any] = {}
    if cells is None:
        tests, notes = _edf_tests(best, sample)
    else:
        expected = sample.n * distances.cell_probabilities(best.model, best.params, cells[0])
        tests, notes = _chi_square(best, cells[1], expected)
        counts = {"observed": tuple(cells[1].tolist()), "expected": tuple(expected.tolist())}

    state, observed = best.status, np.array([test.statistic for test in tests.values()])
    if state != Status.OK:
        notes.insert(0, best.message)
    elif np.isnan(observed).any():
        state, notes = Status.NOT_CONVERGED, ["The distribution function is NaN at some of the times."]
    if key is None and best.usable:
        notes.append("Give key= for bootstrap p-values, which allow for fitting and censoring.")
    elif best.usable and not np.isnan(observed).any():
        batches = resampling.simulations(best.model, best.params, sample, key, replicates)
        result = resampling.bootstrap(
            lambda batch: _replicated(best, batch, cells and cells[0]), observed, batches
        )
        tests = {
            name: test._replace(p_bootstrap=float(p))
            for (name, test), p in zip(tests.items(), result.p_values)
        }
        counts |= {"used": result.used, "failed": result.failed}
        state = Status.NOT_CONVERGED if result.is_doubtful else state
        notes.insert(0, result.note)
    values = {name: float(value) for name, value in {**best.model.fixed, **best.params}.items()}
    outcome = GoodnessOfFit(best.model, values, state, " ".join(notes).strip(), **{**counts, **tests})
    warn_unless_ok(outcome, f"goodness_of_fit of {model.name}")
    return outcome
