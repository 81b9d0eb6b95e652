"""Puts into words what the status of a single fit means, and what to try."""

import itertools
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from gexp_jax import status
from gexp_jax.families.wider_families import wider_family_advice
from gexp_jax.inference.maximum.open_ends import open_end_advice
from gexp_jax.inference.maximum.optimum import NO_LIMIT, Optimum, Rounding, Spike, data_edges
from gexp_jax.inference.maximum.sound_part import SoundPart
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.numerics.arrays import Real

_COLLINEAR = 1e-11  # a correlation that is so near to 1 or -1 leaves five digits to a difference


class SingleFit(Protocol):
    """What the notes read of a `Fit`."""

    @property
    def likelihood(self) -> Likelihood: ...
    @property
    def optimum(self) -> Optimum: ...
    @property
    def params(self) -> Mapping[str, Real]: ...
    @property
    def runaway(self) -> Any: ...
    @property
    def limit(self) -> Any: ...
    @property
    def remarks(self) -> list[str]: ...
    @property
    def _sound_part(self) -> SoundPart | None: ...


def _spike_note(optimum: Optimum) -> str:
    if optimum.spike == Spike.NONE:
        return ""
    which = Spike(int(optimum.spike)).name.lower()
    spike = (
        f"likelihood is unbounded, since this family can put a spike of density on the {which} failure time"
    )
    if optimum.code == status.BOUNDARY:
        return f"This maximum is only local: the {spike}."
    if optimum.code == status.OK:
        return f"This is the highest interior maximum, and only a local one: the {spike}."
    return f"No interior maximum was found, and the {spike}."


def _rounding_note(optimum: Optimum) -> str:
    notes = []
    if optimum.rounding == Rounding.UNCHECKED:
        notes.append("This fit was not checked in higher precision, which cannot evaluate its formula.")
    if optimum.code == status.OK and np.isnan(optimum.covariance).any():
        notes.append("The standard errors are NaN because rounding may have spoiled them.")
    return " ".join(notes)


def _sound_part_note(fit: SingleFit) -> str:
    part = fit._sound_part
    if part is None:
        return ""
    note = "Whatever does not depend on that still has its estimate"
    settled = ", ".join(itertools.compress(fit.likelihood.model.parameters, part.is_settled))
    if settled:
        return f"{note}, as do {settled}."
    return f"{note}."


def _collinear_parameters(fit: SingleFit) -> list[str]:
    covariance = np.asarray(fit.optimum.covariance)
    sd = np.sqrt(np.diagonal(covariance))
    with np.errstate(all="ignore"):
        are_tied = 1 - abs(covariance / sd / sd[:, None]) < _COLLINEAR
    return list(itertools.compress(fit.likelihood.model.parameters, are_tied.sum(1) > 1))


def _moves(fit: SingleFit) -> str:
    moves = []
    for name, goal in fit.runaway.items():
        if np.isnan(goal):
            moves.append(f"{name} is not identified")
        else:
            moves.append(f"{name} goes to {goal:g}")
    return ", ".join(moves)


def _tendency(fit: SingleFit) -> str:
    limit = fit.limit
    values = {**limit.model.fixed, **limit.params}
    listed = ", ".join(f"{name} = {value:.6g}" for name, value in values.items())
    return f"{fit.likelihood.model.name} tends to the {limit.model.name} law with {listed}"


def _local_note(fit: SingleFit) -> str:
    if fit.optimum.spike != Spike.NONE:
        return "The search also met higher ground that has no maximum."
    if fit.optimum.limit != NO_LIMIT:
        return f"This maximum is only local: {_tendency(fit)}, which fits better."
    return "This maximum is only local: the likelihood is higher on a ridge or an edge."


def _limit_law_note(fit: SingleFit) -> str:
    note = f"As {_moves(fit)}, {_tendency(fit)}; fit that instead."
    if np.isfinite(fit.optimum.peak_value):
        note += f' A lower, interior maximum at {fit.optimum.peak_value:.8g} is given by search="local".'
    return note


def _threshold_note(fit: SingleFit) -> str:
    """For a likelihood that grows as an end of the support nears an observation."""
    runs_to_the_data = (data_edges(fit.likelihood.space) & fit.optimum.runaway).any(1)
    if fit.optimum.code != status.NO_FINITE_MAXIMUM or not runs_to_the_data.any():
        return ""
    name = fit.likelihood.model.parameters[np.argmax(runs_to_the_data)]
    return (
        f"The likelihood grows without bound as {name} nears the observation {fit.runaway[name]:g}, and has "
        "no interior maximum: use spacings, which has no such fault."
    )


def _open_end_note(fit: SingleFit) -> str:
    if fit.optimum.code != status.NO_FINITE_MAXIMUM or fit.optimum.limit != NO_LIMIT:
        return ""
    return open_end_advice(fit.likelihood, fit.params, fit.optimum.value, fit.runaway)


def _wider_family_note(fit: SingleFit) -> str:
    definition = getattr(fit.likelihood.model, "definition", None)
    if definition is None or fit.optimum.code != status.NO_FINITE_MAXIMUM:
        return ""
    return wider_family_advice(definition, fit.runaway)


def _peak_note(fit: SingleFit) -> str:
    if fit.optimum.code != status.OK:
        return ""
    if fit.likelihood.is_unbounded():
        return (
            "This is the highest interior maximum, and only a local one: the likelihood is unbounded "
            "where the support ends at an observation."
        )
    collinear = _collinear_parameters(fit)
    if len(collinear) > 1:
        return (
            f"The estimates of {' and '.join(collinear)} are almost collinear, so the standard error of "
            "a function of them keeps few digits: centre the covariates."
        )
    return ""


def _main_note(fit: SingleFit) -> str:
    """The most specific account of where the search has ended."""
    peak_note = _peak_note(fit)
    if peak_note:
        return peak_note
    if fit.optimum.local:
        return _local_note(fit)
    if fit.optimum.limit != NO_LIMIT:
        return _limit_law_note(fit)
    for account in (_threshold_note, _open_end_note):
        note = account(fit)
        if note:
            return note
    if fit.runaway:
        return f"Here {_moves(fit)}."
    return ""


def note_on(fit: SingleFit) -> str:
    """All that is particular to this fit; empty for an ordinary maximum."""
    if not np.isfinite(fit.optimum.value):
        return "The log-likelihood is not finite at any point tried: check the function and the data."
    notes = [
        _spike_note(fit.optimum),
        _main_note(fit),
        _wider_family_note(fit),
        _sound_part_note(fit),
        _rounding_note(fit.optimum),
        *fit.remarks,
    ]
    return " ".join(note for note in notes if note)


def names_a_remedy(fit: SingleFit) -> bool:
    """Whether the note on a fit without a maximum names the limit law, or says what to do."""
    if fit.optimum.code != status.NO_FINITE_MAXIMUM:
        return False
    if fit.optimum.limit != NO_LIMIT:
        return True
    return any(account(fit) for account in (_threshold_note, _open_end_note, _wider_family_note))
