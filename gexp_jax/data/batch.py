"""`Batch`: many data sets that an estimator fits in one call."""

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from gexp_jax.data import checks
from gexp_jax.data.covariates import aligned, is_categorical
from gexp_jax.data.rows import KINDS, Rows
from gexp_jax.data.sample import Sample, host_unless_traced
from gexp_jax.errors import DataError
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.pytree import HostNote, is_traced, pytree, static


@pytree
class Frames:
    """Tables that cannot be stacked, since they differ in length or hold categories.

    They are kept whole, and a batch holds their positions in the list.
    """

    positions: Array
    tables: HostNote = static()

    def stacked(self) -> Any:
        """The tables as one dict of arrays, which is how a `Model` takes them."""
        tables = [self.tables.value[position] for position in self.positions]
        if _differ_in_length(tables):
            raise DataError("A Model takes arrays, and these tables are of different sizes.")
        return _stacked_columns(tables)


def _differ_in_length(tables: Sequence[Any]) -> bool:
    """Each table is measured by its first column, unless that is a single number."""
    first_columns = [column for table in tables for _, column in itertools.islice(table.items(), 1)]
    lengths = {len(column) for column in first_columns if _has_length(column)}
    return len(lengths) > 1


def _has_length(column: object) -> bool:
    return isinstance(column, list) or getattr(column, "shape", ()) != ()


def _stacked_columns(tables: Sequence[Any]) -> Any:
    return _stacked([{str(name): np.asarray(column) for name, column in table.items()} for table in tables])


def _stacked(trees: Sequence[Any]) -> Any:
    """Data sets of one structure as one, in which every array has a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _must_stay_whole(tables: Sequence[Any]) -> bool:
    if not all(hasattr(table, "columns") or isinstance(table, dict) for table in tables):
        return False
    if not all(hasattr(table, "items") for table in tables):
        return False
    has_categories = any(is_categorical(column) for table in tables for _, column in table.items())
    return has_categories or _differ_in_length(tables)


@pytree
class Batch:
    """Data whose every array has one row for each replicate. Make one with `batch` or a scheme.

    Examples
    --------
    >>> len(gx.batch(np.ones((100, 5))))
    100
    """

    data: Any

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    def __getitem__(self, index: Any) -> Any:
        """One replicate's data; or, for a slice or an array of indices, a smaller batch."""
        part = jax.tree.map(lambda leaf: host_unless_traced(leaf)[index], self.data)
        if isinstance(index, slice) or np.ndim(index):
            return Batch(part)
        if isinstance(part, Frames):
            return part.tables.value[part.positions]
        if isinstance(part, Sample) and not is_traced(part):
            return part.trimmed()
        return part

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"Batch({len(self)} replicates)"


def batch(data: Any) -> Batch:
    """Many data sets as one argument for any estimator.

    Parameters
    ----------
    data : array or list
        An array with one sample in each row, or a list of samples, which may differ in size and kind. For a
        `Model`, its data with one more leading axis on every array, or a list of its data sets.

    Returns
    -------
    Batch

    Examples
    --------
    >>> gx.mle(gx.Exponential, gx.batch([[1.0, 3.0], [2.0, 4.0, 6.0]])).params["lam"].round(4)
    array([0.5 , 0.25])
    """
    if isinstance(data, Batch):
        return data
    if isinstance(data, list):
        return _batch_of_list(data)
    return _batch_of_arrays(data)


def _batch_of_list(items: list[Any]) -> Batch:
    if not items:
        raise DataError("The batch is empty: give at least one sample.")
    if _must_stay_whole(items):
        return Batch(Frames(np.arange(len(items)), HostNote([copy.deepcopy(table) for table in items])))
    if hasattr(items[0], "columns"):
        items = [{str(name): frame[name].to_numpy() for name in frame.columns} for frame in items]
    if isinstance(items[0], dict | tuple):
        return Batch(_stacked(items))
    if any(isinstance(item, Sample) for item in items) or len({np.shape(item) for item in items}) > 1:
        return Batch(_stacked_samples([_numbered_sample(item, index) for index, item in enumerate(items)]))
    return _batch_of_arrays(items)


