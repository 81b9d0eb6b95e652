"""What a run says about itself, and whether a design may continue a stored one."""

import copy
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gexp_jax.errors import SpecificationError
from gexp_jax.model.priors.independent import bare_label
from gexp_jax.status import BOUNDARY
from gexp_jax.studies.design import drawing
from gexp_jax.studies.design.cells import Cell
from gexp_jax.studies.design.design import Design
from gexp_jax.studies.design.design_values import numbered
from gexp_jax.studies.storage.provenance import code_fingerprints, differences, versions

Manifest = dict[str, Any]

SEARCH = 2
"""The version of the search for maxima. A manifest that lists no version was made with the first."""
MIXED_SEARCHES = (
    "This run was begun by a release with another search for the maximum, and its stored replicates were not "
    "fitted again."
)


_KEPT_OF_A_CELL = ("block", "checked", "findings", "audits")
# Two computations of an estimate agree if they differ by less than the larger of these.
_SOLVERS_TOLERANCE, _ROUNDINGS = 1e-6, 1e4


def _true_values(design: Design) -> list[dict[str, float | None]]:
    """For each cell, the true value of each target. It is None if there is none, or if it is drawn."""
    procedure = design.procedure
    found: list[dict[str, float | None]] = [dict.fromkeys(procedure.targets) for _ in design.cells]
    given = [index for index, cell in enumerate(design.cells) if cell.truth_prior is None]
    if not given:
        return found
    names = procedure.source.full_space.names
    params = {name: np.array([cell.truth.get(name, np.nan) for cell in design.cells]) for name in names}
    for target, values in drawing.true_values(procedure, params).items():
        for index in given:
            if math.isfinite(values[index]):
                found[index][target] = float(values[index])
    return found


def _describe_cell(
    design: Design, cell: Cell, true_values: Mapping[str, float | None], stored: Manifest
) -> Manifest:
    entry = {"id": cell.id, **cell.describe(), "true_values": true_values}
    observed = drawing.scheme_of_generator(design.procedure, cell)
    if observed:
        entry["observed"] = observed
    entry["replicates"] = max(design.replicates, stored["replicates"])
    return entry | {key: stored[key] for key in _KEPT_OF_A_CELL if key in stored}


def describe(design: Design, blocks: Sequence[int], stored: Manifest | None) -> Manifest:
    """The manifest of a design. Stored cells keep their block size, their check and their replicates."""
    if stored is None:
        stored = {"versions": [], "searches": [SEARCH], "cells": []}
    stored_cells = {cell["id"]: cell for cell in stored["cells"]}
    cells = []
    for cell, block, true_values in zip(design.cells, blocks, _true_values(design)):
        not_begun = {"replicates": 0, "block": block, "checked": 0, "findings": {}}
        cells.append(_describe_cell(design, cell, true_values, stored_cells.get(cell.id, not_begun)))
    used_versions = list(stored["versions"])
    if versions() not in used_versions:
        used_versions.append(versions())
    return {
        "versions": used_versions,
        "workers": stored.get("workers", []),
        "searches": stored.get("searches", [1]),
        "code": code_fingerprints(design),
        "design": design.procedure.describe(),
        "estimators": [estimator._asdict() for estimator in design.procedure.estimators],
        "keep": list(design.keep),
        "show": list(design.show),
        "cells": cells,
    }


def _refusal(path: object, reason: str) -> SpecificationError:
    return SpecificationError(
        f"{path} holds a different design: {reason}. Give another directory, or restore the design."
    )


def _cell_text(cell: Manifest) -> str:
    return json.dumps({key: cell[key] for key in ("n", "scheme", "truth")})


class Changes(NamedTuple):
    """What may have changed since a run was stored, in words."""

    code: list[str]
    libraries: list[str]


def _changed_code(new: Manifest, stored: Manifest) -> list[str]:
    if "code" in stored:
        return [f"{name} has changed" for name, old in stored["code"].items() if new["code"].get(name) != old]
    if new["code"]:
        return ["the run has no record of your code"]
    return []


