"""The residuals of Cox and Snell (1968): each unit's fitted cumulative hazard."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data.sample import Sample
from gexp_jax.errors import SpecificationError
from gexp_jax.inference.maximum.fit_result import Fit, require_fit
from gexp_jax.model.regression.regression_model import rows_for
from gexp_jax.numerics.compiler.compilation import always, compiled
from gexp_jax.numerics.pytree import Array


@compiled(light=always)
def _hazards(model: Any, params: Any, rows: Array, times: Array) -> Array:
    def at(row: Array, time: Array) -> Array:
        law, own = model._law_at(params, row)
        return jnp.where((time > 0) & (time < jnp.inf), -law.logsf(time, own), time)

    return jax.vmap(jax.vmap(at), (None, 0))(rows, times)


def residuals(fit: Fit) -> Sample:
    """The Cox-Snell residuals -log S(t), censored as the times were.

    If the model is right, they are like a sample from the exponential law with rate 1.

    Parameters
    ----------
    fit : Fit
        Of a family or a regression.

    Returns
    -------
    Sample
        It keeps the covariates, and `to_frame` lists both. `gx.plots.residuals` draws them.

    Examples
    --------
    >>> gx.residuals(gx.mle(gx.Exponential, [1.0, 2.0, 3.0])).times.round(6)
    array([0.5, 1. , 1.5])
    """
    require_fit(fit, "residuals", single=True, any_method=True)
    if not isinstance(sample := fit.data, Sample) or fit.status not in ("ok", "boundary"):
        raise SpecificationError(f"Residuals need a family or a regression with a usable fit, not {fit!r}.")
    table, model = sample.table(), fit.model
    names = [name for name in table if name != "count"]
    rows = rows_for(model, sample._columns(), table["count"].shape)
    hazards = np.asarray(
        _hazards(model, {**model.fixed, **fit.params}, rows, np.array([table[name] for name in names]))
    )
    return Sample(**dict(zip(names, hazards)), count=table["count"], covariates=sample._columns() or None)
