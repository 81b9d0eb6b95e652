"""What the assessments share: one sample, and a fit that may have nothing left to estimate."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from gexp_jax import status
from gexp_jax.data.batch import Batch
from gexp_jax.data.reading.frames import as_sample
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError, SpecificationError
from gexp_jax.families.lookup import find_family
from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.frequentist.mle import quiet_mle
from gexp_jax.inference.maximum.fit_result import Fit, require_fit
from gexp_jax.model.binding import bind, loglik
from gexp_jax.model.known_values import require_outside_jit
from gexp_jax.model.model import Model
from gexp_jax.model.sample_for_model import sample_for
from gexp_jax.numerics.arrays import Codes, Flags
from gexp_jax.numerics.pytree import Numbers, is_traced
from gexp_jax.status import Status, warn

Candidate = Parametric | Fit | str


class Maximum(NamedTuple):
    """The numbers of a fit. In a batch, each has one entry for each replicate."""

    model: Parametric
    params: Mapping[str, Numbers]
    loglik: Numbers
    code: Codes
    fit: Fit | None  # None if every parameter is fixed

    @property
    def status(self) -> Status:
        return list(Status)[int(self.code)]

    @property
    def usable(self) -> Flags:
        return (self.code <= status.BOUNDARY) & np.isfinite(self.loglik)

    @property
    def message(self) -> str:
        if self.fit is None:
            return self.status.message
        return self.fit.message

    @property
    def all_params(self) -> dict[str, Any]:
        """The fixed values and the estimates."""
        return {**self.model.fixed, **self.params}


def joined_sentences(*parts: str) -> str:
    """One message from several, of which some may be empty."""
    return " ".join(part for part in parts if part)


def single_sample(data: Any, covariates: Sequence[str] = ()) -> Sample:
    """One sample with known values."""
    if isinstance(data, Batch) or is_traced(data):
        raise DataError("An assessment takes one sample, outside jit. For a batch, loop over its samples.")
    return as_sample(data, covariates).trimmed()


def model_of(candidate: Candidate) -> Parametric:
    """The family or model that a fit, or a name, stands for."""
    if isinstance(candidate, Parametric):
        return candidate
    if isinstance(candidate, Fit):
        return candidate.model
    if isinstance(candidate, str):
        return find_family(candidate)
    raise SpecificationError(
        f"Give a family such as gx.GE, or a fit, before the data; not {type(candidate).__name__}."
    )


def _have_equal_arrays(first: PyTree, second: PyTree) -> bool:
    firsts, seconds = jax.tree.leaves(first), jax.tree.leaves(second)
    return len(firsts) == len(seconds) and all(map(np.array_equal, firsts, seconds))


def _is_fit_of(fit: Fit, data: Any) -> bool:
    fitted_data = fit.likelihood.data
    if fit.likelihood.batched:
        return False
    if isinstance(fitted_data, Sample):
        return _have_equal_arrays(fitted_data.table(), single_sample(data).table())
    return _have_equal_arrays(fitted_data, bind(fit.model, data).likelihood.data)


def _read_for_all(models: list[Parametric], data: Any) -> Any:
    """One sample with the covariates of all the models. The arrays of a `Model` stay as they are."""
    if isinstance(data, Batch | Sample):
        return single_sample(data)
    if any(isinstance(model, Model) for model in models):
        return data
    models = sorted(models, key=lambda model: -len(model._variables))
    if models and models[0].hints.selector:  # it knows which column, or which key, names the groups
        data = sample_for(models[0], data)
    return single_sample(data, [name for model in models for name in model._variables])


def common_data(candidates: list[Candidate], data: Any) -> Any:
    """The data given, or else those of the fits. Every fit must be of these data."""
    fits = [candidate for candidate in candidates if isinstance(candidate, Fit)]
    if data is None and not fits:
        raise SpecificationError("Give the data after the families, or give fits in their place.")
    models = [model_of(candidate) for candidate in candidates]
    if data is None:  # a fit keeps only the covariates that it reads
        data = max(fits, key=lambda fit: len(fit.model._variables)).data
    for fit in fits:
        require_fit(fit, "An assessment")
    data = _read_for_all(models, data)
    if not all(_is_fit_of(fit, data) for fit in fits):
        raise DataError("The fits are not all of the same data, so they cannot be compared: fit them anew.")
    return data


def maximum(candidate: Candidate, data: Any) -> Maximum:
    """The maximum likelihood fit. There is no warning of its status, which the assessment reports itself."""
    require_outside_jit("An assessment", candidate, data)
    model = model_of(candidate)._for_data(data)
    if not model.parameters:
        value = np.asarray(loglik(model, data, {}))[()]
        return Maximum(model, {}, value, np.where(np.isfinite(value), status.OK, status.UNDEFINED), None)
    if isinstance(candidate, Fit):
        fit = candidate
    else:
        fit = quiet_mle(model, data)
    for remark in fit.remarks:
        warn(remark)
    return Maximum(model, fit.params, fit.loglik, np.asarray(fit.optimum.code), fit)