def _changed_libraries(stored: Manifest) -> list[str]:
    now = versions()
    if now in stored["versions"]:
        return []
    return differences(stored["versions"][-1], now, keys=now)


def changes(new: Manifest, stored: Manifest) -> Changes:
    return Changes(_changed_code(new, stored), _changed_libraries(stored))


def _cause(found: Changes) -> str:
    libraries = f"this process has {'; '.join(found.libraries)}"
    if found.code and found.libraries:
        return f"a function has changed: {', and '.join([*found.code, libraries])}"
    if found.code:
        return f"a function has changed: {', and '.join(found.code)}"
    if found.libraries:
        return f"a library has changed: {libraries}"
    return "a function has changed: it reads something that has changed, or draws random numbers without key"


def stale(path: object, cell: Manifest, replicate: int, found: Changes) -> SpecificationError:
    """The error for a stored replicate whose estimates are not those that it gives now."""
    return SpecificationError(
        f"The estimates in {path} are stale, since {_cause(found)}. Replicate {replicate} of the cell "
        f"{_cell_text(cell)} now gives other estimates. Nothing was deleted. To start afresh, give another "
        f"directory or move this one away; `gexp study {path}` still prints the old run."
    )


def with_stored_labels(design: Design, stored: Manifest | None) -> Design:
    """The design with a stored run's labels of NumPyro priors, if that run left out their hyperparameters."""
    priors = design.procedure.priors
    labels = numbered([bare_label(prior) for prior in priors.values()])
    if stored is None or labels == list(priors) or stored["design"]["prior"] != labels:
        return design
    relabelled = copy.copy(design)
    vars(relabelled)["procedure"] = replace(design.procedure, priors=dict(zip(labels, priors.values())))
    return relabelled


def _was_unnamed(key: str, stored_value: object) -> bool:
    """Early runs called every unnamed family "custom". Their estimates are compared instead of that name."""
    text = str(stored_value)
    return key in ("family", "generator") and "custom" in text.split() and "=" not in text


def require_same_design(design: Design, stored: Manifest, path: object) -> None:
    """A design may add replicates and cells to a stored run, and nothing else."""
    as_it_would_be_stored = json.loads(json.dumps(design.procedure.describe()))
    for key, value in as_it_would_be_stored.items():
        old = stored["design"].get(key)
        if old != value and not (design.runs_user_code and _was_unnamed(key, old)):
            raise _refusal(path, f"its {key} is {json.dumps(old)}, not {json.dumps(value)}")
    other_precision = differences(stored["versions"][-1], versions(), ["float64"])
    if other_precision:
        raise SpecificationError(
            f"{path} holds a run in another precision: this process has {other_precision[0]}. Give another "
            "directory, or change JAX_ENABLE_X64."
        )
    ids = {cell.id for cell in design.cells}
    for cell in stored["cells"]:
        if cell["id"] not in ids:
            raise _refusal(path, f"it has the cell {_cell_text(cell)}, which this grid lacks")


def _tolerance(dtype: np.dtype[Any]) -> float:
    if dtype.kind != "f":
        return 0
    return max(_SOLVERS_TOLERANCE, _ROUNDINGS * float(np.finfo(dtype).eps))


def first_disagreement(
    stored: Mapping[str, np.ndarray], fresh: Mapping[str, np.ndarray], allowed: float
) -> int | None:
    """The first replicate at which a stored part and a new computation differ by more than rounding.

    A share `allowed` of the replicates may differ, since rounding can change a status.
    """
    if set(stored) != set(fresh):
        return int(fresh["replicate"][0])
    for name, values in fresh.items():
        old = stored[name][: len(values)]
        differs = ~np.isclose(old, values, rtol=_tolerance(values.dtype), atol=0, equal_nan=True)
        estimator, _, field = name.rpartition("|")
        if field != "status" and f"{estimator}|status" in fresh:
            # Where a fit fails, its numbers are wherever the solver happened to stop.
            differs &= fresh[f"{estimator}|status"] <= BOUNDARY
        if differs.mean() > allowed:
            return int(fresh["replicate"][np.argmax(differs)])
    return None
