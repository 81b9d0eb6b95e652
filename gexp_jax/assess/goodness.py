"""Tests of whether a family fits a sample."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gexp_jax.assess import distances, kolmogorov, resampling
from gexp_jax.assess.fitting import Maximum, common_data, joined_sentences, maximum, model_of
from gexp_jax.data.batch import Batch
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError, SpecificationError
from gexp_jax.families.family import Family
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.results import Tabular
from gexp_jax.numerics.pytree import Seed
from gexp_jax.status import Status, warn_unless_ok

_FEWEST_DISTINCT = 0.9
"""A note warns of ties if there are fewer distinct failure times than this share of the failures."""
_FEWEST_EXPECTED = 5
"""The usual rule for the expected count of a cell in a chi-square test."""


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
        tests = {"ks": self.ks, "ad": self.ad, "cvm": self.cvm, "chi_square": self.chi_square}
        return {name: test for name, test in tests.items() if test is not None}

    def _columns(self) -> dict[str, Any]:
        tests = self._tests()
        numbers = {key: np.array(values, float) for key, values in zip(FitTest._fields, zip(*tests.values()))}
        return {"test": list(tests), **numbers, "status": self.status.value}

    def __repr__(self) -> str:
        lines = [f"GoodnessOfFit({self.family}, status={self.status!r})"]
        for name, test in self._tests().items():
            numbers = [f"{key}={value:.5g}" for key, value in test._asdict().items() if value is not None]
            lines.append(f"  {name}: {', '.join(numbers)}")
        return "\n".join([*lines, f"  {self.message}"]).rstrip()


def has_edf(sample: Sample) -> bool:
    """Whether a sample has an empirical distribution function to test."""
    return "exact" in sample.rows and set(sample.rows) <= {"exact", "right"} and not sample.is_truncated


def is_complete(sample: Sample) -> bool:
    """Whether every failure time is known, and there is no truncation."""
    return has_edf(sample) and "right" not in sample.rows


def _without_tests(best: Maximum) -> GoodnessOfFit:
    family = best.model
    assert isinstance(family, Family)
    params = {name: float(value) for name, value in best.all_params.items()}
    if best.status == Status.OK:
        return GoodnessOfFit(family, params, best.status, "")
    return GoodnessOfFit(family, params, best.status, best.message)


def _with_note(result: GoodnessOfFit, note: str) -> GoodnessOfFit:
    return replace(result, message=joined_sentences(result.message, note))


def _edf_tests(best: Maximum, sample: Sample) -> GoodnessOfFit:
    result = _without_tests(best)
    ks, ad, cvm = map(float, distances.edf_statistics(result.family, best.params, sample))
    result = replace(result, ks=FitTest(ks), ad=FitTest(ad), cvm=FitTest(cvm))
    if best.usable and is_complete(sample) and resampling.has_whole_counts(sample):
        exact = kolmogorov.exact_tail(ks, int(sample.n))
        result = replace(result, ks=FitTest(ks, exact, kolmogorov.limiting_tail(ks * sample.n**0.5)))
        if best.params:
            note = "p_exact and p_asymptotic treat the parameters as known, so they are too large."
            result = _with_note(result, note)
    if len(np.unique(sample.rows["exact"].time)) < _FEWEST_DISTINCT * sample.failures:
        note = "Many times are tied, and these tests assume none. If they were rounded, group them."
        result = _with_note(result, note)
    return result


def _chi_square_test(best: Maximum, sample: Sample, cells: resampling.GroupedCounts) -> GoodnessOfFit:
    from scipy.special import chdtrc

    result = _without_tests(best)
    expected = sample.n * distances.cell_probabilities(result.family, best.params, cells.edges)
    statistic = float(distances.pearson(cells.counts, expected))
    df = len(expected) - 1 - len(best.params)
    p_value = None
    if df < 1:
        result = _with_note(result, "There are too few cells to test this many parameters.")
    elif best.usable:
        p_value = float(chdtrc(df, statistic))
        sparse = int(np.sum(expected < _FEWEST_EXPECTED))
        if sparse:
            note = f"{sparse} of {len(expected)} cells expect fewer than {_FEWEST_EXPECTED} units"
            result = _with_note(result, f"{note}, so p_asymptotic is rough.")
    return replace(
        result,
        chi_square=FitTest(statistic, p_asymptotic=p_value, df=df),
        observed=tuple(cells.counts.tolist()),
        expected=tuple(expected.tolist()),
    )


def _statistics_of_replicates(
    family: Family, best: Maximum, cells: resampling.GroupedCounts | None, batch: Batch
) -> np.ndarray:
    """The statistics of each replicate at its own fit; NaN where that fit failed."""
    refit = maximum(family, batch)
    params = {name: np.where(refit.usable, value, best.params[name]) for name, value in refit.params.items()}
    if cells is None:
        values = distances.edf_statistics(family, params, batch.data)
    else:
        kinds = [kind for kind in ("left", "interval", "right") if kind in batch.data.rows]
        counts = np.concatenate([batch.data.rows[kind].weights for kind in kinds], axis=-1)
        expected = counts.sum(-1, keepdims=True) * distances.cell_probabilities(family, params, cells.edges)
        values = distances.pearson(counts, expected)[None]
    return np.where(refit.usable, values, np.nan)


def _with_bootstrap(result: GoodnessOfFit, bootstrap: resampling.BootstrapPValues) -> GoodnessOfFit:
    tests: dict[str, Any] = {
        name: test._replace(p_bootstrap=float(p_value))
        for (name, test), p_value in zip(result._tests().items(), bootstrap.p_values)
    }
    if bootstrap.is_doubtful:
        result = replace(result, status=Status.NOT_CONVERGED)
    message = joined_sentences(bootstrap.note, result.message)
    return replace(result, message=message, used=bootstrap.used, failed=bootstrap.failed, **tests)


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
    if not isinstance(model, Family):
        raise SpecificationError(f"A test of fit takes a Family, not {model.name}: leave out the formulas.")
    sample = common_data([family], data)
    cells = resampling.cells_of(sample)
    if cells is None and not has_edf(sample):
        raise DataError(
            f"No test of fit suits this sample ({sample.describe()}). They need failures with or without "
            "right censoring, or grouped counts, and no truncation. To rank families, use gx.compare."
        )
    if params is not None:
        family = model.fix(**params)
    best = maximum(family, sample)
    if cells is None:
        result = _edf_tests(best, sample)
    else:
        result = _chi_square_test(best, sample, cells)

    observed = np.array([test.statistic for test in result._tests().values()])
    is_computed = not np.isnan(observed).any()
    if best.status == Status.OK and not is_computed:
        message = "The distribution function is NaN at some of the times."
        result = replace(result, status=Status.NOT_CONVERGED, message=message)
    if best.usable and key is None:
        result = _with_note(
            result, "Give key= for bootstrap p-values, which allow for fitting and censoring."
        )
    if best.usable and key is not None and is_computed:
        batches = resampling.simulations(result.family, best.params, sample, key, replicates)
        statistics = functools.partial(_statistics_of_replicates, result.family, best, cells)
        result = _with_bootstrap(result, resampling.bootstrap(statistics, observed, batches))
    warn_unless_ok(result, f"goodness_of_fit of {model.name}")
    return result
