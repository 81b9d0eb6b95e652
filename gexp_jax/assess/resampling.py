"""Samples drawn from a fitted family and observed as the data were, and the p-values that they give."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from gexp_jax.assess.kaplan_meier import product_limit
from gexp_jax.data.batch import Batch
from gexp_jax.data.rows import Rows
from gexp_jax.data.sample import Sample
from gexp_jax.data.schemes import constructors as schemes
from gexp_jax.errors import DataError
from gexp_jax.families.family import Family
from gexp_jax.model.regression.simulation import simulate_units, units_of
from gexp_jax.numerics.arguments import whole_number
from gexp_jax.numerics.keys import as_key
from gexp_jax.numerics.sizes import MOST_REPLICATES
from gexp_jax.progress import each

_NUMBERS_AT_ONCE = 2_000_000
_TOLERATED_FAILURES = 0.05


def cells_of(sample: Sample) -> tuple[np.ndarray, np.ndarray] | None:
    """The inner edges and the counts, if the sample is grouped: every row is one cell of a partition."""
    table = sample.table()
    if "exact" in sample.rows or sample.is_truncated:
        return None
    known = sample.scheme.edges if isinstance(sample.scheme, schemes.Grouped) else ()
    edges = np.unique(np.concatenate([[0, np.inf], known, table["lower"], table["upper"]]))
    first, last = np.searchsorted(edges, table["lower"]), np.searchsorted(edges, table["upper"])
    if np.any(last != first + 1) or (set(sample.rows) == {"right"} and not known):
        return None
    return edges[1:-1], np.bincount(first, table["count"], len(edges) - 1)


def scheme_of(sample: Sample) -> schemes.Scheme | None:
    """The scheme that built a sample, or that its pattern shows; None for any other right censoring."""
    if sample.scheme is not None:
        return sample.scheme
    if (cells := cells_of(sample)) is not None:
        return schemes.grouped(cells[0].tolist())
    if sample.is_truncated or not set(sample.rows) <= {"exact", "right"}:
        raise DataError(
            f"There is no way to simulate how this sample was observed ({sample.describe()}). A bootstrap "
            "needs complete, right-censored or grouped data, without truncation."
        )
    if "right" not in sample.rows:
        return schemes.complete()
    failures, right = np.sort(sample.times), sample.rows["right"]
    if len(failures) and np.all(right.time == failures[-1]):
        return schemes.type2(len(failures))
    if np.isin(right.time, failures).all() and np.all(np.diff(failures) > 0):
        return schemes.progressive(
            np.bincount(np.searchsorted(failures, right.time), right.weights, len(failures)).tolist()
        )
    return None


def _censoring_times(sample: Sample, uniform: np.ndarray) -> np.ndarray:
    """The conditional bootstrap of Davison and Hinkley (1997), one row for each row of `uniform`.

    A censored unit keeps its time. A failed one draws a later time from the Kaplan-Meier curve of censoring.
    """
    failures, right = sample.times, sample.rows["right"]
    kept = np.repeat(right.time, right.weights.astype(int))
    times, place = np.unique(np.concatenate([kept, failures]), return_inverse=True)
    censored, leaving = np.bincount(place[: len(kept)], minlength=len(times)), np.bincount(place)
    # A failure comes before a censoring at the same time, so it counts as leaving at the time before.
    staying = product_limit(censored, censored + np.append((leaving - censored)[1:], 0))[1]
    before = np.append(1.0, staying)[np.searchsorted(times, failures)]
    drawn = np.append(times, np.inf)[np.searchsorted(-staying, -before * (1 - uniform), side="right")]
    return np.concatenate([drawn, np.broadcast_to(kept, (len(uniform), len(kept)))], axis=1)


def simulations(
    family: Family, params: Mapping[str, Any], sample: Sample, key: Any, replicates: int
) -> Iterator[Batch]:
    """Batches that together hold `replicates` samples."""
    key, replicates = as_key(key), whole_number(replicates, "replicates", most=MOST_REPLICATES)
    if np.any(sample.table()["count"] % 1):
        raise DataError("A bootstrap needs whole counts, and this sample has weights: leave out the key.")
    scheme, n = scheme_of(sample), len(sample)
    size = min(replicates, max(_NUMBERS_AT_ONCE // n, 1))
    for done in each("bootstrap", range(0, replicates, size), "batches"):
        own, count = jax.random.fold_in(key, done), min(size, replicates - done)
        batch = (scheme or schemes.complete()).simulate(family, params, n=n, key=own, replicates=count)
        if scheme is None:
            lives = np.asarray(batch.data.rows["exact"].time)
            random = np.random.default_rng(np.asarray(jax.random.key_data(own)))
            limits = _censoring_times(sample, random.random((count, round(sample.failures))))
            times, failed = np.minimum(lives, limits), 1.0 * (lives <= limits)
            batch = Batch(Sample.of_rows({"exact": Rows(times, failed), "right": Rows(times, 1 - failed)}))
        yield batch


def simulations_of_units(
    model: Any, params: Mapping[str, Any], sample: Sample, key: Any, replicates: int
) -> Iterator[Batch]:
    """The same, with each unit keeping its covariates."""
    if sample.scheme is None and (set(sample.rows) != {"exact"} or sample.is_truncated):
        raise DataError(
            "With covariates, a bootstrap must know how the data were censored: leave out the key."
        )
    scheme, key = sample.scheme or schemes.complete(), as_key(key)
    size = min(
        whole_number(replicates, "replicates", most=MOST_REPLICATES), max(_NUMBERS_AT_ONCE // len(sample), 1)
    )
    for done in each("bootstrap", range(0, replicates, size), "batches"):
        own = jax.random.fold_in(key, done).reshape(1)
        yield simulate_units(
            model,
            {**model.fixed, **params},
            units_of(sample, scheme),
            scheme,
            own,
            min(size, replicates - done),
        )


class BootstrapPValues(NamedTuple):
    """A p-value for each statistic, from the replicates that gave all of them."""

    p_values: np.ndarray
    used: int
    failed: int

    @property
    def is_doubtful(self) -> bool:
        return self.failed > _TOLERATED_FAILURES * (self.used + self.failed)

    @property
    def note(self) -> str:
        total = self.used + self.failed
        return (
            f"{self.failed} of {total} bootstrap replicates had no usable fit and were left out, which can "
            f"move a p-value by up to {self.failed / total:.2g}."
        ) * bool(self.failed)


def bootstrap(
    statistics: Callable[[Batch], np.ndarray], observed: np.ndarray, batches: Iterator[Batch]
) -> BootstrapPValues:
    """`statistics` gives an array of shape (statistics, replicates), with NaN where a replicate failed."""
    values = np.concatenate([statistics(batch) for batch in batches], axis=1)
    good = values[:, ~np.isnan(values).any(0)]
    # Discrete statistics tie, up to the tolerance of a fit.
    as_large = (good >= observed[:, None] * (1 - 1e-7) - 1e-9).sum(1)
    used = good.shape[1]
    return BootstrapPValues(
        (1 + as_large) / (1 + used) if used else observed * np.nan, used, values.shape[1] - used
    )
