"""Maximum likelihood."""

from collections.abc import Mapping
from typing import Any

from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.maximum.maximisation import Search, maximise
from gexp_jax.model.binding import bind_free
from gexp_jax.numerics.pytree import ArrayLike
from gexp_jax.status import Status, warn, warn_unless_ok

GivenStart = Mapping[str, ArrayLike] | None
"""A user's starting values for some of the parameters."""


def mle(
    model: Parametric, data: Any, *, start: Mapping[str, ArrayLike] | None = None, search: Search = "auto"
) -> Fit:
    """The maximum likelihood fit of a family or model to a sample, or to every sample of a batch.

    Parameters
    ----------
    model : Family, regression or Model
        What is fitted, such as `gx.GE`.
    data : array, Sample, DataFrame or Batch
        The observations. A batch gives one result for each of its samples.
    start : dict, optional
        Starting values for any of the parameters. For a batch, each may be an array with one for each sample.
    search : {"auto", "global", "local", "nearest"}
        "global" gives every sample of a batch the full search that a single fit gets. "local" gives the
        highest interior maximum, even where the likelihood is higher as parameters run to the ends of their
        ranges. "nearest" is one run of Newton's method from `start`, as in most papers: it is much the
        quickest, but it may end on a lower peak.

    Returns
    -------
    Fit

    Examples
    --------
    >>> fit = gx.mle(gx.GE, gx.datasets.load("ball-bearings"))
    >>> print(fit.status, round(fit.params["alpha"], 4), round(fit.loglik, 4))
    ok 5.2832 -112.9762
    """
    fit = quiet_mle(model, data, start, search)
    warn_of(fit)
    return fit


def warn_of(fit: Fit) -> None:
    """Warns of a single fit's status, and of any doubt about its family."""
    if fit.status is Status.OK:  # under any other status the remarks are part of the message
        for remark in fit.remarks:
            warn(remark)
    warn_unless_ok(fit, f"{fit._method} of {fit.model.name}")


def quiet_mle(model: Parametric, data: Any, start: GivenStart = None, search: Search = "auto") -> Fit:
    """`mle`, for a caller that reports the status itself."""
    likelihood, scheme = bind_free(model, data)
    return Fit(likelihood, maximise(likelihood, 2, start, search), scheme)
