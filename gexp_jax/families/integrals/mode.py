"""The highest point of a family's density."""

import jax
import jax.numpy as jnp
from jax import lax

from gexp_jax.families.definition import Definition, Params
from gexp_jax.families.integrals.density_survey import FAR, finite, tails_of
from gexp_jax.families.integrals.moments import integral_of
from gexp_jax.numerics.pytree import Array
from gexp_jax.numerics.solvers.roots import differentiable_root, find_root


def mode(definition: Definition, params: Params) -> Array:
    """The global mode; an end of the support if the density is highest, or unbounded, there."""
    frozen = lax.stop_gradient(params)
    # Nodes that resolve the whole mass also part all the density's peaks.
    mass = integral_of(definition, frozen, lambda t, density: density)
    ladder, support = mass.ladder, definition.support

    def descent(t: Array, values: Params = frozen) -> tuple[Array, Array]:
        height, slope = jax.jvp(
            lambda u: definition.coordinate_logpdf(u, values) - support.log_slope(u, values),
            (t,),
            (jnp.ones_like(t),),
        )
        before_support = (t < ladder.centre) & (t > ladder.centre - FAR)
        return finite(height), jnp.where(jnp.isfinite(height), -slope, jnp.where(before_support, -1.0, 1.0))

    points = jnp.sort(jnp.concatenate([mass.nodes, ladder.points.ravel()]))
    heights, falls = jax.vmap(descent)(points)
    peaks = jnp.where((falls[:-1] < 0) & (falls[1:] >= 0), jnp.maximum(heights[:-1], heights[1:]), -jnp.inf)
    best = jnp.argmax(peaks)
    root = find_root(lambda t: descent(t)[1], points[best], points[best], points[best + 1]).place
    summit = descent(root)[0]
    moving = differentiable_root(lambda t: descent(t, params)[1], root)
    root = jnp.where(abs(moving - root) < 1e-9, moving, root)

    # The density may instead be highest, or unbounded, at an end of the support.
    ends = tails_of(ladder, ladder.density - support.log_slope(ladder.points, frozen))
    finite_end = jnp.array([True, support.is_bounded])
    unbounded = finite_end & ends.is_power & (ends.slope > ends.rounding)
    reached = finite_end & (abs(ends.edge - ladder.centre) > FAR)
    at_ends = jnp.where(unbounded, jnp.inf, jnp.where(reached, ends.height, -jnp.inf))
    interior = (peaks[best] > -jnp.inf) & (jnp.maximum(peaks[best], summit) > at_ends.max() + 1e-12)
    lower, upper = support.ends(params)
    found = jnp.where(interior, support.time(root, params), jnp.where(at_ends[1] > at_ends[0], upper, lower))
    return jnp.where(unbounded.any() | mass.trusted, found, jnp.nan)