def _as_array(values: Any) -> Array:
    if hasattr(values, "dtype"):
        return values
    return checks.numbers(values, "data")


def _batch_of_arrays(data: Any) -> Batch:
    arrays = jax.tree.map(_as_array, data, is_leaf=lambda item: isinstance(item, list))
    first_axes = {np.shape(array)[:1] for array in jax.tree.leaves(arrays)}
    if len(first_axes) != 1 or first_axes & {(), (0,)}:
        raise DataError(
            "Every array of a batch needs the same first axis, with one entry for each replicate."
        )
    return Batch(arrays)


def _numbered_sample(item: Any, index: int) -> Sample:
    """An item of a list as a `Sample`. An error says which item it was."""
    if isinstance(item, Sample):
        return item.trimmed()
    try:
        return Sample(item).trimmed()
    except DataError as error:
        raise DataError(f"Sample {index} of the batch: {error}") from None


def _stacked_samples(samples: Sequence[Sample]) -> Sample:
    """Samples of any sizes and kinds as one, with two-dimensional columns."""
    tables = iter(aligned([rows.covariates for sample in samples for rows in sample.rows.values()]))
    samples = [sample._with_covariates(lambda _: next(tables)) for sample in samples]
    kinds = [kind for kind in KINDS if any(kind in sample.rows for sample in samples)]
    stacked = {kind: _stacked_rows([sample.rows.get(kind) for sample in samples]) for kind in kinds}
    schemes = {sample.scheme for sample in samples}
    if len(schemes) == 1:
        return Sample.of_rows(stacked, schemes.pop())
    return Sample.of_rows(stacked)


def _stacked_rows(of_each_sample: Sequence[Rows | None]) -> Rows:
    """Rows of one kind, padded to one length. A sample that has none borrows some, with the count 0."""
    present = [rows for rows in of_each_sample if rows is not None]
    length = max(len(rows.time) for rows in present)
    has_entries = any(rows.entry is not None for rows in present)
    has_cutoffs = any(rows.cutoff is not None for rows in present)
    filled = []
    for rows in of_each_sample:
        if rows is None:
            rows = present[0]._replace(count=0 * present[0].weights)
        rows = rows.padded(length)
        if has_entries and rows.entry is None:
            rows = rows._replace(entry=np.zeros(length))
        if has_cutoffs and rows.cutoff is None:
            rows = rows._replace(cutoff=np.full(length, np.inf))
        filled.append(rows)
    return _stacked(filled)


def compacted(sample: Sample) -> Sample:
    """A batch in NumPy arrays, without most of the rows whose count is 0.

    Each kind is cut by whole quarters of its length, so that few shapes occur and little is compiled.
    """
    by_kind = {}
    for kind, rows in jax.tree.map(np.asarray, dict(sample.rows)).items():
        needed = int(np.count_nonzero(rows.weights, axis=-1).max())
        if not needed:
            continue
        if rows.count is not None:
            quarter = max(rows.time.shape[-1] // 4, 1)
            rows = rows.counted_first(math.ceil(needed / quarter) * quarter)
        by_kind[kind] = rows
    return Sample.of_rows(by_kind, sample.scheme)


def samples_of(replicates: Batch) -> Sample:
    """A batch of lifetimes as one checked `Sample` with two-dimensional columns."""
    if isinstance(replicates.data, Sample):
        return replicates.data
    times = checks.numbers(replicates.data, "time")
    if times.ndim != 2 or not times.size:
        raise DataError(f"A batch of lifetimes has shape (replicates, n) with n > 0, not {times.shape}.")
    return Sample.of_rows({"exact": Rows(checks.lifetimes(times))})
