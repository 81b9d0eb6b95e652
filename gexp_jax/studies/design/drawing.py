"""The data of a replicate, which depend only on the seed, the cell's contents and the replicate's index."""

import functools
import hashlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data.batch import Batch
from gexp_jax.data.rows import Rows
from gexp_jax.data.sample import Sample
from gexp_jax.data.schemes.constructors import Complete, Scheme
from gexp_jax.data.schemes.scheme import Simulator, draw_test
from gexp_jax.errors import GexpError, ParameterError, SpecificationError
from gexp_jax.families.family import Family
from gexp_jax.model.binding import bind
from gexp_jax.model.priors.prior import Prior
from gexp_jax.model.regression.simulation import simulate_units
from gexp_jax.model.targets.prediction import Prediction
from gexp_jax.model.targets.target import Target
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.blocks import block_size, map_blocks
from gexp_jax.numerics.compiler.compilation import always, compiled
from gexp_jax.numerics.space import Space
from gexp_jax.studies.design.cells import Cell, describe_scheme
from gexp_jax.studies.design.procedure import Procedure
from gexp_jax.studies.design.units import Units

Layout = tuple[tuple[str, int], ...]
"""How many rows of each kind a sample is padded to, so that cells share compiled code."""


def stream(seed: int, cell: Cell, purpose: str) -> np.ndarray:
    """The key data of one of a cell's independent random streams."""
    digest = hashlib.sha256(f"{seed}/{cell.id}/{purpose}".encode()).digest()
    return np.frombuffer(digest[:8], "<u4").astype(np.uint32)


def _key(data: Array, index: Array | int) -> jax.Array:
    return jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(data), impl="threefry2x32"), index)


@compiled()
def replicate_keys(data: Array, indices: Array) -> jax.Array:
    """A stream's key for each replicate."""
    return jax.vmap(functools.partial(_key, data))(indices)


def _generate(generator: Any, simulator: Simulator, lifetimes: bool, params: Any, key: jax.Array) -> Any:
    """One data set. `generator` is a family's definition or a user's function."""
    is_complete, n = simulator.source == Complete(), simulator.n
    if not callable(generator):
        rows = draw_test(simulator, generator, params, key)
        if is_complete and not lifetimes:
            return rows["exact"].time
        return Sample.of_rows(rows)
    if not is_complete:
        raise SpecificationError(
            "A function cannot be combined with a scheme: let it return a censored Sample."
        )
    try:
        data = generator(key, n, **params)
    except GexpError:
        raise
    except Exception as error:
        raise SpecificationError(
            f"It must take (key, n, {', '.join(params)}), and use jax.random and jax.numpy. It raised "
            f"{type(error).__name__}: {''.join(str(error).splitlines()[:1])}"
        ) from error
    if lifetimes and not isinstance(data, Sample):
        return Sample(data)
    return data


def _padded(sample: Sample, layout: Layout) -> Sample:
    absent = Rows(sample.rows["exact"].time[:1], jnp.zeros(1))
    rows = {kind: sample.rows.get(kind, absent).padded(length) for kind, length in layout}
    return Sample.of_rows(rows, sample.scheme)


def _first_units(sample: Sample, size: Array) -> Sample:
    """A complete sample in which only so many units count."""
    times = sample.rows["exact"].time
    is_counted = jnp.arange(len(times)) < size
    return Sample.of_rows(
        {"exact": Rows(jnp.where(is_counted, times, times[0]), is_counted.astype(times.dtype))}
    )


