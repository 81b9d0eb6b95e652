"""Simulated tests of units that differ in their covariates."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from gexp_jax.data.batch import Batch, compacted
from gexp_jax.data.covariates import ROW, Covariates, Factor, columns_of, labels_of
from gexp_jax.data.rows import Rows
from gexp_jax.data.sample import Sample
from gexp_jax.data.schemes.constructors import Complete
from gexp_jax.data.schemes.other_designs import ByGroup
from gexp_jax.data.schemes.scheme import Scheme, Simulator
from gexp_jax.errors import DataError, SpecificationError
from gexp_jax.families.parametric import Parametric
from gexp_jax.families.several_laws import draw_cause
from gexp_jax.families.support import Params
from gexp_jax.model.covariate_columns import column_named
from gexp_jax.model.known_values import require_known, require_outside_jit
from gexp_jax.model.regression.regression_model import rows_for
from gexp_jax.numerics.arguments import whole_number
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.blocks import block_size, map_blocks
from gexp_jax.numerics.compiler.compilation import compiled
from gexp_jax.numerics.keys import as_key, log_uniform
from gexp_jax.numerics.pytree import ArrayLike, Seed, host
from gexp_jax.numerics.sizes import MOST_REPLICATES, require_draws


@compiled("count")
def _draw(
    simulator: Simulator,
    model: Parametric,
    params: Params,
    designs: Float[Array, "designs n columns"],
    keys: jax.Array,
    *,
    count: int,
) -> tuple[dict[str, Rows], Array | None]:
    """The rows of `count` tests for each key, and under competing risks each unit's cause."""
    selector, n = model.hints.selector, designs.shape[1]

    def draw_unit(params: Params, row: Array, log_q: Array, key: jax.Array) -> tuple[Array, Array | None]:
        law, law_params = model._law_at(params, row)
        time = law.inverse_logcdf(log_q, law_params)
        if selector is None or not selector.are_causes:
            return time, None
        return time, draw_cause(selector, law_params, time, key)

    def draw_test(indices: tuple[Array, Array]) -> tuple[dict[str, Rows], Array | None]:
        key_index, replicate = indices
        key = jax.random.fold_in(keys[key_index], replicate)
        truth = {name: jnp.broadcast_to(value, len(keys))[key_index] for name, value in params.items()}
        design = designs[key_index % len(designs)]
        unit_keys = jax.random.split(jax.random.fold_in(key, 2), n)
        times, causes = jax.vmap(draw_unit, (None, 0, 0, 0))(truth, design, log_uniform(key, (n,)), unit_keys)
        return simulator.rows_of(jnp.asarray(times), jax.random.fold_in(key, 1)), causes

    return map_blocks(jax.vmap(draw_test), jnp.divmod(jnp.arange(len(keys) * count), count), block_size(n))


def _simulator_for(scheme: Scheme, table: Covariates, n: int) -> Simulator:
    running = scheme
    if isinstance(scheme, ByGroup):
        labels = labels_of(column_named(table, scheme.column))
        if np.all(labels == labels[0]):  # every sample has the same units in each group
            running = scheme.for_labels(labels[0])
    if getattr(scheme, "group", 1) > 1:
        raise SpecificationError(f"{scheme} takes units that are all alike: it cannot go with covariates.")
    return running._simulator(running.check_size(n))


def simulate_units(
    model: Parametric, params: Params, table: Covariates, scheme: Scheme, keys: jax.Array, count: int
) -> Batch:
    """`count` tests for each key, one key after another.

    Each column of the table has shape (keys, units), or (1, units) if all the keys share their covariates.
    """
    shape = np.shape(jax.tree.leaves(table)[0])
    n = shape[1]
    require_draws(len(keys), count, n, len(table))
    simulator = _simulator_for(scheme, table, n)
    kinds, causes = host(_draw(simulator, model, params, rows_for(model, table, shape), keys, count=count))

    def for_each_test(column: np.ndarray) -> np.ndarray:
        if len(column) == 1:
            return np.broadcast_to(column, (len(keys) * count, n))
        return np.repeat(column, count, 0)

    covariates = jax.tree.map(for_each_test, dict(table))
    selector = model.hints.selector
    if selector is not None and causes is not None:
        covariates[selector.column] = Factor(causes, selector.levels)
    sample = Sample.of_rows(
        {kind: rows._replace(covariates=covariates) for kind, rows in kinds.items()}, scheme
    )
    return Batch(compacted(sample))


def units_of(sample: Sample, scheme: Scheme) -> Covariates:
    """The covariates of each unit of a sample or a batch, with shape (replicates, units)."""
    counts = np.atleast_2d(np.concatenate([rows.weights for rows in sample.rows.values()], -1))
    table = sample._columns()
    if not table:
        table = {ROW: 0 * counts}
    table = jax.tree.map(np.atleast_2d, table)
    if np.any(counts % 1) or np.ptp(counts.sum(1)):
        raise DataError("A simulation needs whole counts, and the same number of units in every sample.")
    require_draws(int(counts.sum()), len(table))
    row_of_unit = np.array(
        [np.repeat(np.arange(len(of_sample)), of_sample.astype(int)) for of_sample in counts]
    )
    if isinstance(scheme, ByGroup):  # the units of each group are put together
        groups = np.take_along_axis(jax.tree.leaves(column_named(table, scheme.column))[0], row_of_unit, 1)
        row_of_unit = np.take_along_axis(row_of_unit, np.argsort(groups, 1, stable=True), 1)
    return jax.tree.map(lambda column: np.take_along_axis(column, row_of_unit, 1), table)


def for_covariates(model: Parametric, table: Covariates) -> Parametric:
    """The model with the columns that these covariates give it."""
    any_times = np.ones(len(labels_of(table[ROW])))
    return model._for_data(Sample.of_rows({"exact": Rows(any_times, covariates=table)}))


def _checked_table(covariates: Any) -> Covariates:
    sizes = []
    if hasattr(covariates, "items"):
        sizes = [np.size(values) for _, values in covariates.items()]
    if not sizes:
        raise DataError("covariates takes a DataFrame, or a dict of columns by name.")
    table = columns_of(covariates, max(sizes))
    assert table is not None
    require_known("The covariates", table)
    return table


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
    require_outside_jit("simulate", model, params, key)
    table = _checked_table(covariates)
    model = for_covariates(model._current(), table)
    if scheme is None:
        scheme = Complete()
    count = 1
    if replicates is not None:
        count = whole_number(replicates, "replicates", most=MOST_REPLICATES)
    shared = jax.tree.map(lambda column: column[None], table)
    batch = simulate_units(model, model.complete(params), shared, scheme, as_key(key).reshape(1), count)
    if replicates is None:
        return batch[0]
    return batch
