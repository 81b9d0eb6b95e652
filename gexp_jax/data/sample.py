"""`Sample`: any mix of exact and censored lifetimes, sorted by kind so that each kind costs only its rows."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data import checks
from gexp_jax.data.covariates import ROW, SAMPLE, labels_of
from gexp_jax.data.rows import KINDS, Rows, bounds_in_text, from_bounds, from_times
from gexp_jax.errors import DataError
from gexp_jax.numerics.pytree import Array, ArrayLike, Numbers, is_traced
from gexp_jax.numerics.sizes import require_numbers

if TYPE_CHECKING:
    import pandas as pd

_NOUNS = {"right": "right-censored", "left": "left-censored", "interval": "interval-censored"}


def _bucket(length: int) -> int:
    """One of few lengths, so that samples of different sizes share compiled code."""
    if length <= 32:
        return 4 if length <= 4 else 32
    step = 1 << (length - 1).bit_length()
    return step if length <= 4096 else -(-length // (step // 8)) * (step // 8)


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
        is_bare = all(column is None for column in (event, censored, removed, lower, upper))
        bounds = bounds_in_text(time) if is_bare else None
        if bounds:
            time, (lower, upper) = None, bounds
        if lower is None and upper is None:
            if time is None:
                raise DataError("A Sample needs time=, or lower= and upper=.")
            rows = from_times(time, event, censored, count, removed, entry, cutoff, covariates)
        elif lower is None or upper is None or any(c is not None for c in (time, event, censored, removed)):
            raise DataError(
                "Give both lower and upper, and with them none of time, event, censored, removed."
            )
        else:
            rows = from_bounds(lower, upper, count, entry, cutoff, covariates)
        rows = rows if is_traced(rows) else dict(Sample.of_rows(rows).trimmed().rows)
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

    def count_of(self, *kinds: str) -> Array:
        """How many units are of these kinds."""
        groups = [self.rows[kind] for kind in kinds if kind in self.rows]
        host = lambda array: array if is_traced(array) else np.asarray(array)
        total = sum(host(rows.weights).sum(-1) for rows in groups)
        whole = not is_traced(total) and np.ndim(total) == 0 and float(total).is_integer()
        return int(total) if whole else total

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
        return (
            jax.tree.map(
                lambda *parts: np.concatenate(parts, -1), *(r.covariates for r in self.rows.values())
            )
            or {}
        )

    def _with_covariates(self, change: Callable[[Any], Any]) -> "Sample":
        return Sample.of_rows(
            {k: r._replace(covariates=change(r.covariates)) for k, r in self.rows.items()}, self.scheme
        )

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
        parts = []
        for kind, rows in self.trimmed().rows.items():
            lower = 0 * rows.time if kind == "left" else rows.time
            upper = np.inf + rows.time if kind == "right" else rows.time if rows.upper is None else rows.upper
            parts.append((lower, upper, rows.weights, 0 * rows.time if rows.entry is None else rows.entry))
        table = dict(zip(("lower", "upper", "count", "entry"), map(np.concatenate, zip(*parts))))
        cutoffs = [np.inf + r.time if r.cutoff is None else r.cutoff for r in self.trimmed().rows.values()]
        return table | (
            {"cutoff": np.concatenate(cutoffs)} if np.isfinite(np.concatenate(cutoffs)).any() else {}
        )

    def to_frame(self) -> "pd.DataFrame":
        """`table()` and the covariates as a pandas DataFrame."""
        import pandas as pd

        return pd.DataFrame({**self.covariates, **self.table()})[
            [*dict.fromkeys([*self.table(), *self.covariates])]
        ]

    def rescaled(self, factor: float) -> "Sample":
        """The same observations in another unit: every time is multiplied by `factor`."""
        scale = lambda column: None if column is None else column * factor
        factor = checks.lifetimes(checks.numbers(factor, "factor")[None], "factor")[0]
        return Sample.of_rows(
            {
                k: Rows(scale(r.time), r.count, scale(r.upper), scale(r.entry), scale(r.cutoff), r.covariates)
                for k, r in self.rows.items()
            }
        )

    def trimmed(self) -> "Sample":
        """On the host, without the rows that count for nothing."""
        host = jax.tree.map(np.asarray, dict(self.rows))
        kept = {
            k: r if r.weights.all() else r.take(np.flatnonzero(r.weights > 0))
            for k, r in host.items()
            if r.weights.any()
        }
        useful = lambda column, none: None if column is None or np.all(column == none) else column
        plain = {
            k: r._replace(entry=useful(r.entry, 0), cutoff=useful(r.cutoff, np.inf)) for k, r in kept.items()
        }
        return Sample.of_rows(plain, self.scheme)

    def padded(self) -> "Sample":
        """With each kind filled up to one of few lengths."""
        host = self.rows if is_traced(self) else jax.tree.map(np.asarray, dict(self.rows))
        return Sample.of_rows({k: r.padded(_bucket(r.time.shape[-1])) for k, r in host.items()}, self.scheme)

    def describe(self) -> str:
        """What the sample holds, as in "70 units: 12 failures, 58 right-censored"."""
        plural = lambda count, noun: f"{count:.10g} {noun}{'' if count == 1 else 's'}"
        parts = [plural(self.failures, "failure")] if self.failures else []
        for kind, noun in _NOUNS.items():
            if count := self.count_of(kind, *["narrow"] * (kind == "interval")):
                parts.append(f"{count:.10g} {noun}")
        text = f"{plural(self.n, 'unit')}: {', '.join(parts)}"
        if self.is_truncated:
            table = self.table()
            for side, rows in (
                ("left", table["entry"] > 0),
                ("right", np.isfinite(table.get("cutoff", np.inf))),
            ):
                text += f"; {(table['count'] * rows).sum():.10g} {side}-truncated" * bool(np.any(rows))
        return text

    def __repr__(self) -> str:
        single = not is_traced(self) and all(np.ndim(rows.time) == 1 for rows in self.rows.values())
        return f"Sample({self.describe() if single else ', '.join(self.rows)})"


def typical_times(sample: Sample) -> tuple[Array, Array]:
    """The mean and s.d. of one representative time for each unit: a scale for starts and weak priors."""
    groups = [(r.time if r.upper is None else (r.time + r.upper) / 2, r.count) for r in sample.rows.values()]
    total = lambda f: sum(jnp.sum(f(t) if w is None else w * f(t), axis=-1) for t, w in groups)
    n = sum(t.shape[-1] if w is None else w.sum(-1) for t, w in groups)
    mean = jnp.asarray(total(lambda t: t) / n)
    spread = total(lambda t: (t / mean[..., None] - 1) ** 2) / n
    return mean, mean * jnp.sqrt(jnp.where(spread > 1e-24, spread, 1.0))