@compiled("generator", "lifetimes", "layout", "drawn", moderate=always)
def _draw(
    streams: Array,
    indices: Array,
    given: Mapping[str, Real],
    prior: Prior | None,
    size: Array | None,
    simulator: Simulator,
    *,
    generator: Any,
    lifetimes: bool,
    layout: Layout | None,
    drawn: Space | None,
) -> tuple[Any, Mapping[str, Array]]:
    """If `size` is given, only that many of the n units count."""

    def one(index: Array) -> tuple[Any, Mapping[str, Array]]:
        truth = {}
        if prior is not None and drawn is not None:
            truth = prior.sample(_key(streams[1], index), drawn)
        data = _generate(generator, simulator, lifetimes, {**given, **truth}, _key(streams[0], index))
        if size is not None:
            data = _first_units(data, size)
        if layout is not None:
            data = _padded(data, layout)
        return data, truth

    # With this setting, which is JAX's default, a key's first uniforms do not depend on how many follow.
    with jax.threefry_partitionable(True):
        return map_blocks(jax.vmap(one), indices, 2 * block_size(simulator.n))


def _settings(procedure: Procedure) -> dict[str, Any]:
    generator: Any = procedure.generator
    if isinstance(generator, Family):
        generator = generator.definition
    return {"generator": generator, "lifetimes": isinstance(procedure.family, Family)}


def _drawn_space(procedure: Procedure, cell: Cell) -> Space | None:
    """The parameters whose true values are drawn from a prior."""
    if cell.truth_prior is None:
        return None
    return procedure.source.full_space.without(cell.truth)


@compiled("drawn")
def _draw_truth(prior: Prior, keys: Array, *, drawn: Space) -> Mapping[str, Array]:
    return jax.vmap(lambda key: prior.sample(key, drawn))(keys)


def _draw_units(
    procedure: Procedure, units: Units, cell: Cell, streams: Array, indices: np.ndarray
) -> tuple[Batch, Any]:
    space = _drawn_space(procedure, cell)
    truth: Mapping[str, Array] = {}
    if space is not None and cell.truth_prior is not None:
        truth = _draw_truth(cell.truth_prior, replicate_keys(streams[1], indices), drawn=space)
    covariate_stream = stream(procedure.seed, cell, "covariates")
    table = units.table(cell.n, ([*covariate_stream, index] for index in indices))
    keys = replicate_keys(streams[0], indices)
    return simulate_units(procedure.source, {**cell.truth, **truth}, table, cell.scheme, keys, 1), truth


def draw(procedure: Procedure, cell: Cell, indices: np.ndarray, layout: Layout | None) -> tuple[Batch, Any]:
    """These replicates of a cell, and any true values that were drawn for them."""
    streams = np.stack([stream(procedure.seed, cell, purpose) for purpose in ("data", "truth")])
    if procedure.units is not None:
        return _draw_units(procedure, procedure.units, cell, streams, indices.astype(np.uint32))
    n, size = cell.n, None
    if layout is not None and len(layout) == 1 and cell.scheme == Complete():
        n, size, layout = (
            layout[0][1],
            np.array(n, np.int32),
            None,
        )  # the size is data, so all sizes share this code
    data, truth = _draw(
        streams,
        indices.astype(np.uint32),
        dict(cell.truth),
        cell.truth_prior,
        size,
        cell.scheme._simulator(n),
        layout=layout,
        drawn=_drawn_space(procedure, cell),
        **_settings(procedure),
    )
    if isinstance(data, Sample) and not callable(procedure.generator):
        data = Sample.of_rows(data.rows, cell.scheme)
    return Batch(data), truth


def one_replicate(procedure: Procedure, cell: Cell, index: int) -> tuple[Any, dict[str, float]]:
    """One replicate's data and true parameters."""
    batch, truth = draw(procedure, cell, np.array([index]), None)
    return batch[0], {**cell.truth, **{name: float(np.asarray(value)[0]) for name, value in truth.items()}}


@functools.lru_cache(maxsize=1024)
def _shapes(generator: Any, lifetimes: bool, scheme: Scheme, n: int, names: tuple[str, ...]) -> Any:
    def one(simulator: Simulator, params: Mapping[str, Real], key_data: Array) -> Any:
        return _generate(generator, simulator, lifetimes, params, _key(key_data, 0))

    return jax.eval_shape(one, scheme._simulator(n), dict.fromkeys(names, 0.5), np.zeros(2, np.uint32))


