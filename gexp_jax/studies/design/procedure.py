"""What is done in every cell of a study. It is all that a worker needs beside the cell itself."""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from gexp_jax.families.parametric import Parametric
from gexp_jax.model.losses import Loss
from gexp_jax.model.priors.prior import Prior
from gexp_jax.model.targets.target import Target
from gexp_jax.studies.design.estimators import ChosenMethod, Estimator
from gexp_jax.studies.design.units import Units


@dataclass(frozen=True, eq=False)
class Procedure:
    """How data are generated and analysed. Priors, targets and losses are keyed by their labels."""

    family: Parametric
    generator: Parametric | Callable[..., Any]
    shared: tuple[str, ...]  # the fitted parameters that have true values
    seed: int
    methods: tuple[ChosenMethod, ...]
    priors: Mapping[str, Prior]
    targets: Mapping[str, Target]
    losses: Mapping[str, Mapping[str, Loss]]  # by target
    level: float
    intervals: str | None  # the kind of credible interval
    units: Units | None = None  # their covariates

    @property
    def source(self) -> Parametric:
        """The model to whose parameters the true values belong."""
        if isinstance(self.generator, Parametric):
            return self.generator
        return self.family

    @property
    def bayesian(self) -> bool:
        return any(chosen.method.bayesian for chosen in self.methods)

    def analyses(self) -> Iterator[tuple[ChosenMethod, str | None]]:
        """Each classical method with None, and each Bayesian method with the label of each prior."""
        for chosen in self.methods:
            if chosen.method.bayesian:
                yield from ((chosen, prior) for prior in self.priors)
            else:
                yield chosen, None

    def estimators_of(self, method: str, prior: str | None) -> list[Estimator]:
        if prior is None:
            return [Estimator(method, None, target, None) for target in self.targets]
        return [
            Estimator(method, prior, target, loss) for target in self.targets for loss in self.losses[target]
        ]

    @functools.cached_property
    def estimators(self) -> list[Estimator]:
        return [e for method, prior in self.analyses() for e in self.estimators_of(method.label, prior)]

    @property
    def count(self) -> int:
        """How many estimators there are, without listing them."""
        bayesian = sum(chosen.method.bayesian for chosen in self.methods)
        classical = len(self.methods) - bayesian
        losses = sum(map(len, self.losses.values()))
        return classical * len(self.targets) + bayesian * len(self.priors) * losses

    @functools.cached_property
    def requests(self) -> list[tuple[Target, Loss]]:
        """What a posterior is asked for, in the order of `estimators_of`."""
        return [(self.targets[name], loss) for name in self.targets for loss in self.losses[name].values()]

    def describe(self) -> dict[str, Any]:
        """The procedure as plain data. Two runs may share a directory only if these agree."""
        description = {
            "family": self.family.name,
            "fix": {name: float(value) for name, value in self.family.fixed.items()},
            "generator": _name_of_generator(self.generator),
            "shared": list(self.shared),
            "seed": self.seed,
            "methods": [_describe_method(chosen) for chosen in self.methods],
            "prior": list(self.priors),
            "targets": list(self.targets),
            "losses": {target: list(losses) for target, losses in self.losses.items()},
            "level": self.level,
            "intervals": self.intervals,
        }
        if self.units is not None:
            description["covariates"] = self.units.describe()
        return description


def _plain(value: Any) -> Any:
    """A value as JSON can hold it. A function or any other object is reduced to its name."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, str | int | float | None):
        return value
    return getattr(value, "__name__", type(value).__name__)


def _name_of_generator(generator: Parametric | Callable[..., Any]) -> str:
    if isinstance(generator, Parametric):
        return generator.name
    return _plain(generator)


def _describe_method(chosen: ChosenMethod) -> dict[str, Any]:
    return {
        "label": chosen.label,
        "name": _plain(chosen.method.function),
        "options": _plain(chosen.options),
        "scale": chosen.scale,
    }
