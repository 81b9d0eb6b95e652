"""Whether a manifest is still what a run wrote."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

from gexp_jax.status import Status
from gexp_jax.studies.design.cells import cell_id
from gexp_jax.studies.design.design import SHOWN
from gexp_jax.studies.design.estimators import Estimator

_NOT_IN_THE_CHECKSUM = ("format", "format_version", "checksum", "keep", "show")

# In a shape, a dict stands for a dict with at least those keys, and [shape] for a list of that shape.
_CELL = {
    "id": str,
    "n": int,
    "scheme": dict,
    "truth": dict,
    "truth_prior": str | None,
    "true_values": dict,
    "replicates": int,
    "block": int,
    "checked": int,
    "findings": dict,
}
_AUDIT = {"audited": int, "missed": int}
_MANIFEST = {
    "versions": [dict],
    "design": {"family": str, "seed": int, "shared": [str], "targets": [str], "losses": dict},
    "estimators": [{"method": str, "prior": str | None, "target": str, "loss": str | None}],
    "cells": [_CELL],
    "keep": [str],
    "show": [str],
}


def checksum(manifest: Mapping[str, Any]) -> str:
    """It covers everything but the keys that only choose what is shown, which a user may edit."""
    covered = {key: value for key, value in manifest.items() if key not in _NOT_IN_THE_CHECKSUM}
    return hashlib.sha256(json.dumps(covered, sort_keys=True).encode()).hexdigest()[:16]


def _misfits(value: Any, shape: Any, place: str = "") -> Iterator[str]:
    """The places, such as `cells[0].n`, where a value is missing or is not of its shape."""
    if isinstance(shape, dict) and isinstance(value, dict):
        for key, inner_shape in shape.items():
            inner_place = f"{place}.{key}".lstrip(".")
            if key in value:
                yield from _misfits(value[key], inner_shape, inner_place)
            else:
                yield inner_place
    elif isinstance(shape, list) and isinstance(value, list):
        for index, item in enumerate(value):
            yield from _misfits(item, shape[0], f"{place}[{index}]")
    elif isinstance(shape, dict | list) or not isinstance(value, shape):
        yield place


def _has_true_value(cell: Mapping[str, Any], target: str, design: Mapping[str, Any]) -> bool:
    """Whether the target has a number or None, and a parameter has the number that the cell gives it."""
    if target not in cell["true_values"]:
        return False
    value = cell["true_values"][target]
    if not isinstance(value, int | float | None):
        return False
    is_given = target in design["shared"] and target in cell["truth"] and cell["truth_prior"] is None
    return not is_given or value == cell["truth"][target]


def _cell_faults(cell: Mapping[str, Any], design: Mapping[str, Any]) -> Iterator[str]:
    if cell_id(cell) != cell["id"]:
        yield "has an n, a scheme or a truth that its estimates were not drawn under"
    if min(cell["block"], cell["replicates"]) < 1:
        yield "has no replicates, or no block"
    for target in design["targets"]:
        if not _has_true_value(cell, target, design):
            yield f"has a true value of {target} that is not its truth"
    audits = cell.get("audits", {})
    if not isinstance(audits, dict) or list(_misfits(list(audits.values()), [_AUDIT])):
        yield "has damaged audits"
    if not all(isinstance(counts, dict) for counts in cell["findings"].values()):
        yield "has damaged findings"


def _is_of_design(estimator: Mapping[str, Any], design: Mapping[str, Any]) -> bool:
    if set(estimator) != set(Estimator._fields) or estimator["target"] not in design["targets"]:
        return False
    losses = design["losses"].get(estimator["target"])
    return isinstance(losses, list) and estimator["loss"] in (None, *losses)


def _faults(manifest: Mapping[str, Any]) -> Iterator[str]:
    """Each check relies on those before it having passed, so only the first fault may be taken."""
    for place in _misfits(manifest, _MANIFEST):
        yield f"its {place} is missing or of the wrong kind"
    for key in ("versions", "estimators", "cells"):
        if not manifest[key]:
            yield f"its {key} are missing"
    if not (set(manifest["keep"]) <= set(Status) and set(manifest["show"]) <= set(SHOWN)):
        yield "its keep or show names something unknown"
    for estimator in manifest["estimators"]:
        if not _is_of_design(estimator, manifest["design"]):
            yield f"its estimator {json.dumps(estimator)} is not of its design"
    for index, cell in enumerate(manifest["cells"]):
        for fault in _cell_faults(cell, manifest["design"]):
            yield f"its cell {index} {fault}"
    if "checksum" in manifest and manifest["checksum"] != checksum(manifest):
        yield "it no longer matches its checksum"


def fault_of(manifest: Mapping[str, Any]) -> str | None:
    """What is wrong with a manifest, or None.

    The first release wrote no checksum, so the entries are also checked against one another.
    """
    return next(_faults(manifest), None)
