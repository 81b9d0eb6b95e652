"""Ranking families by an information criterion."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from gexp_jax.assess import distances
from gexp_jax.assess.fitting import Candidate, Maximum, common_data, maximum, model_of, single_sample
from gexp_jax.assess.goodness import has_edf
from gexp_jax.assess.likelihood_ratio import likelihood_ratio_test
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError, ParameterError, SpecificationError, suggest
from gexp_jax.families.catalogue import BY_NAME, EWKunduGupta
from gexp_jax.families.family import Family
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.results import Tabular
from gexp_jax.model.binding import bind
from gexp_jax.numerics.arguments import one_of
from gexp_jax.progress import each
from gexp_jax.status import Status, warn_unless_ok

__all__ = ["Comparison", "Ranked", "compare", "likelihood_ratio_test"]

_CRITERIA = ("aic", "aicc", "bic", "hqic")
DISTANCES = ("ks", "ad", "cvm", "w_star", "a_star")
_COLUMNS = ("rank", "family", "k", "loglik", *_CRITERIA, "delta", *DISTANCES, "status")


@dataclass(frozen=True, eq=False)
class Ranked:
    """One family in a comparison, with `k` free parameters.

    Without a usable fit it has no `rank`, and its numbers are those of the best point reached. `delta` is
    the criterion less the winner's. `fit` is None if every parameter is fixed.
    """

    rank: int | None
    family: str
    k: int
    loglik: float
    aic: float
    aicc: float
    bic: float
    delta: float
    ks: float
    ad: float
    cvm: float
    status: Status
    message: str
    params: Mapping[str, float]
    fixed: Mapping[str, float]
    fit: Fit | None
    hqic: float = np.nan
    w_star: float = np.nan
    a_star: float = np.nan


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Tabular):
    """Families from the best to the worst, and then those without a rank. Index it by place or by name.

    `note` says which of the statistics suit the data, unless the data are complete and all of them do.
    """

    rows: tuple[Ranked, ...]
    criterion: str
    note: str = ""

    @property
    def best(self) -> Ranked | None:
        """The winner; None if no family has a usable fit."""
        return self.rows[0] if self.rows[0].rank else None

    def __getitem__(self, which: int | str) -> Ranked:
        if not isinstance(which, str):
            return self.rows[which]
        names = [row.family for row in self.rows]
        if which not in names:
            raise SpecificationError(f"No family {which!r} was compared. {suggest(which, names)}")
        return self.rows[names.index(which)]

    def __iter__(self) -> Iterator[Ranked]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def _columns(self) -> dict[str, Any]:
        return {key: [getattr(row, key) for row in self.rows] for key in _COLUMNS}

    def __repr__(self) -> str:
        width = max(len(row.family) for row in self.rows)
        line = lambda row: (
            f"  {row.rank or '-'} {row.family:{width}} {getattr(row, self.criterion):11.4f}  {row.status}"
        )
        return "\n".join([f"Comparison by {self.criterion}", *map(line, self.rows)])


def _with_all(candidates: list[Candidate], data: Any) -> list[Candidate]:
    """With "all" as the built-in families that are not yet listed, and whose support holds the data."""
    others = [c for c in candidates if not (isinstance(c, str) and c.strip().lower() == "all")]
    if len(others) == len(candidates):
        return candidates
    sample, listed = single_sample(common_data(others, data)), [model_of(c).name for c in others]
    for name, family in BY_NAME.items():
        if name not in (*listed, EWKunduGupta.name):  # which is EW in other parameters
            with contextlib.suppress(DataError):
                bind(family, sample)
                others.append(family)
    return others


def _with_fixed(candidates: list[Candidate], fix: Mapping[str, float]) -> list[Candidate]:
    if not fix:
        return candidates
    models = [model_of(candidate) for candidate in candidates]
    names = dict.fromkeys(name for model in models for name in model.full_space.names)
    if unknown := [name for name in fix if name not in names]:
        raise ParameterError(
            f"None of the families has a parameter {unknown[0]!r}. {suggest(unknown[0], names)}"
        )
    own = [{name: value for name, value in fix.items() if name in model.full_space.names} for model in models]
    return [model.fix(**values) if values else given for given, model, values in zip(candidates, models, own)]


def _criteria(best: Maximum) -> dict[str, float]:
    if best.fit is None:
        return dict.fromkeys(_CRITERIA, -2 * float(best.loglik))
    n = float(best.fit.n)
    # The penalty of Hannan and Quinn (1979) is none unless log log n is positive.
    penalty = 2 * len(best.params) * math.log(math.log(n)) if n > math.e else math.nan
    usual = {"aic": best.fit.aic, "aicc": best.fit.aicc, "bic": best.fit.bic}
    return {**{key: float(value) for key, value in usual.items()}, "hqic": penalty - 2 * float(best.loglik)}


def _distances(best: Maximum, data: Any) -> dict[str, float]:
    found = dict.fromkeys(DISTANCES, math.nan)
    has_one_law = isinstance(best.model, Family) and not best.model._needs_covariates
    if not (best.usable and has_one_law and isinstance(data, Sample) and has_edf(data)):
        return found
    found["ks"], found["ad"], found["cvm"] = map(
        float, distances.edf_statistics(best.model, best.params, data)
    )
    if "right" not in data.rows:
        found["w_star"], found["a_star"] = distances.chen_balakrishnan(best.model, best.params, data)
    return found


def _suitability(data: Any) -> str:
    if not isinstance(data, Sample) or (has_edf(data) and "right" not in data.rows):
        return ""
    criteria = (
        "The log-likelihood, AIC, AICc, BIC and HQIC suit censored data, with n as the number of units."
    )
    if has_edf(data):
        return (
            f"{criteria} So do KS, AD and CvM, as distances from the Kaplan-Meier curve. W* and A* "
            "are defined for complete data only."
        )
    return f"{criteria} KS, AD and CvM need complete or right-censored data, and W* and A* complete data."


def _row(best: Maximum, name: str, data: Any) -> Ranked:
    numbers = {"loglik": float(best.loglik), **_criteria(best), **_distances(best, data)}
    params, fixed = ({k: float(v) for k, v in values.items()} for values in (best.params, best.model.fixed))
    return Ranked(
        None,
        name,
        len(params),
        delta=np.nan,
        status=best.status,
        message=best.message,
        params=params,
        fixed=fixed,
        fit=best.fit,
        **numbers,
    )


def compare(
    families: Sequence[Candidate],
    data: Any = None,
    *,
    criterion: Literal["aic", "aicc", "bic", "hqic"] = "aic",
    fix: Mapping[str, float] | None = None,
) -> Comparison:
    """Fits each family to the data by maximum likelihood, and ranks them.

    Only a fit whose status is `ok` or `boundary` is ranked. Every other family is listed last, with a
    warning.

    Parameters
    ----------
    families : list
        Families, their names, regressions or fits. "all" stands for every built-in family whose support holds
        the data.
    data : array, Sample or DataFrame
        Not needed with fits.
    criterion : {"aic", "aicc", "bic", "hqic"}
        Lower is better.
    fix : dict, optional
        Known values, each for the families that have that parameter.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> gx.compare([gx.GE, gx.Weibull], gx.datasets.load("ball-bearings")).best.family
    'ge'
    """
    criterion = one_of(criterion, _CRITERIA, "criterion")
    families = [families] if families == "all" else families
    if not isinstance(families, list | tuple) or not families:
        raise SpecificationError("Give a list of families and then the data: gx.compare([gx.GE, gx.EW], x).")
    candidates = _with_all(list(families), data)
    data = common_data(candidates, data)
    fits = [
        maximum(candidate, data)
        for candidate in each("compare", _with_fixed(candidates, fix or {}), "families")
    ]
    names = [fit.model.name for fit in fits]
    rows = [
        _row(fit, name if names.count(name) == 1 else repr(fit.model), data) for fit, name in zip(fits, names)
    ]

    score = lambda row: np.nan_to_num(getattr(row, criterion), nan=np.inf, posinf=np.inf)
    order = sorted(zip(fits, rows), key=lambda pair: (not pair[0].usable, score(pair[1])))
    least = float(score(order[0][1])) if order[0][0].usable else np.nan
    ranking = []
    for place, (fit, row) in enumerate(order, 1):
        ranked = bool(fit.usable and np.isfinite(score(row)))
        row = replace(row, rank=place if ranked else None, delta=getattr(row, criterion) - least)
        if fit.usable and not ranked:
            name = "AICc" if criterion == "aicc" else criterion.upper()
            row = replace(
                row, status=Status.UNDEFINED, message=f"There are too few units for {name}: use AIC."
            )
        elif row.delta < 0:
            row = replace(row, message=f"{row.message} Its {criterion} is below the winner's.")
        if not ranked:
            warn_unless_ok(row, f"{row.family} is not ranked")
        ranking.append(row)
    return Comparison(tuple(ranking), criterion, _suitability(data))
