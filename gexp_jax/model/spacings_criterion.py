"""The product of spacings, which is maximised in place of the likelihood."""

from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.ordered_sample import in_order_of_time, shifted_by_one, with_counted_rows
from gexp_jax.numerics.pytree import array_module

_TIE = 1e-6  # closer than this, a difference of CDFs has fewer digits than the density


def product_of_spacings(likelihood: Likelihood) -> Likelihood:
    """Each spacing is the chance of an interval, so the product is the likelihood of a censored sample."""
    rows, failed, groups, padding = in_order_of_time(likelihood, "spacings")
    xp, failures = array_module(rows), rows.count * failed
    before = last = 0
    for group in groups:
        own = (failures > 0) & group
        before += own * shifted_by_one(xp.maximum.accumulate(own * rows.time, axis=-1), 0)
        last += own & (xp.cumsum(own, -1) == own.sum(-1, keepdims=True))
    opens = xp.minimum(failures, 1) * (rows.time - before > _TIE * rows.time)
    lower = xp.where((opens > 0) & (before > 0), before, rows.time * (1 - _TIE))
    kinds = {
        "exact": rows._replace(count=failures - opens),
        "right": rows._replace(count=rows.count * ~failed + last),
        "left": rows._replace(count=opens * (before == 0)),
        "interval": rows._replace(time=lower, upper=rows.time, count=opens * (before > 0)),
    }
    # With room for a few ties, a batch that happens to have some needs no program of its own.
    return with_counted_rows(likelihood, kinds, {"interval": padding, "exact": 1})
