"""Applies a study's methods to one batch of replicates. It works under `jit` too, for methods that do."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from typing import Any, Literal, NamedTuple, cast

import jax
import numpy as np

from gexp_jax.data.batch import Batch
from gexp_jax.errors import GexpError, SpecificationError
from gexp_jax.inference.bayes.machinery.posterior import Posterior
from gexp_jax.inference.frequentist.bootstrap import Bootstrap
from gexp_jax.inference.frequentist.cox_snell import BiasCorrection
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.maximum.pilot import Lender, following
from gexp_jax.inference.methods import MLE
from gexp_jax.inference.results import Estimate
from gexp_jax.model.losses import VARIANCE
from gexp_jax.model.targets.target import Target
from gexp_jax.numerics.arrays import Real
from gexp_jax.numerics.devices import is_out_of_memory
from gexp_jax.numerics.pytree import array_module
from gexp_jax.studies.design.design_values import under
from gexp_jax.studies.design.estimators import ChosenMethod
from gexp_jax.studies.design.procedure import Procedure
from gexp_jax.studies.run.columns import Columns, EstimateFields, fields_of
from gexp_jax.studies.run.searching import starting_values
from gexp_jax.studies.run.user_estimators import estimates_by_name, one_by_one


class MethodInCell(NamedTuple):
    """A method, with the label of its prior, and with what it needs from the cell."""

    chosen: ChosenMethod
    prior: str | None
    lender: Lender = None  # of the starts that the cell's pilot has taught
    keys: jax.Array | None = None  # for a method that draws random numbers


class Replicates(NamedTuple):
    """Samples, with their true parameters and their indices in the cell."""

    batch: Batch
    truth: Mapping[str, Real]
    indices: np.ndarray


class _SearchKey(NamedTuple):
    """Methods whose searches are alike share one maximum likelihood fit."""

    search: str
    start: str


_USUAL_SEARCH = _SearchKey("auto", repr(None))


def search_key(chosen: ChosenMethod) -> _SearchKey:
    return _SearchKey(chosen.search, repr(chosen.options.get("start")))


class Analysed(NamedTuple):
    columns: Columns
    fits: list[Fit]  # by any criterion
    usual_fit: Fit | None  # by maximum likelihood with the default search, if a method made it


def _interval_fields(
    procedure: Procedure, posterior: Posterior, target: Target, variance: Estimate
) -> EstimateFields:
    kind = cast(Literal["equal_tailed", "hpd"], procedure.intervals)
    interval = posterior.interval(target, procedure.level, kind=kind)
    xp = array_module(variance.value)
    return {
        "stderr": xp.sqrt(xp.where(variance.usable, variance.value, np.nan)),
        "lower": xp.where(interval.usable, interval.lower, np.nan),
        "upper": xp.where(interval.usable, interval.upper, np.nan),
    }


def _of_posterior(procedure: Procedure, posterior: Posterior) -> Iterator[EstimateFields]:
    requests = list(procedure.requests)
    if procedure.intervals:
        requests += [(target, VARIANCE) for target in procedure.targets.values()]
    found = posterior.estimates(requests)
    estimates, variances = iter(found), iter(found[len(procedure.requests) :])
    for label, target in procedure.targets.items():
        interval = {}
        if procedure.intervals:
            interval = _interval_fields(procedure, posterior, target, next(variances))
        for _ in procedure.losses[label]:
            yield {**fields_of(next(estimates)), **interval}


def _estimates(
    procedure: Procedure, chosen: ChosenMethod, result: Any, count: int
) -> Iterator[EstimateFields]:
    """In the order of `Procedure.estimators_of`."""
    if chosen.method.bayesian != isinstance(result, Posterior):
        raise SpecificationError("A function must take prior= if, and only if, it returns a Posterior.")
    if chosen.method.bayesian:
        return _of_posterior(procedure, result)
    if isinstance(result, Mapping):
        return estimates_by_name(procedure, result, count)
    if not isinstance(result, Fit | BiasCorrection | Bootstrap):
        raise SpecificationError(f"It returned {result!r}: return a Fit, a Posterior or a dict of arrays.")
    targets = list(procedure.targets.values())
    estimates = chosen.method.estimates(result, targets, procedure.level, chosen.options, chosen.scale)
    return map(fields_of, estimates)


def _arguments(procedure: Procedure, analysis: MethodInCell, truth: Mapping[str, Real]) -> dict[str, Any]:
    arguments = dict(analysis.chosen.options)
    if analysis.chosen.search == "nearest":
        arguments["start"] = starting_values(procedure, analysis.chosen, truth)
    if analysis.keys is not None:
        arguments["key"] = analysis.keys
    if analysis.prior is not None:
        arguments["prior"] = procedure.priors[analysis.prior]
    return arguments


def _result(procedure: Procedure, analysis: MethodInCell, replicates: Replicates, fit: Fit | None) -> Any:
    """What the method returns. `fit` is the maximum likelihood fit, if it is at hand."""
    method = analysis.chosen.method
    if method is MLE and fit is not None:
        return fit
    if not method.batched:
        return one_by_one(procedure, analysis.chosen, replicates.batch, replicates.indices, analysis.keys)
    try:
        return method(
            procedure.family, replicates.batch, fit, **_arguments(procedure, analysis, replicates.truth)
        )
    except GexpError:
        raise
    except Exception as error:
        if method.built_in or isinstance(error, CancelledError) or is_out_of_memory(error):
            raise
        raise SpecificationError(f"It raised {type(error).__name__}: {error}") from error


def _is_mle(analysis: MethodInCell) -> bool:
    return analysis.chosen.method is MLE


def analysed(procedure: Procedure, analyses: Sequence[MethodInCell], replicates: Replicates) -> Analysed:
    columns: Columns = {}
    likelihood_fits: dict[_SearchKey, Fit] = {}
    other_fits = []
    for analysis in sorted(
        analyses, key=_is_mle
    ):  # the MLE goes last, since another method may bring it along
        chosen = analysis.chosen
        search = search_key(chosen)
        with under(f"methods: {chosen.label}"), following(analysis.lender):
            result = _result(procedure, analysis, replicates, likelihood_fits.get(search))
            if chosen.method.fit_in:
                likelihood_fits[search] = chosen.method.fit_in(result)
            elif isinstance(result, Fit):
                other_fits.append(result)
            estimates = _estimates(procedure, chosen, result, len(replicates.indices))
            estimators = procedure.estimators_of(chosen.label, analysis.prior)
            for estimator, fields in zip(estimators, estimates, strict=True):
                columns |= {f"{estimator.column}|{name}": values for name, values in fields.items()}
    return Analysed(columns, [*likelihood_fits.values(), *other_fits], likelihood_fits.get(_USUAL_SEARCH))
