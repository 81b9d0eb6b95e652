"""`Scoring`: which estimates a study's table uses, and which of its estimators it compares."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gexp_jax import status
from gexp_jax.model.losses import Loss
from gexp_jax.numerics.arrays import Codes, Flags, Values
from gexp_jax.numerics.pytree import array_module
from gexp_jax.status import Status
from gexp_jax.studies.design.estimators import Estimator


@dataclass(frozen=True, eq=False)
class Scoring:
    """How stored estimates become a table."""

    estimators: Sequence[Estimator]
    losses: Mapping[str, Mapping[str, Loss | None]]  # by target; None for a user's loss in a loaded run
    keep: Sequence[str]

    @functools.cached_property
    def _first_prior(self) -> str | None:
        return next((e.prior for e in self.estimators if e.prior is not None), None)

    def _are_compared(self, estimator: Estimator, baseline: Estimator) -> bool:
        if estimator.method != baseline.method:
            if estimator.prior is None or baseline.prior is None:
                return True
            return estimator.prior == baseline.prior and estimator.loss == baseline.loss
        if estimator.prior != baseline.prior:
            return estimator.loss == baseline.loss and baseline.prior == self._first_prior
        first_loss = next(iter(self.losses[baseline.target]))
        return baseline.loss == first_loss

    @functools.cached_property
    def pairs(self) -> list[tuple[Estimator, Estimator]]:
        """The (estimator, baseline) pairs whose differences are reported.

        They differ in one respect only. Each method is compared with every earlier one, each prior with the
        first prior, and each loss with the first loss.
        """
        pairs = []
        for target in self.losses:
            of_target = [e for e in self.estimators if e.target == target]
            for baseline, estimator in itertools.combinations(of_target, 2):
                if self._are_compared(estimator, baseline):
                    pairs.append((estimator, baseline))
        return pairs

    def loss_of(self, estimator: Estimator, baseline: Estimator) -> Loss | None:
        """The loss under which a pair's risks are compared. Two classical estimators have none."""
        for label in (estimator.loss, baseline.loss):
            if label is not None:
                return self.losses[estimator.target].get(label)
        return None

    def uses(self, values: Values, codes: Codes) -> Flags:
        """Which estimates enter the table: those that are finite, and sound or of a status that is kept."""
        xp = array_module(values, codes)
        is_accepted = np.array([s.code <= status.BOUNDARY or s in self.keep for s in Status])
        return xp.asarray(is_accepted)[codes] & xp.isfinite(values)
