"""Calls a user's own estimator, and turns what it returns into a study's estimates."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from gexp_jax import status
from gexp_jax.data.batch import Batch
from gexp_jax.data.checks import numbers
from gexp_jax.errors import SpecificationError, suggest
from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.results import Estimate
from gexp_jax.model.targets.target import Target
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.compilation import compiled
from gexp_jax.progress import stop_if_cancelled
from gexp_jax.studies.design.estimators import ChosenMethod
from gexp_jax.studies.design.procedure import Procedure
from gexp_jax.studies.run.columns import EstimateFields, fields_of

_PARTS = ("value", "stderr", "lower", "upper")


def _is_well_formed(parts: Mapping[str, Any]) -> bool:
    has_both_ends_or_none = ("lower" in parts) == ("upper" in parts)
    return "value" in parts and parts.keys() <= set(_PARTS) and has_both_ends_or_none


def _parts(found: Any) -> Mapping[str, Any]:
    """A user's estimate: a number, (value, lower, upper), a dict of these and stderr, or an `Estimate`."""
    if isinstance(found, Estimate):
        fields = fields_of(found)
        del fields["status"]
        found = {**fields, "value": np.where(found.usable, found.value, np.nan)}
    elif isinstance(found, tuple) and len(found) == 3:
        found = dict(zip(("value", "lower", "upper"), found))
    elif not isinstance(found, Mapping):
        found = {"value": found}
    if not _is_well_formed(found):
        raise SpecificationError(
            "An estimate with an interval is (value, lower, upper), or a dict of these and stderr."
        )
    return found


def _require_known_names(procedure: Procedure, found: Mapping[str, Any]) -> None:
    for name in found:
        if name not in procedure.targets:
            raise SpecificationError(
                f"It returned {name!r}, which is no target. {suggest(name, procedure.targets)}"
            )
    for name in procedure.family.parameters:
        if name not in found:
            raise SpecificationError(f"It returned no estimate of {name}: return one, or NaN.")


def _as_arrays(name: str, estimate: Any, count: int) -> EstimateFields:
    arrays: EstimateFields = {part: numbers(x, f"Its {name}") for part, x in _parts(estimate).items()}
    if any(array.shape != (count,) for array in arrays.values()):
        raise SpecificationError("It must return one number for each target and replicate.")
    return arrays


@compiled()
def _plug_in(family: Parametric, params: Mapping[str, Array], target: Target) -> Array:
    return jax.vmap(lambda free: target.value(family, {**family.fixed, **free}))(params)


def estimates_by_name(procedure: Procedure, found: Mapping[str, Any], count: int) -> Iterator[EstimateFields]:
    """For each target. Those that the user has left out are computed from the parameters."""
    family = procedure.family
    _require_known_names(procedure, found)
    given = {name: _as_arrays(name, estimate, count) for name, estimate in found.items()}
    params = {name: given[name]["value"] for name in family.parameters}
    is_inside = np.all([family.space[name].contains(value) for name, value in params.items()], axis=0)
    for label, target in procedure.targets.items():
        if label in given:
            fields = given[label]
            is_valid = np.isfinite(fields["value"])
        else:
            fields = {"value": np.asarray(_plug_in(family, params, target))}
            is_valid = np.isfinite(fields["value"]) & is_inside
        if target.range is not None:
            is_valid &= (fields["value"] >= target.range.lower) & (fields["value"] <= target.range.upper)
        yield {**fields, "status": np.where(is_valid, status.OK, status.UNDEFINED).astype(np.int8)}


def _on_one_sample(
    chosen: ChosenMethod, sample: Any, index: int, arguments: Mapping[str, Any]
) -> Mapping[str, Any]:
    """The estimates by name. A failure has none."""
    try:
        result = chosen.method.function(sample, **arguments)
    except Exception as error:
        raise SpecificationError(
            f"On replicate {index} it raised {type(error).__name__}: {error}. Return None for a failure."
        ) from error
    if result is None:
        return {}
    if not isinstance(result, Mapping):
        raise SpecificationError(f"It returned {result!r}: return a dict of estimates by name.")
    return result


def _stacked(results: Sequence[Mapping[str, Any]], name: str) -> dict[str, list[Any]]:
    rows = [_parts(result.get(name, np.nan)) for result in results]
    return {part: [row.get(part, np.nan) for row in rows] for part in _PARTS}


def one_by_one(
    procedure: Procedure, chosen: ChosenMethod, batch: Batch, indices: np.ndarray, keys: jax.Array | None
) -> dict[str, Any]:
    """A user's function of one sample, which may be any Python code, on each sample of a batch."""
    on_host, results = Batch(jax.tree.map(np.asarray, batch.data)), []
    distinct = len(np.unique(indices))  # the last index is repeated to fill the batch
    for position, index in enumerate(indices[:distinct]):
        stop_if_cancelled()
        arguments = dict(chosen.options)
        if keys is not None:
            arguments["key"] = keys[position]
        results.append(_on_one_sample(chosen, on_host[position], index, arguments))
    results += results[-1:] * (len(indices) - distinct)
    names = dict.fromkeys(name for result in results for name in result)
    if not names:
        return dict.fromkeys(procedure.family.parameters, np.full(len(indices), np.nan))
    return {name: _stacked(results, name) for name in names}
