"""`Cell`: one way of making data, with its true values, its sample size and its scheme."""

import functools
import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gexp_jax.data.schemes.constructors import RandomCensoring, Scheme
from gexp_jax.model.priors.independent import bare_label
from gexp_jax.model.priors.prior import Prior


def _may_hold_code(scheme: Scheme) -> bool:
    return isinstance(scheme, RandomCensoring) or not scheme._is_built_in()


@dataclass(frozen=True, eq=False, repr=False)
class Cell:
    """`truth` holds the given true values. Each replicate draws any others from `truth_prior`."""

    n: int
    scheme: Scheme
    truth: Mapping[str, float]
    truth_prior: Prior | None = None

    def describe(self) -> dict[str, Any]:
        """The cell's contents as plain data."""
        prior = None
        if self.truth_prior is not None:
            prior = bare_label(self.truth_prior)
        return {
            "n": self.n,
            "scheme": describe_scheme(self.scheme),
            "truth": dict(self.truth),
            "truth_prior": prior,
        }

    @property
    def holds_code(self) -> bool:
        """Whether it may hold a user's function, which `describe` cannot show in full."""
        of_groups = [scheme for _, scheme in getattr(self.scheme, "schemes", ())]
        return self.truth_prior is not None or any(map(_may_hold_code, [self.scheme, *of_groups]))

    @functools.cached_property
    def id(self) -> str:
        """A hash of the contents. It seeds the cell's draws, so its recipe must never change."""
        return cell_id(self.describe())

    def __repr__(self) -> str:
        truth = [f"{name}={value:.12g}" for name, value in self.truth.items()]
        if self.truth_prior is not None:
            truth.append(f"truth from {self.truth_prior.label}")
        return f"Cell(n={self.n}, {self.scheme}, {', '.join(truth)})"


def cell_id(contents: Mapping[str, Any]) -> str:
    defining = {key: contents[key] for key in ("n", "scheme", "truth", "truth_prior")}
    return hashlib.sha256(json.dumps(defining, sort_keys=True).encode()).hexdigest()[:16]


def describe_scheme(scheme: Scheme) -> dict[str, Any]:
    return {"kind": scheme.kind, **scheme._settings()}
