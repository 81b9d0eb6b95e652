"""Simulated tests of units that differ in their covariates."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data.batch import Batch, compacted
from gexp_jax.data.covariates import ROW, Covariates, Factor, columns_of, labels_of
from gexp_jax.data.rows import Rows
from gexp_jax.data.sample import Sample
from gexp_jax.data.schemes.constructors import Complete
from gexp_jax.data.schemes.other_designs import ByGroup
from gexp_jax.data.schemes.scheme import Scheme, Simulator
from gexp_jax.errors import DataError, SpecificationError
from gexp_jax.families.definition import Params
from gexp_jax.families.parametric import Parametric
from gexp_jax.families.several_laws import draw_cause
from gexp_jax.model.regression.regression_model import rows_for
from gexp_jax.model.selection import column_named
from gexp_jax.numerics.arguments import whole_number
from gexp_jax.numerics.blocks import block_size, map_blocks
from gexp_jax.numerics.compiler.compilation import compiled
from gexp_jax.numerics.keys import as_key, log_uniform
from gexp_jax.numerics.pytree import Array, ArrayLike, Seed, host
from gexp_jax.numerics.sizes import MOST_REPLICATES, require_draws


@compiled("count")
def _draw(
    simulator: Simulator, model: Parametric, params: Params, rows: Array, keys: Array, *, count: int
) -> Any:
    selector, n = model.hints.selector, rows.shape[1]

    def unit(own: Params, row: Array, log_q: Array, key: Array) -> tuple[Array, Array]:
        law, values = model._law_at(own, row)
        time = law.inverse_logcdf(log_q, values)
        return time, draw_cause(selector, values, time, key) if selector and selector.are_causes else None

    def test(item: tuple[Array, Array]) -> Any:
        key, own = (
            jax.random.fold_in(keys[item[0]], item[1]),
            {k: jnp.broadcast_to(v, len(keys))[item[0]] for k, v in params.items()},
        )
        unit_keys = jax.random.split(jax.random.fold_in(key, 2), n)
        times, causes = jax.vmap(unit, (None, 0, 0, 0))(
            own, rows[item[0] % len(rows)], log_uniform(key, (n,)), unit_keys
        )
        return simulator.rows_of(times, jax.random.fold_in(key, 1)), causes

    return map_blocks(jax.vmap(test), jnp.divmod(jnp.arange(len(keys) * count), count), block_size(n))


def simulate_units(
    model: Parametric, params: Params, table: Covariates, scheme: Scheme, keys: Array, count: int
) -> Batch:
    """`count` tests for each key, end to end. The columns have a row for each key, or one for all."""
    shape = np.shape(jax.tree.leaves(table)[0])
    require_draws(len(keys), count, shape[1], len(table))
    running = scheme
    if isinstance(scheme, ByGroup) and np.all(
        (labels := labels_of(column_named(table, scheme.column))) == labels[0]
    ):
        running = scheme.for_labels(labels[0])
    if getattr(scheme, "group", 1) > 1:
        raise SpecificationError(f"{scheme} takes units that are all alike: it cannot go with covariates.")
    simulator = running._simulator(running.check_size(shape[1]))
    rows, causes = host(_draw(simulator, model, params, rows_for(model, table, shape), keys, count=count))
    whole = len(keys) * count, shape[1]
    table = jax.tree.map(
        lambda x: np.broadcast_to(x, whole) if len(x) == 1 else np.repeat(x, count, 0), dict(table)
    )
    if causes is not None and (selector := model.hints.selector):
        table[selector.column] = Factor(causes, selector.levels)
    return Batch(
        compacted(
            Sample.of_rows({kind: own._replace(covariates=table) for kind, own in rows.items()}, scheme)
        )
    )


def units_of(sample: Sample, scheme: Scheme) -> Covariates:
    """The covariates of each unit of a sample or a batch, with shape (replicates, units)."""
    counts = np.atleast_2d(np.concatenate([rows.weights for rows in sample.rows.values()], -1))
    table = jax.tree.map(np.atleast_2d, sample._columns() or {ROW: 0 * counts})
    if np.any(counts % 1) or np.ptp(counts.sum(1)):
        raise DataError("A simulation needs whole counts, and the same number of units in every sample.")
    require_draws(int(counts.sum()), len(table))
    order = np.array([np.repeat(np.arange(len(own)), own.astype(int)) for own in counts])
    if isinstance(scheme, ByGroup):
        groups = np.take_along_axis(jax.tree.leaves(column_named(table, scheme.column))[0], order, 1)
        order = np.take_along_axis(order, np.argsort(groups, 1, stable=True), 1)
    return jax.tree.map(lambda column: np.take_along_axis(column, order, 1), table)  # type: ignore[no-any-return]


def for_covariates(model: Parametric, table: Covariates) -> Parametric:
    """The model with the columns that these covariates give it."""
    return model._for_data(
        Sample.of_rows({"exact": Rows(np.ones(len(labels_of(table[ROW]))), covariates=table)})
    )


def simulate(
    model: Parametric,
    params: Mapping[str, ArrayLike],
    covariates: Any,
    *,
    key: Seed,
    scheme: Scheme | None = None,
    replicates: int | None = None,
) -> Any:
    """Draws lifetimes for units with given covariates, and observes them under a scheme.

    Parameters
    ----------
    model : Regression, or a family from `groups`
    params : dict
        The value of each free parameter and coefficient.
    covariates : DataFrame or dict
        One row for each unit.
    key : int or JAX key
    scheme : Scheme, optional
        It runs over all the units together, unless it is `gx.schemes.by_group`. By default all fail.
    replicates : int, optional
        Gives a `Batch` of so many samples.

    Returns
    -------
    Sample or Batch

    Examples
    --------
    >>> model = gx.regression(gx.Exponential, lam="dose")
    >>> truth = {"lam[Intercept]": 0.0, "lam[dose]": 0.5}
    >>> gx.simulate(model, truth, {"dose": [0, 1, 2] * 10}, scheme=gx.schemes.type2(24), key=0)
    Sample(30 units: 24 failures, 6 right-censored)
    """
    columns = [values for _, values in getattr(covariates, "items", dict)()]
    if not columns:
        raise DataError("covariates takes a DataFrame, or a dict of columns by name.")
    table = columns_of(covariates, max(map(np.size, columns))) or {}
    model, count = (
        for_covariates(model._current(), table),
        1 if replicates is None else whole_number(replicates, "replicates", most=MOST_REPLICATES),
    )
    rows = jax.tree.map(lambda column: column[None], table)
    drawn = simulate_units(
        model, model.complete(params), rows, scheme or Complete(), as_key(key).reshape(1), count
    )
    return drawn[0] if replicates is None else drawn
