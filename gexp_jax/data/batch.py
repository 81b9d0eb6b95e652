"""`Batch`: many data sets that an estimator fits in one call."""

import copy
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from gexp_jax.data import checks
from gexp_jax.data.covariates import aligned, is_categorical
from gexp_jax.data.rows import KINDS, Rows
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError
from gexp_jax.numerics.pytree import Aside, is_traced, pytree, static


@pytree
class Frames:
    """Tables that stacking would spoil, as they differ in length or hold categories. They are kept whole."""

    positions: Any
    tables: Aside = static()

    def stacked(self) -> Any:
        """As a `Model` takes them."""
        tables = [self.tables.value[position] for position in self.positions]
        if _differ_in_length(tables):
            raise DataError("A Model takes arrays, and these tables are of different sizes.")
        return _stacked_columns(tables)


def _differ_in_length(tables: Sequence[Any]) -> bool:
    first_columns = [column for table in tables for _, column in itertools.islice(table.items(), 1)]
    return len({len(c) for c in first_columns if isinstance(c, list) or getattr(c, "shape", ()) != ()}) > 1


def _stacked_columns(tables: Sequence[Any]) -> Any:
    arrays = [{str(name): np.asarray(column) for name, column in table.items()} for table in tables]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *arrays)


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
        part = jax.tree.map(lambda leaf: (leaf if is_traced(leaf) else np.asarray(leaf))[index], self.data)
        if isinstance(index, slice) or np.ndim(index):
            return Batch(part)
        if isinstance(part, Frames):
            return part.tables.value[part.positions]
        return part.trimmed() if isinstance(part, Sample) and not is_traced(part) else part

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
        if not data:
            raise DataError("The batch is empty: give at least one sample.")
        if _must_stay_whole(data):
            return Batch(Frames(np.arange(len(data)), Aside([copy.deepcopy(table) for table in data])))
        if hasattr(data[0], "columns"):
            data = [{str(name): frame[name].to_numpy() for name in frame.columns} for frame in data]
        if isinstance(data[0], dict | tuple):
            return Batch(jax.tree.map(lambda *leaves: np.stack(leaves), *data))
        if any(isinstance(item, Sample) for item in data) or len({np.shape(item) for item in data}) > 1:
            return Batch(_stack([_numbered_sample(item, index) for index, item in enumerate(data)]))
    is_array = lambda item: isinstance(item, list)
    arrays = jax.tree.map(
        lambda leaf: leaf if hasattr(leaf, "dtype") else checks.numbers(leaf, "data"), data, is_leaf=is_array
    )
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(arrays)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise DataError(
            "Every array of a batch needs the same first axis, with one entry for each replicate."
        )
    return Batch(arrays)


def _numbered_sample(item: Any, index: int) -> Sample:
    try:
        return (item if isinstance(item, Sample) else Sample(item)).trimmed()
    except DataError as error:
        raise DataError(f"Sample {index} of the batch: {error}") from None


def _stack(samples: Sequence[Sample]) -> Sample:
    tables = iter(aligned([rows.covariates for sample in samples for rows in sample.rows.values()]))
    samples, stacked = [sample._with_covariates(lambda _: next(tables)) for sample in samples], {}
    for kind in KINDS:
        present = [sample.rows[kind] for sample in samples if kind in sample.rows]
        if not present:
            continue
        length = max(len(rows.time) for rows in present)
        absent = {"entry": np.zeros(length), "cutoff": np.full(length, np.inf)}
        needed = [name for name in absent if any(getattr(rows, name) is not None for rows in present)]
        filled = []
        for sample in samples:
            rows: Rows = sample.rows.get(kind, present[0]).padded(length)
            lacking = {name: absent[name] for name in needed if getattr(rows, name) is None}
            filled.append(rows._replace(count=rows.count * (kind in sample.rows), **lacking))
        stacked[kind] = jax.tree.map(lambda *columns: np.stack(columns), *filled)
    schemes = {sample.scheme for sample in samples}
    return Sample.of_rows(stacked, schemes.pop() if len(schemes) == 1 else None)


def compacted(sample: Sample) -> Sample:
    """A batch on the host, cut to about the rows that count.

    Few lengths occur, so that little is compiled.
    """
    rows = {}
    for kind, own in jax.tree.map(np.asarray, dict(sample.rows)).items():
        step = max(own.time.shape[-1] // 4, 1)
        if most := int(np.count_nonzero(own.weights, axis=-1).max()):
            rows[kind] = own if own.count is None else own.counted_first(-(-most // step) * step)
    return Sample.of_rows(rows, sample.scheme)


def samples_of(replicates: Batch) -> Sample:
    """A batch of lifetimes as one checked `Sample` with two-dimensional columns."""
    if isinstance(replicates.data, Sample):
        return replicates.data
    times = checks.numbers(replicates.data, "time")
    if times.ndim != 2 or not times.size:
        raise DataError(f"A batch of lifetimes has shape (replicates, n) with n > 0, not {times.shape}.")
    return Sample.of_rows({"exact": Rows(checks.lifetimes(times))})
