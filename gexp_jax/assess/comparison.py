"""Ranking families by an information criterion."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from gexp_jax.assess import distances
from gexp_jax.assess.fitting import Candidate, Maximum, common_data, maximum, model_of, single_sample
from gexp_jax.assess.goodness import has_edf, is_complete
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError, ParameterError, SpecificationError, suggest
from gexp_jax.families.catalogue import BY_NAME, EWKunduGupta
from gexp_jax.families.family import Family
from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.results import Tabular
from gexp_jax.model.binding import bind
from gexp_jax.numerics.arguments import one_of
from gexp_jax.progress import each
from gexp_jax.status import Status, warn_unless_ok

_CRITERION_NAMES = {"aic": "AIC", "aicc": "AICc", "bic": "BIC", "hqic": "HQIC"}
_CRITERIA = tuple(_CRITERION_NAMES)

DISTANCES = ("ks", "ad", "cvm", "w_star", "a_star")


_COLUMNS = ("rank", "family", "k", "loglik", *_CRITERIA, "delta", *DISTANCES, "status")


@dataclass(frozen=True, eq=False)
class Ranked:
    """One family in a comparison, with `k` free parameters.

    Without a usable fit it has no `rank`, and its numbers are those of the best point reached. `delta` is
    its criterion minus the winner's. `fit` is None if every parameter is fixed.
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

    For data that are not complete, `note` says which of the statistics suit them.
    """

    rows: tuple[Ranked, ...]
    criterion: str
    note: str = ""

    @property
    def best(self) -> Ranked | None:
        """The winner; None if no family has a usable fit."""
        if self.rows[0].rank is None:
            return None
        return self.rows[0]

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
        lines = [f"Comparison by {self.criterion}"]
        for row in self.rows:
            rank = "-"
            if row.rank is not None:
                rank = str(row.rank)
            lines.append(f"  {rank} {row.family:{width}} {getattr(row, self.criterion):11.4f}  {row.status}")
        return "\n".join(lines)


def _is_all(candidate: Candidate) -> bool:
    return isinstance(candidate, str) and candidate.strip().lower() == "all"


def _support_holds(family: Family, sample: Sample) -> bool:
    try:
        bind(family, sample)
    except DataError:
        return False
    return True


def _with_all_expanded(candidates: list[Candidate], data: Any) -> list[Candidate]:
    """Replaces "all" by the built-in families that are not yet listed, and whose support holds the data."""
    if not any(map(_is_all, candidates)):
        return candidates
    listed = [candidate for candidate in candidates if not _is_all(candidate)]
    sample = single_sample(common_data(listed, data))
    skipped = {model_of(candidate).name for candidate in listed}
    skipped.add(EWKunduGupta.name)  # it is EW in other parameters
    built_in = [family for name, family in BY_NAME.items() if name not in skipped]
    return [*listed, *(family for family in built_in if _support_holds(family, sample))]


def _with_values_fixed(candidate: Candidate, fix: Mapping[str, float]) -> Candidate:
    model = model_of(candidate)
    values = {name: value for name, value in fix.items() if name in model.full_space.names}
    if not values:
        return candidate
    return model.fix(**values)


def _all_with_values_fixed(candidates: list[Candidate], fix: Mapping[str, float]) -> list[Candidate]:
    names = dict.fromkeys(name for candidate in candidates for name in model_of(candidate).full_space.names)
    for name in fix:
        if name not in names:
            raise ParameterError(f"None of the families has a parameter {name!r}. {suggest(name, names)}")
    return [_with_values_fixed(candidate, fix) for candidate in candidates]


def _hannan_quinn(loglik: float, k: int, n: float) -> float:
    """The criterion of Hannan and Quinn (1979). It is NaN unless its penalty, 2 k log log n, is positive."""
    if n <= math.e:
        return math.nan
    return 2 * k * math.log(math.log(n)) - 2 * loglik


def _criteria(best: Maximum) -> dict[str, float]:
    if best.fit is None:
        return dict.fromkeys(_CRITERIA, -2 * float(best.loglik))
    return {
        "aic": float(best.fit.aic),
        "aicc": float(best.fit.aicc),
        "bic": float(best.fit.bic),
        "hqic": _hannan_quinn(float(best.loglik), len(best.params), float(best.fit.n)),
    }


def _distances(best: Maximum, data: Any) -> dict[str, float]:
    """Each distance between the fitted law and the data. Those that do not apply are NaN."""
    values, family = dict.fromkeys(DISTANCES, math.nan), best.model
    if not best.usable or not isinstance(family, Family) or family._needs_covariates:
        return values
    if not isinstance(data, Sample) or not has_edf(data):
        return values
    values["ks"], values["ad"], values["cvm"] = map(
        float, distances.edf_statistics(family, best.params, data)
    )
    if is_complete(data):
        values["w_star"], values["a_star"] = distances.chen_balakrishnan(family, best.params, data)
    return values


def _suitability(data: Any) -> str:
    if not isinstance(data, Sample) or is_complete(data):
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


def _distinct_name(model: Parametric, models: list[Parametric]) -> str:
    """Its name, with its parameters if another model has the same name."""
    if sum(other.name == model.name for other in models) == 1:
        return model.name
    return repr(model)


class _Contender(NamedTuple):
    """A row of the comparison before it has its place."""

    row: Ranked
    is_usable: bool
    value: float  # of the chosen criterion

    @classmethod
    def of(cls, best: Maximum, name: str, data: Any, criterion: str) -> "_Contender":
        numbers = {"loglik": float(best.loglik), **_criteria(best), **_distances(best, data)}
        row = Ranked(
            rank=None,
            family=name,
            k=len(best.params),
            delta=np.nan,
            status=best.status,
            message=best.message,
            params={parameter: float(value) for parameter, value in best.params.items()},
            fixed={parameter: float(value) for parameter, value in best.model.fixed.items()},
            fit=best.fit,
            **numbers,
        )
        return cls(row, bool(best.usable), numbers[criterion])

    @property
    def score(self) -> float:
        """The criterion, with NaN as the worst value."""
        if math.isnan(self.value):
            return math.inf
        return self.value


def _placed(entry: _Contender, place: int, winning_score: float, criterion: str) -> Ranked:
    row = replace(entry.row, delta=entry.value - winning_score)
    if entry.is_usable and math.isfinite(entry.value):
        return replace(row, rank=place)
    if entry.is_usable:
        message = f"There are too few units for {_CRITERION_NAMES[criterion]}: use AIC."
        row = replace(row, status=Status.UNDEFINED, message=message)
    elif row.delta < 0:
        row = replace(row, message=f"{row.message} Its {criterion} is below the winner's.")
    warn_unless_ok(row, f"{row.family} is not ranked")
    return row


def _ranking(entries: list[_Contender], criterion: str) -> tuple[Ranked, ...]:
    entries = sorted(entries, key=lambda entry: (not entry.is_usable, entry.score))
    winning_score = math.nan
    if entries[0].is_usable:
        winning_score = entries[0].score
    return tuple(_placed(entry, place, winning_score, criterion) for place, entry in enumerate(entries, 1))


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
    if families == "all":
        families = ["all"]
    if not isinstance(families, list | tuple) or not families:
        raise SpecificationError("Give a list of families and then the data: gx.compare([gx.GE, gx.EW], x).")
    candidates = _with_all_expanded(list(families), data)
    data = common_data(candidates, data)
    if fix:
        candidates = _all_with_values_fixed(candidates, fix)
    maxima = [maximum(candidate, data) for candidate in each("compare", candidates, "families")]
    models = [best.model for best in maxima]
    entries = [_Contender.of(best, _distinct_name(best.model, models), data, criterion) for best in maxima]
    return Comparison(_ranking(entries, criterion), criterion, _suitability(data))
