"""The highest point of a family's density."""

import jax
import jax.numpy as jnp
from jax import lax

from gexp_jax.families.definition import Definition, Params
from gexp_jax.families.integrals.density_survey import FAR, Ladder, finite, tails_of
from gexp_jax.families.integrals.moments import integral_of
from gexp_jax.families.support import Support
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.solvers.roots import differentiable_root, find_root

_SETTLED = 1e-9  # a Newton step longer than this shows a kink, where the mode has no derivative
_ROUNDING = 1e-12  # of a log density


def _log_density_at_ends(support: Support, params: Params, ladder: Ladder) -> tuple[Array, Array]:
    """At the two ends of the support: the limit of the log density, and whether it is unbounded."""
    ends = tails_of(ladder, ladder.density - support.log_slope(ladder.points, params))
    is_finite_end = jnp.array([True, support.is_bounded])
    is_unbounded = is_finite_end & ends.is_power & (ends.slope > ends.rounding)
    is_reached = is_finite_end & (jnp.abs(ends.edge - ladder.centre) > FAR)
    return jnp.where(is_unbounded, jnp.inf, jnp.where(is_reached, ends.height, -jnp.inf)), is_unbounded


def mode(definition: Definition, params: Params) -> Array:
    """The global mode; an end of the support if the density is highest, or unbounded, there."""
    frozen = lax.stop_gradient(params)
    # Nodes that resolve the whole mass also separate all the density's peaks.
    mass = integral_of(definition, frozen, lambda t, density: density)
    ladder, support = mass.ladder, definition.support

    def height_and_fall(t: Array, values: Params = frozen) -> tuple[Array, Array]:
        """The log density of the time, and minus its slope. Where it fails, it falls away from the peak."""
        height, slope = jax.jvp(
            lambda u: definition.coordinate_logpdf(u, values) - support.log_slope(u, values),
            (t,),
            (jnp.ones_like(t),),
        )
        before_support = (t < ladder.centre) & (t > ladder.centre - FAR)
        return finite(height), jnp.where(jnp.isfinite(height), -slope, jnp.where(before_support, -1.0, 1.0))

    points = jnp.sort(jnp.concatenate([mass.nodes, ladder.points.ravel()]))
    heights, falls = jax.vmap(height_and_fall)(points)
    peaks = jnp.where((falls[:-1] < 0) & (falls[1:] >= 0), jnp.maximum(heights[:-1], heights[1:]), -jnp.inf)
    best = jnp.argmax(peaks)
    root = find_root(lambda t: height_and_fall(t)[1], points[best], points[best], points[best + 1]).place
    top = height_and_fall(root)[0]
    moving = differentiable_root(lambda t: height_and_fall(t, params)[1], root)
    root = jnp.where(jnp.abs(moving - root) < _SETTLED, moving, root)

    at_ends, is_unbounded = _log_density_at_ends(support, frozen, ladder)
    is_interior = (peaks[best] > -jnp.inf) & (jnp.maximum(peaks[best], top) > at_ends.max() + _ROUNDING)
    lower, upper = support.ends(params)
    found = jnp.where(
        is_interior, support.time(root, params), jnp.where(at_ends[1] > at_ends[0], upper, lower)
    )
    return jnp.where(is_unbounded.any() | mass.trusted, found, jnp.nan)
