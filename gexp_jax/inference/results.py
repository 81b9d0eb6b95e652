"""What all results share: the `Estimate`, and running one replicate's computation over many."""

import html
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import NDArray

from gexp_jax.families.parametric import Parametric
from gexp_jax.model.targets.target import Target
from gexp_jax.numerics.arguments import PROBABILITY, number_in
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.blocks import block_size, map_blocks
from gexp_jax.numerics.pytree import (
    ArrayLike,
    HostNote,
    Numbers,
    OptionalNumbers,
    is_traced,
    pytree,
    show,
    static,
)
from gexp_jax.status import BOUNDARY, Status, StatusArray, from_code

if TYPE_CHECKING:
    import pandas as pd

FEW_SUMMARIES = 10_000
"""Up to this many closed forms, counting each replicate and target, run quickly without being optimised."""

Result = TypeVar("Result")


class Tabular:
    """A result that converts to a DataFrame and shows as a table in a notebook."""

    def _columns(self) -> Mapping[str, Any]:
        raise NotImplementedError

    def to_frame(self) -> "pd.DataFrame":
        """The result as a tidy pandas DataFrame."""
        import pandas as pd

        return pd.DataFrame(self._columns())

    def _repr_html_(self) -> str:
        table = self.to_frame().to_html(index=False, max_rows=40, na_rep="", float_format="{:.6g}".format)
        lines = []
        summary = repr(self)
        if "\n" not in summary:  # it names the model, the prior and the status, which the table leaves out
            lines.append(summary)
        if getattr(self, "status", None) is not Status.OK:
            lines.append(getattr(self, "message", ""))
        return "".join(f"<p>{html.escape(line)}</p>" for line in lines if line) + str(table)


@pytree
class Estimate(Tabular):
    """The estimate of one target.

    It holds arrays if there are several samples in a batch, times on a curve, or rows of covariates.

    `value` is NaN where the quantity has no meaning, and `unchecked` is what the formula gave regardless.
    A mean or a quantile that is infinite at the maximum has the value inf and the status `undefined`.
    `stderr`, `lower` and `upper` belong to maximum likelihood. `error` is a method's own numerical or Monte
    Carlo error. `at` holds the times, or probabilities, of a curve.

    Examples
    --------
    >>> mean = gx.mle(gx.Exponential, [1.0, 2.0, 3.0]).estimate("mean")
    >>> print(mean.status, round(mean.value, 4), round(mean.stderr, 4))
    ok 2.0 1.1547
    """

    value: Numbers
    code: NDArray[np.int8]
    unchecked: Numbers
    stderr: OptionalNumbers = None
    lower: OptionalNumbers = None
    upper: OptionalNumbers = None
    error: OptionalNumbers = None
    method: str = static(default="")
    target: str = static(default="")
    loss: str | None = static(default=None)
    note: str = static(default="")
    at: OptionalNumbers = None
    # Of each value, if the target was given a table of units.
    _covariates: HostNote = static(default=HostNote({}))

    def _along(self, target: Target, model: Parametric) -> "Estimate":
        """The estimate with the times and the covariates that its values belong to."""
        return replace(self, at=target.curve, _covariates=HostNote(target._covariates_along(model)))

    @property
    def status(self) -> Status | StatusArray:
        return from_code(self.code)

    @property
    def usable(self) -> NDArray[np.bool_]:
        """Whether the value may be used: the status is `ok`, or it is a valid estimate on the boundary."""
        is_number = self.value == self.value  # false for NaN, in NumPy and under jit alike
        return (self.code <= BOUNDARY) & is_number

    @property
    def message(self) -> str:
        """What the status means here, and what to try."""
        status = self.status
        is_infinite = not is_traced(self.value) and np.any(self.value == np.inf)  # the note then says why
        if isinstance(status, Status) and is_infinite:
            return self.note
        if isinstance(status, Status):
            return f"{self.note} {status.message}".strip()
        if is_infinite:
            return f"{status!r} {self.note}"
        return repr(status)

    def _columns(self) -> dict[str, Any]:
        columns = tidy([self])
        for name, values in self._covariates.value.items():
            heading = name
            if heading in columns:
                heading = f"given {name}"
            columns[heading] = np.resize(values, np.size(self.value))
        return columns

    def __repr__(self) -> str:
        name = ", ".join(part for part in (self.target, self.method, self.loss) if part)
        numbers = {"value": self.value, "stderr": self.stderr, "lower": self.lower, "upper": self.upper}
        shown = [f"{key}={show(value)}" for key, value in numbers.items() if value is not None]
        if self.error is not None:
            shown.append(f"error={show(self.error, 2)}")
        return f"Estimate({name}: {', '.join(shown)}, status={self.status!r})"


def tidy(estimates: Sequence[Estimate]) -> dict[str, Any]:
    """Columns with a row for each estimate, and for each of its replicates or times."""
    size = np.size(estimates[0].value)
    columns: dict[str, Any] = {}
    if np.ndim(estimates[0].value):
        columns["index"] = np.tile(np.arange(size), len(estimates))
    for key in ("method", "target", "at", "loss", "value", "stderr", "lower", "upper", "error", "status"):
        values = [getattr(estimate, key) for estimate in estimates]
        if all(value is not None for value in values):
            columns[key] = np.concatenate([np.resize(np.asarray(value), size) for value in values])
    return columns


def check_level(level: ArrayLike) -> Array:
    """A confidence or credible level, checked."""
    return number_in(level, "level", PROBABILITY)


def over_replicates(
    function: Callable[..., Result], objective: Any, state: PyTree, shared: PyTree, *, axes: int, cost: int
) -> Result:
    """Applies `function(objective, state, shared)`, which is written for a single data set, to every one.

    `objective` is a `Likelihood` or a `Density`. The replicates are on the `axes` leading axes of `state`,
    and `shared` is the same for all of them. In a batch, the last of those axes is the batch's own. Any
    others come from the caller's `vmap`, and then the objective has them too. `cost` is how many numbers one
    replicate works on, which sets how many replicates are taken at once.
    """

    def with_one_axis_fewer(objective: Any, state: PyTree) -> Result:
        return over_replicates(function, objective, state, shared, axes=axes - 1, cost=cost)

    def of_replicate(data_and_state: tuple[PyTree, PyTree]) -> Result:
        data, state = data_and_state
        return function(objective.with_data(data, batched=False), state, shared)

    if axes > int(objective.batched):
        return jax.vmap(with_one_axis_fewer)(objective, state)
    if not objective.batched:
        return function(objective, state, shared)
    return map_blocks(jax.vmap(of_replicate), (objective.data, state), block_size(cost))


def over_curve(function: Callable[[Target], Result], target: Target) -> Result:
    """`function(target)`, mapped over the target's times or units if it has several."""
    if not target.shape:
        return function(target)
    return jax.lax.map(function, target)
