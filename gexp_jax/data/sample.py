"""`Sample`: any mix of exact and censored lifetimes, sorted by kind so that each kind costs only its rows."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data import checks
from gexp_jax.data.covariates import ROW, SAMPLE, labels_of
from gexp_jax.data.given_columns import GivenColumns, rows_by_kind
from gexp_jax.data.rows import KINDS, Rows
from gexp_jax.data.wording import counted
from gexp_jax.errors import DataError
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.powers_of_two import power_of_two_above
from gexp_jax.numerics.pytree import ArrayLike, Numbers, is_traced
from gexp_jax.numerics.sizes import require_numbers

if TYPE_CHECKING:
    import pandas as pd

_KINDS_BY_ADJECTIVE = {
    "right-censored": ("right",),
    "left-censored": ("left",),
    "interval-censored": ("interval", "narrow"),
}
_NO_SPREAD = 1e-24  # a squared coefficient of variation below this comes from rounding alone


@jax.tree_util.register_pytree_node_class
class Sample:
    """Lifetimes as they were observed.

    Parameters
    ----------
    time : array
        The time of each row. Without a flag, text such as "<0.5" or ">100" is a censored time.
    event : array, optional
        1 for a failure, and 0 for a right-censored time.
    censored : array, optional
        The same flag the other way round: 1 for a right-censored time.
    count : array, optional
        How many units a row stands for.
    removed : array, optional
        How many more units leave the test at a row's time.
    entry : array, optional
        The age at which a unit came under observation (left truncation).
    lower : array
        In place of `time`, each lifetime's lower bound: 0 or NaN if it is left-censored.
    upper : array
        Its upper bound: equal to `lower` for an exact time, and inf or NaN if it is right-censored.
    cutoff : array, optional
        The age by which a unit had to fail to be in the sample (right truncation).
    covariates : DataFrame or dict, optional
        Other columns, for a regression.

    Examples
    --------
    >>> gx.Sample([3.1, 4.5, 6.0], event=[1, 1, 0], count=[1, 1, 8])
    Sample(10 units: 2 failures, 8 right-censored)
    """

    __slots__ = ("rows", "scheme")
    rows: Mapping[str, Rows]
    scheme: Any  # a Scheme or None

    def __init__(
        self,
        time: ArrayLike | None = None,
        *,
        event: ArrayLike | None = None,
        censored: ArrayLike | None = None,
        count: ArrayLike | None = None,
        removed: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        cutoff: ArrayLike | None = None,
        covariates: Any = None,
    ) -> None:
        given = GivenColumns(time, event, censored, count, removed, entry, lower, upper, cutoff, covariates)
        rows = rows_by_kind(given)
        if not is_traced(rows):
            rows = _trimmed(rows)
        if not rows:
            raise DataError("Every count is zero: give at least one observation.")
        self._set(rows, None)

    def _set(self, rows: Mapping[str, Rows], scheme: Any) -> None:
        object.__setattr__(self, "rows", {kind: rows[kind] for kind in KINDS if kind in rows})
        object.__setattr__(self, "scheme", scheme)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Sample is immutable: build a new one.")

    def __reduce__(self) -> tuple[Any, ...]:
        return Sample.of_rows, (self.rows, self.scheme)

    @classmethod
    def of_rows(cls, rows: Mapping[str, Rows], scheme: Any = None) -> "Sample":
        """A sample from rows that are already checked."""
        sample = object.__new__(cls)
        sample._set(rows, scheme)
        return sample

    def tree_flatten(self) -> tuple[tuple[Any], Any]:
        return (self.rows,), self.scheme

    @classmethod
    def tree_unflatten(cls, scheme: Any, children: tuple[Any]) -> "Sample":
        return cls.of_rows(children[0], scheme)

    def count_of(self, *kinds: str) -> Any:
        """How many units are of these kinds: an integer if it is whole, and for a batch an array."""
        total = sum(
            host_unless_traced(self.rows[kind].weights).sum(-1) for kind in kinds if kind in self.rows
        )
        if not is_traced(total) and np.ndim(total) == 0 and float(total).is_integer():
            return int(total)
        return total

    @property
    def n(self) -> float:
        """The number of units."""
        return self.count_of(*KINDS)

    @property
    def failures(self) -> float:
        """The number of units whose failure time is known exactly."""
        return self.count_of("exact")

    @property
    def is_truncated(self) -> bool:
        """Whether any unit has an entry time or a cutoff."""
        return any(rows.entry is not None or rows.cutoff is not None for rows in self.rows.values())

    @property
    def covariates(self) -> dict[str, np.ndarray]:
        """The other columns by name, in the order of the rows of `table`.

        Examples
        --------
        >>> gx.Sample([3.0, 5.0], covariates={"arm": ["a", "b"]}).covariates
        {'arm': array(['a', 'b'], dtype=object)}
        """
        columns = self.trimmed()._columns()
        return {name: labels_of(column) for name, column in columns.items() if name not in (ROW, SAMPLE)}

    def _columns(self) -> dict[str, Any]:
        """The covariates of every kind of row, end to end."""
        tables = [rows.covariates for rows in self.rows.values()]
        joined = jax.tree.map(lambda *parts: np.concatenate(parts, -1), *tables)
        if joined is None:
            return {}
        return joined

    def _with_covariates(self, change: Callable[[Any], Any]) -> "Sample":
        """The sample with `change` applied to the covariates of each kind of row."""
        by_kind = {
            kind: rows._replace(covariates=change(rows.covariates)) for kind, rows in self.rows.items()
        }
        return Sample.of_rows(by_kind, self.scheme)

    @property
    def times(self) -> Numbers:
        """The exact failure times, each as often as it was counted."""
        rows = self.trimmed().rows.get("exact", Rows(np.empty(0)))
        if np.any(np.asarray(rows.weights) % 1):
            raise DataError("The counts are not whole numbers: use .table(), which keeps them as weights.")
        require_numbers(
            int(np.sum(rows.weights)), 2, "A list of these times", "use .table(), which keeps the counts"
        )
        return np.repeat(np.asarray(rows.time), np.asarray(rows.weights).astype(int))

    def __len__(self) -> int:
        return round(self.n)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if set(self.trimmed().rows) != {"exact"} or self.is_truncated:
            raise DataError(f"A sample of {self.describe()} is no plain array: use .times or .table().")
        return np.asarray(self.times, dtype)

    def table(self) -> dict[str, np.ndarray]:
        """The columns `lower`, `upper`, `count` and `entry`, and any `cutoff`.

        `Sample(**table)` gives the sample back, without its covariates.
        """
        parts = [_table_of_rows(kind, rows) for kind, rows in self.trimmed().rows.items()]
        names = ("lower", "upper", "count", "entry", "cutoff")
        table = {name: np.concatenate([part[name] for part in parts]) for name in names}
        if not np.isfinite(table["cutoff"]).any():
            del table["cutoff"]
        return table

    def to_frame(self) -> "pd.DataFrame":
        """`table()` and the covariates as a pandas DataFrame."""
        import pandas as pd

        table = self.table()
        covariates = {name: column for name, column in self.covariates.items() if name not in table}
        return pd.DataFrame(table | covariates)

    def rescaled(self, factor: float) -> "Sample":
        """The same observations in another unit: every time is multiplied by `factor`."""
        checked_factor = checks.lifetimes(checks.numbers(factor, "factor")[None], "factor")[0]
        return Sample.of_rows({kind: _rescaled(rows, checked_factor) for kind, rows in self.rows.items()})

    def trimmed(self) -> "Sample":
        """The sample in NumPy arrays, without the rows whose count is 0."""
        return Sample.of_rows(_trimmed(self.rows), self.scheme)

    def padded(self) -> "Sample":
        """The sample with rows of the count 0 added, so that samples of similar sizes share compiled code."""
        by_kind = dict(self.rows)
        if not is_traced(self):
            by_kind = jax.tree.map(np.asarray, by_kind)
        padded = {kind: rows.padded(_padded_length(rows.time.shape[-1])) for kind, rows in by_kind.items()}
        return Sample.of_rows(padded, self.scheme)

    def describe(self) -> str:
        """What the sample holds, as in "70 units: 12 failures, 58 right-censored"."""
        parts = []
        if self.failures:
            parts.append(counted(self.failures, "failure"))
        for adjective, kinds in _KINDS_BY_ADJECTIVE.items():
            count = self.count_of(*kinds)
            if count:
                parts.append(f"{count:.10g} {adjective}")
        return "; ".join([f"{counted(self.n, 'unit')}: {', '.join(parts)}", *self._describe_truncation()])

    def _describe_truncation(self) -> list[str]:
        if not self.is_truncated:
            return []
        table = self.table()
        sides = {"left": table["entry"] > 0, "right": np.isfinite(table.get("cutoff", np.inf))}
        return [
            f"{(table['count'] * is_truncated).sum():.10g} {side}-truncated"
            for side, is_truncated in sides.items()
            if np.any(is_truncated)
        ]

    def __repr__(self) -> str:
        if is_traced(self) or any(np.ndim(rows.time) != 1 for rows in self.rows.values()):
            return f"Sample({', '.join(self.rows)})"
        return f"Sample({self.describe()})"


def host_unless_traced(array: Array) -> Array:
    """A NumPy array if the values are known, since arithmetic on one compiles nothing."""
    if is_traced(array):
        return array
    return np.asarray(array)


def _padded_length(length: int) -> int:
    """4, 32, and then powers of two. Beyond 4096, padding costs real time, so the steps are eighths."""
    if length <= 4:
        return 4
    if length <= 32:
        return 32
    power_of_two = power_of_two_above(length)
    if length <= 4096:
        return power_of_two
    eighth = power_of_two // 8
    return math.ceil(length / eighth) * eighth


def _trimmed(by_kind: Mapping[str, Rows]) -> dict[str, Rows]:
    kept = {}
    for kind, rows in jax.tree.map(np.asarray, dict(by_kind)).items():
        if not rows.weights.any():
            continue
        if not rows.weights.all():
            rows = rows.take(np.flatnonzero(rows.weights > 0))
        if rows.entry is not None and np.all(rows.entry == 0):
            rows = rows._replace(entry=None)
        if rows.cutoff is not None and np.all(rows.cutoff == np.inf):
            rows = rows._replace(cutoff=None)
        kept[kind] = rows
    return kept


def _table_of_rows(kind: str, rows: Rows) -> dict[str, Array]:
    zeros = 0 * rows.time
    infinities = np.inf + rows.time
    table = {
        "lower": rows.time,
        "upper": rows.time,
        "count": rows.weights,
        "entry": zeros,
        "cutoff": infinities,
    }
    if kind == "left":
        table["lower"] = zeros
    if kind == "right":
        table["upper"] = infinities
    optional = {"upper": rows.upper, "entry": rows.entry, "cutoff": rows.cutoff}
    return table | {name: column for name, column in optional.items() if column is not None}


def _rescaled(rows: Rows, factor: Real) -> Rows:
    times = rows._replace(count=None, covariates=None)
    scaled = jax.tree.map(lambda column: column * factor, times)
    return scaled._replace(count=rows.count, covariates=rows.covariates)


def _representative_times(rows: Rows) -> Array:
    """The time of each row, or the midpoint of its interval."""
    if rows.upper is None:
        return rows.time
    return (rows.time + rows.upper) / 2


def _unit_count(rows: Rows) -> Real:
    if rows.count is None:
        return rows.time.shape[-1]
    return rows.count.sum(-1)


def _sum_over_units(rows: Rows, values: Array) -> jax.Array:
    if rows.count is None:
        return jnp.sum(values, axis=-1)
    return jnp.sum(rows.count * values, axis=-1)


def typical_times(sample: Sample) -> tuple[jax.Array, jax.Array]:
    """The mean and s.d. of the units' times, censored or not: a scale for starting values and weak priors.

    If all the times are equal, the mean stands in for the s.d.
    """
    groups = [(rows, _representative_times(rows)) for rows in sample.rows.values()]
    n = sum(_unit_count(rows) for rows, _ in groups)
    mean = jnp.asarray(sum(_sum_over_units(rows, times) for rows, times in groups) / n)
    squares = sum(_sum_over_units(rows, (times / mean[..., None] - 1) ** 2) for rows, times in groups)
    relative_variance = squares / n
    return mean, mean * jnp.sqrt(jnp.where(relative_variance > _NO_SPREAD, relative_variance, 1.0))
