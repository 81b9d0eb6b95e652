"""Samples drawn from a fitted family and observed as the data were, and the p-values that they give."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from gexp_jax.assess.kaplan_meier import product_limit
from gexp_jax.data.batch import Batch
from gexp_jax.data.rows import Rows
from gexp_jax.data.sample import Sample
from gexp_jax.data.schemes import constructors as schemes
from gexp_jax.errors import DataError
from gexp_jax.families.family import Family
from gexp_jax.families.parametric import Parametric
from gexp_jax.model.regression.simulation import simulate_units, units_of
from gexp_jax.numerics.arguments import whole_number
from gexp_jax.numerics.keys import as_key
from gexp_jax.numerics.pytree import Numbers, Seed
from gexp_jax.numerics.sizes import MOST_REPLICATES
from gexp_jax.progress import each

_UNITS_AT_ONCE = 2_000_000
"""Replicates are simulated in batches of about this many units, which bounds the memory that they take."""
_TOLERATED_FAILURES = 0.05
"""If a larger share of the replicates have no fit, the p-value is doubtful."""
# A replicate's statistic ties with the observed one if it is this close: that is the tolerance of a fit.
_RELATIVE_TIE = 1e-7
_ABSOLUTE_TIE = 1e-9


class GroupedCounts(NamedTuple):
    edges: np.ndarray  # between the cells; 0 and infinity are left out
    counts: np.ndarray


def cells_of(sample: Sample) -> GroupedCounts | None:
    """The cells of a sample in which every row is one cell of a partition. Any other sample gives None."""
    if "exact" in sample.rows or sample.is_truncated:
        return None
    planned: Sequence[float] = ()
    if isinstance(sample.scheme, schemes.Grouped):
        planned = sample.scheme.edges
    elif set(sample.rows) == {"right"}:
        return None
    table = sample.table()
    edges = np.unique(np.concatenate([[0, np.inf], planned, table["lower"], table["upper"]]))
    first, last = np.searchsorted(edges, table["lower"]), np.searchsorted(edges, table["upper"])
    if np.any(last != first + 1):
        return None
    return GroupedCounts(edges[1:-1], np.bincount(first, table["count"], len(edges) - 1))


def has_whole_counts(sample: Sample) -> bool:
    return not np.any(sample.table()["count"] % 1)


def scheme_of(sample: Sample) -> schemes.Scheme | None:
    """The scheme that built a sample, or that its pattern shows; None for any other right censoring."""
    if sample.scheme is not None:
        return sample.scheme
    cells = cells_of(sample)
    if cells is not None:
        return schemes.grouped(cells.edges.tolist())
    if sample.is_truncated or not set(sample.rows) <= {"exact", "right"}:
        raise DataError(
            f"There is no way to simulate how this sample was observed ({sample.describe()}). A bootstrap "
            "needs complete, right-censored or grouped data, without truncation."
        )
    if "right" not in sample.rows:
        return schemes.complete()
    failures, censored = np.sort(sample.times), sample.rows["right"]
    if len(failures) and np.all(censored.time == failures[-1]):
        return schemes.type2(len(failures))
    if np.isin(censored.time, failures).all() and np.all(np.diff(failures) > 0):
        removed = np.bincount(np.searchsorted(failures, censored.time), censored.weights, len(failures))
        return schemes.progressive(removed.tolist())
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
    _, uncensored = product_limit(censored, censored + np.append((leaving - censored)[1:], 0))
    at_failure = np.append(1.0, uncensored)[np.searchsorted(times, failures)]
    drawn = np.append(times, np.inf)[np.searchsorted(-uncensored, -at_failure * (1 - uniform), side="right")]
    return np.concatenate([drawn, np.broadcast_to(kept, (len(uniform), len(kept)))], axis=1)


def _censored_like(sample: Sample, complete: Batch, key: jax.Array) -> Batch:
    """Complete samples, censored at times that are drawn from the pattern of this sample's censoring."""
    lives = np.asarray(complete.data.rows["exact"].time)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    limits = _censoring_times(sample, rng.random((len(lives), round(sample.failures))))
    times, failed = np.minimum(lives, limits), 1.0 * (lives <= limits)
    return Batch(Sample.of_rows({"exact": Rows(times, failed), "right": Rows(times, 1 - failed)}))


def _keys_and_sizes(key: Seed, replicates: int, n: int) -> Iterator[tuple[jax.Array, int]]:
    """The key of each batch of samples of n units, and its number of replicates."""
    root, replicates = as_key(key), whole_number(replicates, "replicates", most=MOST_REPLICATES)
    size = min(replicates, max(_UNITS_AT_ONCE // n, 1))
    for done in each("bootstrap", range(0, replicates, size), "batches"):
        yield jax.random.fold_in(root, done), min(size, replicates - done)


def simulations(
    family: Family, params: Mapping[str, Numbers], sample: Sample, key: Seed, replicates: int
) -> Iterator[Batch]:
    """Batches that together hold `replicates` samples from the family, observed as this sample was."""
    if not has_whole_counts(sample):
        raise DataError("A bootstrap needs whole counts, and this sample has weights: leave out the key.")
    scheme, n = scheme_of(sample), len(sample)
    for batch_key, count in _keys_and_sizes(key, replicates, n):
        if scheme is None:
            complete = schemes.complete().simulate(family, params, n=n, key=batch_key, replicates=count)
            yield _censored_like(sample, complete, batch_key)
        else:
            yield scheme.simulate(family, params, n=n, key=batch_key, replicates=count)


def simulations_of_units(
    model: Parametric, params: Mapping[str, Numbers], sample: Sample, key: Seed, replicates: int
) -> Iterator[Batch]:
    """Like `simulations`, but each unit keeps its covariates."""
    scheme = sample.scheme
    if scheme is None and (set(sample.rows) != {"exact"} or sample.is_truncated):
        raise DataError(
            "With covariates, a bootstrap must know how the data were censored: leave out the key."
        )
    if scheme is None:
        scheme = schemes.complete()
    units = units_of(sample, scheme)
    for batch_key, count in _keys_and_sizes(key, replicates, len(sample)):
        yield simulate_units(model, {**model.fixed, **params}, units, scheme, batch_key.reshape(1), count)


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
        if not self.failed:
            return ""
        total = self.used + self.failed
        return (
            f"{self.failed} of {total} bootstrap replicates had no usable fit and were left out, which can "
            f"move a p-value by up to {self.failed / total:.2g}."
        )


def bootstrap(
    statistics: Callable[[Batch], np.ndarray], observed: np.ndarray, batches: Iterator[Batch]
) -> BootstrapPValues:
    """`statistics` gives an array of shape (statistics, replicates), with NaN where a replicate failed."""
    values = np.concatenate([statistics(batch) for batch in batches], axis=1)
    usable = values[:, ~np.isnan(values).any(0)]
    used, failed = usable.shape[1], values.shape[1] - usable.shape[1]
    if not used:
        return BootstrapPValues(np.full(observed.shape, np.nan), used, failed)
    as_large = (usable >= observed[:, None] * (1 - _RELATIVE_TIE) - _ABSOLUTE_TIE).sum(1)
    return BootstrapPValues((1 + as_large) / (1 + used), used, failed)
