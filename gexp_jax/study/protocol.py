"""What is done in every cell of a study. It is all that a worker needs beside the cell itself."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from gexp_jax.data.batch import Batch
from gexp_jax.data.sample import Sample
from gexp_jax.families.family import Family
from gexp_jax.model.density import bind_prior
from gexp_jax.model.losses import Loss
from gexp_jax.model.model import Model
from gexp_jax.model.priors.base import Prior
from gexp_jax.model.targets import Target
from gexp_jax.study import drawing
from gexp_jax.study.cells import Cell
from gexp_jax.study.entries import under
from gexp_jax.study.methods import Estimator, Method


@dataclass(frozen=True, eq=False)
class Protocol:
    """How data are generated and analysed. Priors, targets and losses are keyed by their labels."""

    family: Family | Model
    generator: Family | Callable[..., Any]
    shared: tuple[str, ...]  # the fitted parameters that have true values
    seed: int
    methods: tuple[Method, ...]
    priors: Mapping[str, Prior]
    targets: Mapping[str, Target]
    losses: Mapping[str, Mapping[str, Loss]]  # by target
    level: float
    intervals: str | None  # the kind of credible interval

    @property
    def source(self) -> Family | Model:
        """Whose parameters the true values are."""
        return self.generator if isinstance(self.generator, Family) else self.family

    @property
    def bayesian(self) -> bool:
        return any(method.bayesian for method in self.methods)

    def analyses(self) -> Iterator[tuple[Method, str | None]]:
        """Each method, with each prior's label if it takes one."""
        return (
            (method, prior)
            for method in self.methods
            for prior in (self.priors if method.bayesian else [None])
        )

    def estimators_of(self, method: str, prior: str | None) -> list[Estimator]:
        return [
            Estimator(method, prior, target, loss)
            for target in self.targets
            for loss in ([None] if prior is None else self.losses[target])
        ]

    @functools.cached_property
    def estimators(self) -> list[Estimator]:
        return [e for method, prior in self.analyses() for e in self.estimators_of(method.label, prior)]

    @property
    def count(self) -> int:
        """How many estimators there are, without listing them."""
        bayes = len(self.priors) * sum(map(len, self.losses.values()))
        return sum(bayes if method.bayesian else len(self.targets) for method in self.methods)

    @functools.cached_property
    def requests(self) -> list[tuple[Target, Loss]]:
        """What a posterior is asked for, in the order of `estimators_of`."""
        return [(self.targets[name], loss) for name in self.targets for loss in self.losses[name].values()]

    def verify(self, cells: Sequence[Cell]) -> None:
        """Raises if the generator, a prior or a target does not suit the design. Nothing is compiled."""
        for cell in {id(cell.truth_prior): cell for cell in cells}.values():
            with under("truth"):
                drawing.verify_truth(self, cell)
        for cell in {cell.scheme.kind: cell for cell in cells}.values():
            with under("generator" if callable(self.generator) else "family"):
                shapes = drawing.shapes(self, cell)
            shapes = Sample.of_rows(shapes.rows) if isinstance(shapes, Sample) else shapes
            dummy = Batch(jax.tree.map(lambda leaf: np.ones((1, *leaf.shape), leaf.dtype), shapes))
            with under("prior"):
                for prior in self.priors.values() if self.bayesian else ():
                    bind_prior(self.family, dummy, prior)[0].on_support()
        with under("targets"):
            params = dict.fromkeys(self.family.full_space.names, 0.5)
            for target in self.targets.values():
                if target.function is not None:
                    jax.eval_shape(functools.partial(target.value, self.family), params)

    def describe(self) -> dict[str, Any]:
        """The protocol as plain data. Two runs may share a directory only if these agree."""
        options = lambda method: {key: _plain(value) for key, value in method.options.items()}
        generator = self.generator
        return {
            "family": self.family.name,
            "fix": {name: float(value) for name, value in self.family.fixed.items()},
            "generator": generator.name if isinstance(generator, Family) else _plain(generator),
            "shared": list(self.shared),
            "seed": self.seed,
            "methods": [
                {
                    "label": m.label,
                    "name": m.name or _plain(m.function),
                    "options": options(m),
                    "scale": m.scale,
                }
                for m in self.methods
            ],
            "prior": list(self.priors),
            "targets": list(self.targets),
            "losses": {target: list(losses) for target, losses in self.losses.items()},
            "level": self.level,
            "intervals": self.intervals,
        }


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    is_plain = isinstance(value, str | int | float | None)
    return value if is_plain else getattr(value, "__name__", type(value).__name__)
