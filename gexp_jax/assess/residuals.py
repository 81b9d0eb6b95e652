"""The residuals of Cox and Snell (1968): each unit's fitted cumulative hazard."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from gexp_jax.data.sample import Sample
from gexp_jax.errors import SpecificationError
from gexp_jax.families.parametric import Parametric
from gexp_jax.families.support import Params
from gexp_jax.inference.maximum.fit_result import Fit, require_fit
from gexp_jax.model.known_values import require_outside_jit
from gexp_jax.model.regression.regression_model import rows_for
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.compilation import always, compiled


@compiled(light=always)
def _cumulative_hazards(
    model: Parametric, params: Params, design: Float[Array, "n columns"], times: Float[Array, "bounds n"]
) -> Float[Array, "bounds n"]:
    """The times 0 and infinity, which mark open ends, stay as they are."""

    def of_unit(row: Array, time: Array) -> Array:
        law, law_params = model._law_at(params, row)
        return jnp.where((time > 0) & (time < jnp.inf), -law.logsf(time, law_params), time)

    return jax.vmap(jax.vmap(of_unit), (None, 0))(design, times)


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
    require_outside_jit("residuals", fit)
    sample, model = fit.data, fit.model
    if not isinstance(sample, Sample) or fit.status not in ("ok", "boundary"):
        raise SpecificationError(f"Residuals need a family or a regression with a usable fit, not {fit!r}.")
    table, covariates = sample.table(), sample._columns()
    bounds = [name for name in table if name != "count"]
    design = rows_for(model, covariates, table["count"].shape)
    times = np.array([table[name] for name in bounds])
    hazards = np.asarray(_cumulative_hazards(model, {**model.fixed, **fit.params}, design, times))
    columns: dict[str, Any] = dict(zip(bounds, hazards))
    if covariates:
        columns["covariates"] = covariates
    return Sample(count=table["count"], **columns)