def shapes(procedure: Procedure, cell: Cell) -> Any:
    """The shapes of one replicate's data."""
    settings = _settings(procedure)
    if (
        settings["lifetimes"]
        and not callable(procedure.generator)
        and not procedure.source._variables
        and cell.scheme == Complete()
    ):
        return Sample.of_rows({"exact": Rows(np.broadcast_to(1.0, cell.n))}, cell.scheme)
    names = tuple(dict.fromkeys([*procedure.source.full_space.names, *cell.truth]))
    return _shapes(settings["generator"], settings["lifetimes"], cell.scheme, cell.n, names)


def scheme_of_generator(procedure: Procedure, cell: Cell) -> dict[str, Any] | None:
    """How a user's function censors its samples, if it does."""
    if not callable(procedure.generator):
        return None
    sample = shapes(procedure, cell)
    if not isinstance(sample, Sample):
        return None
    if sample.scheme is not None:
        return describe_scheme(sample.scheme)
    if set(sample.rows) == {"exact"} and not sample.is_truncated:
        return None
    return {"kind": "generated", "by": procedure.describe()["generator"]}


@compiled()
def _future(
    target: Prediction, likelihood: Any, source: Any, params: Mapping[str, Array], keys: Array
) -> Array:
    def one(data: Any, truth: Mapping[str, Array], key: Any) -> Array:
        return target._for_sample(likelihood.with_data(data, batched=False)).draw(source, truth, key)

    return jax.vmap(one)(likelihood.data, params, keys)


def future_failures(
    procedure: Procedure, cell: Cell, batch: Batch, params: Mapping[str, Array], indices: Array
) -> dict[str, np.ndarray]:
    """The time that each prediction aims at, drawn for each replicate."""
    failures = {}
    for label, target in procedure.targets.items():
        if isinstance(target, Prediction):
            keys = replicate_keys(stream(procedure.seed, cell, f"future/{label}"), indices)
            likelihood = bind(procedure.family, batch)[0]
            failures[label] = np.asarray(_future(target, likelihood, procedure.source, params, keys))
    return failures


def verify_truth(procedure: Procedure, cell: Cell) -> None:
    """Raises unless the cell's true values can be drawn."""
    prior, space = cell.truth_prior, _drawn_space(procedure, cell)
    if prior is not None and space is not None:
        for name in getattr(prior, "marginals", ()):
            space.index(name)
        jax.eval_shape(lambda data: prior.sample(_key(data, 0), space), np.zeros(2, np.uint32))


@compiled("shared")
def _lifetime_truths(
    source: Any, fitted: Any, params: Mapping[str, Array], targets: list[Target], *, shared: tuple[str, ...]
) -> list[Array]:
    def value(target: Target, point: Mapping[str, Array]) -> Array:
        if target.kind == "lifetime":
            return target.value(source, point)
        try:
            return target.value(fitted, {**fitted.fixed, **{name: point[name] for name in shared}})
        except (ParameterError, KeyError):  # it needs a parameter that has no true value
            return jnp.nan * next(iter(point.values()))

    return map_blocks(jax.vmap(lambda point: [value(target, point) for target in targets]), params, 64)


def true_values(procedure: Procedure, params: Mapping[str, Array]) -> dict[str, np.ndarray]:
    """Each target's true values, at arrays of true parameters; NaN for a target that has none."""
    missing = np.full(len(next(iter(params.values()))), np.nan)
    values = dict.fromkeys(procedure.targets, missing)
    values |= {label: np.asarray(params[label]) for label in values if label in procedure.shared}
    derived = {label: t for label, t in procedure.targets.items() if t.kind in ("lifetime", "function")}
    if derived:
        source = procedure.source
        point = {name: params[name] for name in source.full_space.names}
        targets = list(derived.values())
        found = _lifetime_truths(source, procedure.family, point, targets, shared=procedure.shared)
        values.update(zip(derived, map(np.asarray, found)))
    return values
