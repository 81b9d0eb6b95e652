"""The moments, shape, tails, inequality and entropies of any family, to a relative error of 1e-8.

Each function takes a family and its free parameters by name, as `fit.params` gives them. Arrays broadcast,
and `jit`, `vmap` and `grad` pass through. A divergent integral gives inf. One that cannot be computed to
that accuracy gives NaN, with a warning unless the call is under `jit` or `vmap`.
"""

from gexp_jax.families.measures.hazard_shape import hazard_shape
from gexp_jax.families.measures.inequality import bonferroni, gini, lorenz
from gexp_jax.families.measures.shape_measures import bowley_skewness, kurtosis, moors_kurtosis, skewness
from gexp_jax.families.measures.tail_measures import (
    incomplete_moment,
    mean_deviation,
    mean_inactivity_time,
    mean_residual_life,
)
from gexp_jax.families.measures.usual_measures import (
    entropy,
    mean,
    median,
    mgf,
    mode,
    moment,
    order_statistic_moment,
    order_statistic_pdf,
    renyi_entropy,
    variance,
)

__all__ = [
    "bonferroni",
    "bowley_skewness",
    "entropy",
    "gini",
    "hazard_shape",
    "incomplete_moment",
    "kurtosis",
    "lorenz",
    "mean",
    "mean_deviation",
    "mean_inactivity_time",
    "mean_residual_life",
    "median",
    "mgf",
    "mode",
    "moment",
    "moors_kurtosis",
    "order_statistic_moment",
    "order_statistic_pdf",
    "renyi_entropy",
    "skewness",
    "variance",
]
