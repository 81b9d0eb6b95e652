"""Every method on one block of replicates. Estimators are called eagerly, so only hard cases are searched."""

import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError
from typing import Any

import jax
import numpy as np

from gexp_jax import status
from gexp_jax.data.batch import Batch
from gexp_jax.data.checks import numbers
from gexp_jax.errors import GexpError, SpecificationError, suggest
from gexp_jax.inference.cox_snell import BiasCorrection
from gexp_jax.inference.mle import Fit
from gexp_jax.inference.posterior import Posterior
from gexp_jax.inference.results import Estimate
from gexp_jax.model.losses import VARIANCE
from gexp_jax.model.targets import Target
from gexp_jax.numerics.compilation import compiled
from gexp_jax.numerics.pytree import Array
from gexp_jax.study import drawing
from gexp_jax.study.cells import Cell
from gexp_jax.study.entries import under
from gexp_jax.study.methods import Method
from gexp_jax.study.planning import Plan
from gexp_jax.study.protocol import Protocol

Columns = dict[str, np.ndarray]
"""One value for each replicate, under the names of the stored format."""


def _fields(estimate: Estimate) -> dict[str, Array]:
    """The stored value is what the formula gave, so that a study can be asked to keep failures."""
    bounds = {"stderr": estimate.stderr, "lower": estimate.lower, "upper": estimate.upper}
    present = {name: value for name, value in bounds.items() if value is not None}
    return {"value": estimate.unchecked, "status": estimate.code, **present}


def _of_posterior(protocol: Protocol, posterior: Posterior) -> Iterator[dict[str, Array]]:
    targets = protocol.targets
    spreads = [(target, VARIANCE) for target in targets.values()] if protocol.intervals else []
    estimates = posterior.estimates(protocol.requests + spreads)
    own, variances = iter(estimates), iter(estimates[len(protocol.requests) :])
    for label, target in targets.items():
        extra = {}
        if protocol.intervals:
            kind: Any = protocol.intervals
            interval, variance = posterior.interval(target, protocol.level, kind=kind), next(variances)
            extra = {
                "stderr": np.sqrt(np.where(variance.usable, variance.value, np.nan)),
                "lower": np.where(interval.usable, interval.lower, np.nan),
                "upper": np.where(interval.usable, interval.upper, np.nan),
            }
        for _ in protocol.losses[label]:
            yield {**_fields(next(own)), **extra}


@compiled()
def _plug_in(family: Any, params: Mapping[str, Array], target: Target) -> Array:
    return jax.vmap(lambda free: target.value(family, {**family.fixed, **free}))(params)


def _of_mapping(protocol: Protocol, found: Mapping[str, Any], count: int) -> Iterator[dict[str, Array]]:
    """From a user's estimates by name. Targets that are left out are computed from the parameters."""
    family = protocol.family
    for name in found:
        if name not in protocol.targets:
            raise SpecificationError(
                f"It returned {name!r}, which is no target. {suggest(name, protocol.targets)}"
            )
    if missing := [name for name in family.parameters if name not in found]:
        raise SpecificationError(f"It returned no estimate of {missing[0]}: return one, or NaN.")
    values = {name: numbers(value, f"Its {name}") for name, value in found.items()}
    if any(value.shape != (count,) for value in values.values()):
        raise SpecificationError("It must return one number for each target and replicate.")
    params = {name: values[name] for name in family.parameters}
    inside = np.all([family.space[name].contains(value) for name, value in params.items()], axis=0)
    for label, target in protocol.targets.items():
        value = values[label] if label in values else np.asarray(_plug_in(family, params, target))
        valid = np.isfinite(value) & (inside | (label in values))
        if target.range is not None:
            valid &= (value >= target.range.lower) & (value <= target.range.upper)
        yield {"value": value, "status": np.where(valid, status.OK, status.UNDEFINED).astype(np.int8)}


