"""The product of spacings, which is maximised in place of the likelihood."""

from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.ordered_sample import in_order_of_time, shifted_by_one, with_counted_rows
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.pytree import array_module

# Spacings, relative to the size of their times.
_TIE = 1e-6  # below it, a difference of two CDFs has too few digits
_NEAR_TIE = 1e-5  # below it, that difference often needs the referee
_LEVEL_SHARE = 5e-4  # of the range of the failures: over so short a way, the midpoint rule keeps seven digits


def _widest_narrow_gap(times: Array, is_failure: Array) -> Array:
    """For each time, the widest spacing before it that is taken by the midpoint rule."""
    xp = array_module(times, is_failure)
    earliest = xp.where(is_failure, times, xp.inf).min(-1, keepdims=True)
    latest = xp.where(is_failure, times, 0).max(-1, keepdims=True)
    return xp.clip(_LEVEL_SHARE * (latest - earliest), _TIE * times, _NEAR_TIE * times)


def product_of_spacings(likelihood: Likelihood) -> Likelihood:
    """The product of spacings, written as the likelihood of a censored sample.

    A spacing is the probability of the interval between two successive failures of a group. So the first is
    the term of a left-censored time, and the one after the last failure is that of a right-censored time.
    A tied failure gives its density in place of a spacing. So does one that is nearly tied, at the middle of
    its spacing: that is the midpoint rule, less a constant.
    """
    rows, failed, groups, padding = in_order_of_time(likelihood, "spacings")
    xp, failures = array_module(rows), rows.weights * failed
    previous = xp.zeros_like(rows.time)  # for each failure, the time of the one before it
    is_last = xp.zeros(rows.time.shape, bool)  # and whether none follows it
    for group in groups:
        is_failure = (failures > 0) & group
        latest_so_far = xp.maximum.accumulate(is_failure * rows.time, axis=-1)
        previous = previous + is_failure * shifted_by_one(latest_so_far, 0)
        is_last = is_last | (is_failure & (xp.cumsum(is_failure, -1) == is_failure.sum(-1, keepdims=True)))

    gap = rows.time - previous
    is_narrow = gap <= _widest_narrow_gap(rows.time, failures > 0)
    spacings = xp.minimum(failures, 1) * ~is_narrow  # that end at each row
    middle = rows.time - is_narrow * gap / 2 / xp.maximum(failures, 1)  # of all the row's failures
    lower = xp.where((spacings > 0) & (previous > 0), previous, rows.time * (1 - _TIE))
    kinds = {
        "exact": rows._replace(time=middle, count=failures - spacings),
        "right": rows._replace(count=rows.weights * ~failed + is_last),
        "left": rows._replace(count=spacings * (previous == 0)),
        "interval": rows._replace(time=lower, upper=rows.time, count=spacings * (previous > 0)),
    }
    # With room for a few ties, a batch that happens to have some needs no program of its own.
    return with_counted_rows(likelihood, kinds, {"interval": padding, "exact": 1})
