"""What a run's numbers depend on beside its design: the libraries, and the user's own code."""

import platform
from collections.abc import Iterable
from typing import Any

import jax

import gexp_jax
from gexp_jax.numerics import devices
from gexp_jax.numerics.compiler.executables import library_versions, package_fingerprint
from gexp_jax.studies.design.design import Design
from gexp_jax.studies.storage.code_contents import fingerprint_of_code

Versions = dict[str, Any]


def versions() -> Versions:
    """The software of this process, and its precision."""
    return {
        "gexp_jax": gexp_jax.__version__,
        "gexp_jax_code": package_fingerprint()[:12],
        "python": platform.python_version(),
        **library_versions(),
        "backend": devices.kind(),
        "float64": bool(jax.enable_x64.value),
    }


def _precision(software: Versions) -> str:
    return "float64" if software.get("float64") else "float32"


def differences(old: Versions, new: Versions, keys: Iterable[str]) -> list[str]:
    """A phrase for each of the keys that differs, such as "jax 0.12.1, not 0.10.2"."""
    phrases = []
    for key in keys:
        if old.get(key) == new.get(key):
            continue
        if key == "float64":
            phrases.append(f"{_precision(new)}, not {_precision(old)}")
        else:
            phrases.append(f"{key} {new.get(key)}, not {old.get(key, 'recorded')}")
    return phrases


def code_fingerprints(design: Design) -> dict[str, str]:
    """A digest for each part of a design that may hold the user's own code."""
    if not design.runs_user_code:
        return {}
    procedure = design.procedure
    cells_with_code = [cell for cell in design.cells if cell.holds_code]
    parts = {
        "the family": procedure.family,
        "the generator": procedure.generator,
        **{f"the method {m.label}": (m.method.function, m.options) for m in procedure.methods},
        **{f"the prior {label}": prior for label, prior in procedure.priors.items()},
        **{f"the target {label}": target for label, target in procedure.targets.items()},
        **{f"the losses of {label}": losses for label, losses in procedure.losses.items()},
        **{f"the cell {cell.id}": (cell.scheme, cell.truth_prior) for cell in cells_with_code},
    }
    return {name: fingerprint_of_code(part) for name, part in parts.items()}