def _one_by_one(method: Method, batch: Batch, indices: np.ndarray, keys: Any) -> dict[str, Any]:
    """A user's function of one sample, which may be any Python code. None stands for a failure."""
    on_host, results = Batch(jax.tree.map(np.asarray, batch.data)), []
    distinct = len(np.unique(indices))
    for position, index in enumerate(indices[:distinct]):
        key = {} if keys is None else {"key": keys[position]}
        try:
            results.append(method.function(on_host[position], **key, **method.options))
        except Exception as error:
            raise SpecificationError(
                f"On replicate {index} it raised {type(error).__name__}: {error}. Return None for a failure."
            ) from error
        if not isinstance(results[-1], Mapping | None):
            raise SpecificationError(f"It returned {results[-1]!r}: return a dict of estimates by name.")
    results += results[-1:] * (len(indices) - distinct)
    names = dict.fromkeys(name for result in results for name in result or ())
    return {name: [(result or {}).get(name, np.nan) for result in results] for name in names}


def _apply(
    protocol: Protocol, cell: Cell, method: Method, prior: str | None, batch: Batch, indices: Any
) -> Any:
    arguments = dict(method.options)
    if method.random:
        purpose = f"method/{method.label}/{prior or ''}"
        arguments["key"] = drawing.replicate_keys(drawing.stream(protocol.seed, cell, purpose), indices)
    if not method.batched:
        failed = dict.fromkeys(protocol.family.parameters, np.full(len(indices), np.nan))
        return _one_by_one(method, batch, indices, arguments.get("key")) or failed
    if prior is not None:
        arguments["prior"] = protocol.priors[prior]
    try:
        return method.function(protocol.family, batch, **arguments)
    except GexpError:
        raise
    except Exception as error:
        if method.name is not None:
            raise
        raise SpecificationError(f"It raised {type(error).__name__}: {error}") from error


def _read(protocol: Protocol, method: Method, result: Any, count: int) -> Iterator[dict[str, Array]]:
    if method.bayesian != isinstance(result, Posterior):
        raise SpecificationError("A function must take prior= if, and only if, it returns a Posterior.")
    if method.bayesian:
        return _of_posterior(protocol, result)
    if isinstance(result, Mapping):
        return _of_mapping(protocol, result, count)
    if isinstance(result, BiasCorrection):
        return (_fields(result.estimate(target)) for target in protocol.targets.values())
    if not isinstance(result, Fit):
        raise SpecificationError(f"It returned {result!r}: return a Fit, a Posterior or a dict of arrays.")
    return map(
        _fields, result.estimates(list(protocol.targets.values()), level=protocol.level, scale=method.scale)
    )


def _chunk(protocol: Protocol, cell: Cell, plan: Plan, indices: np.ndarray) -> Columns:
    batch, drawn = drawing.draw(protocol, cell, indices, plan.layout)
    columns, fit = {}, None
    if drawn:
        given = {name: np.full(len(indices), value) for name, value in cell.truth.items()}
        truths = drawing.true_values(protocol, {**given, **drawn})
        columns.update({f"truth|{label}": value for label, value in truths.items()})
    # Lindley's approximation goes first, since the MLE comes with it.
    for method, prior in sorted(protocol.analyses(), key=lambda analysis: analysis[0].name != "lindley"):
        with under(f"methods: {method.label}"):
            if method.name == "mle" and not method.options and fit is not None:
                result = fit
            else:
                result = _apply(protocol, cell, method, prior, batch, indices)
            if method.name == "lindley" and not method.options:
                fit = result.fit
            found = _read(protocol, method, result, len(indices))
            for estimator, fields in zip(protocol.estimators_of(method.label, prior), found, strict=True):
                columns.update({f"{estimator.column}|{name}": np.asarray(x) for name, x in fields.items()})
    return columns


def run_block(
    protocol: Protocol,
    cell: Cell,
    plan: Plan,
    start: int,
    stop: int,
    cancelled: threading.Event | None = None,
) -> Columns:
    """The estimates of replicates `start` to `stop`. The last chunk is filled up, to keep its shape."""
    chunks = []
    for first in range(start, stop, plan.chunk):
        if cancelled is not None and cancelled.is_set():
            raise CancelledError
        indices = np.arange(first, first + plan.chunk, dtype=np.uint32)
        if not all(method.batched for method in protocol.methods):
            indices = np.minimum(indices, stop - 1)  # a function of one sample is not called on the copies
        chunks.append(_chunk(protocol, cell, plan, indices))
    joined = {name: np.concatenate([chunk[name] for chunk in chunks])[: stop - start] for name in chunks[0]}
    return {"replicate": np.arange(start, stop, dtype=np.int64), **joined}
