"""The exact posterior, by quadrature over up to four parameters."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax import status
from gexp_jax.errors import SpecificationError
from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.bayes.machinery import grid as grids
from gexp_jax.inference.bayes.machinery import questions
from gexp_jax.inference.bayes.machinery.codes import unless_converged
from gexp_jax.inference.bayes.machinery.conjugate import conjugate_index
from gexp_jax.inference.bayes.machinery.finishing import checked
from gexp_jax.inference.bayes.machinery.grid import Grid
from gexp_jax.inference.bayes.machinery.host_points import HostPoints
from gexp_jax.inference.bayes.machinery.on_grid import GridWeights, OnGrid
from gexp_jax.inference.bayes.machinery.posterior import HostPart, Posterior, Rows
from gexp_jax.inference.bayes.machinery.posterior_mode import locate
from gexp_jax.inference.bayes.machinery.questions import Answer, Question, Request
from gexp_jax.inference.bayes.machinery.replicate_posterior import Outcome, ReplicatePosterior
from gexp_jax.inference.bayes.machinery.summariser import NEGLIGIBLE_LOG_WEIGHT, Summariser
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.inference.maximum.per_replicate import choose, rows_of, with_rows
from gexp_jax.inference.results import Estimate, over_replicates
from gexp_jax.model.density import Density, bind_prior
from gexp_jax.model.priors.specs import PriorLike
from gexp_jax.numerics import devices
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arguments import plain_number, whole_number
from gexp_jax.numerics.arrays import Flags
from gexp_jax.numerics.blocks import equal_blocks
from gexp_jax.numerics.compiler.compilation import always, compiled
from gexp_jax.numerics.constraints import interval
from gexp_jax.numerics.grid_quantiles import LEVELS_AT_ONCE
from gexp_jax.numerics.powers_of_two import power_of_two_above
from gexp_jax.numerics.pytree import array_module, host, pytree, reads_values

T = TypeVar("T")

# The default number of nodes on each axis, by the number of parameters.
_SINGLE_NODES = {1: 513, 2: 257, 3: 81, 4: 33}
BATCH_NODES = {1: 257, 2: 65, 3: 49, 4: 33}
_FIRST_BATCH_NODES = {
    3: 25
}  # these are tried first; an estimate that misses its tolerance gets the full grid

MOST_NODES = 30_000_000
_FEWEST_ON_AXIS, _MOST_ON_AXIS = 17, 4097
_NODES_IN_CACHE = 130_000  # NumPy summarises so many together
_NODES_KEPT_ON_HOST = 2**23  # a batch with more builds its grids again for each question
_KEPT_BYTES, _WORKING_BYTES = (
    16,
    128,
)  # for each node: its weight and coordinate, and all that a summary needs
_KEPT_SHARE = 0.25  # of an accelerator's memory
_LIGHT_WORK = 3_000_000  # terms of the likelihood; fewer take less time than optimising the code would
_LEAST_TOLERANCE = 1e4  # roundings


class _Options(NamedTuple):
    nodes: int
    tolerance: float
    first_nodes: int | None = None


@pytree
class QuadraturePosterior(Posterior):
    """The posterior on a grid. A batch keeps only its modes, and builds each grid when it is needed."""

    method = "quadrature"
    _is_points = True

    @property
    def cost(self) -> int:
        return self.options.nodes ** len(self.parameters)

    def _cost_of(self, question: object) -> int:
        """Fewer replicates then go together, which matters as they all wait for the slowest search."""
        if question is questions.shortest_interval:
            return LEVELS_AT_ONCE * self.cost
        return self.cost

    @property
    def _all_nodes(self) -> int:
        return np.size(self.code) * self.cost

    def summariser(self, density: Density, state: Optimum | Grid) -> Summariser:
        if not isinstance(state, Grid):
            state = grids.build(density, state, self.options.nodes)
        weights = GridWeights(jnp.asarray(state.log_weights), len(state.coordinates))
        return OnGrid(weights, self.options.tolerance, state.evaluate, state.evaluate)

    def _answer_to(self, question: Question[Request, Answer], request: Request) -> Answer:
        has_status = question is not questions.marginal_density
        if self.options.first_nodes is not None and has_status and self._is_plain_request(request):
            return self._refined_where_needed(question, request)
        if self._keeps_grids_on_accelerator:
            return Posterior._answer_to(self._with_grids, question, request)
        return Posterior._answer_to(self, question, request)

    # A coarse grid first, and the full one where that misses the tolerance.

    @functools.cached_property
    def _coarse(self) -> "QuadraturePosterior":
        return replace(self, options=_Options(self.options.first_nodes, self.options.tolerance))

    def _fine(self, rows: np.ndarray) -> "QuadraturePosterior":
        """These replicates, on the full grid. On an accelerator copies follow, so that few sizes compile."""
        if not devices.on_cpu():
            rows = np.resize(rows, power_of_two_above(len(rows)))
        return QuadraturePosterior(
            density=self.density.with_data(_replicates_of(self.density.data, rows), batched=True),
            state=_replicates_of(self.state, rows),
            code=_replicates_of(self.code, rows),
            tails=_replicates_of(self.tails, rows),
            options=self.options._replace(first_nodes=None),
        )

    def _refined_where_needed(self, question: Question[Request, Answer], request: Request) -> Answer:
        answer = host(self._coarse._answer_to(question, request))
        outcomes = jax.tree.leaves(answer, is_leaf=_is_outcome)
        rows = np.flatnonzero(np.any(list(map(_has_missed, outcomes)), 0) & (self.code == status.OK))
        if not len(rows):
            return answer
        finer = rows_of(host(self._fine(rows)._answer_to(question, request)), slice(len(rows)))
        return jax.tree.map(functools.partial(_refined, rows), answer, finer, is_leaf=_is_outcome)

    # The grids of a batch are built once for all questions, if they fit.

    @property
    def _keeps_grids_on_accelerator(self) -> bool:
        if devices.on_cpu() or not is_eager() or not self.density.batched or self._is_from_vmap:
            return False
        return _KEPT_BYTES * self._all_nodes <= _KEPT_SHARE * devices.accelerator_memory()

    @functools.cached_property
    def _with_grids(self) -> "QuadraturePosterior":
        return replace(self, state=_build(self.density, self.state, nodes=self.options.nodes))

    def _grids_of_batch(self) -> Iterator[tuple[Rows, Grid]]:
        """On the host, a few at a time."""
        modes, done = host(self.state), 0
        for rows in equal_blocks(len(self.code), max(_NODES_IN_CACHE // self.cost, 1)):
            grid = host(_build(self._density_of(rows), rows_of(modes, rows), nodes=self.options.nodes))
            yield slice(done, rows.stop), rows_of(grid, slice(done - rows.start, None))
            done = rows.stop

    @functools.cached_property
    def _kept_grids(self) -> list[tuple[Rows, Grid]]:
        if self.density.batched:
            return list(self._grids_of_batch())
        return [((), host(self.state))]

    def _host_grids(self) -> Iterator[tuple[Rows, Grid]]:
        if self.density.batched and self._all_nodes > _NODES_KEPT_ON_HOST:
            return self._grids_of_batch()
        return iter(self._kept_grids)

    def _host_parts(self) -> Iterator[HostPart]:
        for rows, grid in self._host_grids():
            density = self._density_of(rows)
            yield HostPart(rows, density, _host_summariser(density, grid, self.options.tolerance))

    @reads_values
    def _advice(self) -> str:
        if self.status is not status.Status.NOT_CONVERGED or not np.isfinite(self.state.log_weights).any():
            return ""
        return (
            f"The error of the grid of {self.options.nodes} nodes for each parameter exceeds the tolerance "
            f"of {self.options.tolerance:g}: raise nodes (--nodes) or tolerance (--tolerance), or use nuts."
        )

    def log_marginal_likelihood(self) -> Estimate:
        """The log of the integral of likelihood times prior. It compares models only under proper priors."""
        return self._estimate_of(self._answer_to(_log_marginal, None), "log marginal likelihood", None)


@compiled(light=always)
def _rows_on_device(tree: Any, rows: np.ndarray) -> Any:
    return rows_of(tree, rows)


def _replicates_of(tree: T, rows: np.ndarray) -> T:
    """Some replicates, without moving the others between the host and the device."""
    if devices.on_cpu() or array_module(tree) is np:
        return rows_of(host(tree), rows)
    return _rows_on_device(tree, rows)


def _is_outcome(node: object) -> bool:
    return isinstance(node, Outcome)


def _has_missed(outcome: Outcome) -> Flags:
    """For each replicate, whether the estimate misses its tolerance, at any point if it is a curve."""
    return (outcome.code == status.NOT_CONVERGED).reshape(len(outcome.code), -1).any(1)


def _refined(rows: np.ndarray, coarse: Outcome, fine: Outcome) -> Outcome:
    """Only what has missed is replaced, so that an estimate does not depend on what else was asked."""
    old = rows_of(coarse, rows)
    return with_rows(coarse, rows, choose(_has_missed(old), fine, old))


def _host_summariser(density: Density, grid: Grid, tolerance: float) -> OnGrid:
    weights = GridWeights(grid.log_weights, len(grid.coordinates))
    coordinates = [grid.coordinate(j) for j in range(len(grid.coordinates))]

    def is_weighty() -> np.ndarray:
        return np.asarray(weights.logs > NEGLIGIBLE_LOG_WEIGHT)

    def has_weight() -> np.ndarray:
        return np.asarray(weights.values > 0)

    everywhere = HostPoints(density, coordinates, weighty=is_weighty)
    with_weight = HostPoints(density, coordinates, needed=has_weight, weighty=is_weighty)
    return OnGrid(weights, tolerance, everywhere.evaluate, with_weight.evaluate)


def _log_marginal(view: ReplicatePosterior, _: None) -> Outcome:
    assert isinstance(view.summariser, OnGrid)
    total = view.summariser.weights.log_total(view.summariser.tolerance)
    return view.outcome([total], total.value, view.xp.isfinite(total.value))._replace(error=total.error)


def _is_small_grid(density: Density, _: Optimum, nodes: int) -> bool:
    evaluated_axes = len(density.space)
    if conjugate_index(density) is not None:
        evaluated_axes -= 1
    work = nodes**evaluated_axes * (density.size * density.effort + density.prior.effort)
    return not density.batched and work < _LIGHT_WORK


@compiled("nodes", light=_is_small_grid)
def _build(density: Density, mode: Optimum, *, nodes: int) -> Grid:
    def of_one(single: Density, its_mode: Optimum, _: None) -> Grid:
        return grids.build(single, its_mode, nodes)

    return over_replicates(
        of_one, density, mode, None, axes=density.batched, cost=nodes ** len(density.space)
    )


def _checked_nodes(nodes: int, d: int) -> int:
    """Rounded up to 4k + 1, so that every second and every fourth node make grids with the same ends."""
    nodes = whole_number(nodes, "nodes", _FEWEST_ON_AXIS)
    nodes += (1 - nodes) % 4
    if nodes**d > MOST_NODES or nodes > _MOST_ON_AXIS:
        raise SpecificationError(
            f"nodes = {nodes} is too many: the limits are {_MOST_ON_AXIS}, and {MOST_NODES:,} in all."
        )
    devices.require_memory(
        _WORKING_BYTES * nodes**d, f"A grid of {nodes**d:,} nodes", "lower nodes (--nodes)"
    )
    return nodes


def _usual_tolerance(nodes: int) -> float:
    if nodes >= 129:
        return 1e-6
    if nodes >= 65:
        return 1e-4
    return 2e-3


def _options(density: Density, nodes: int | None, tolerance: float | None) -> _Options:
    d, first_nodes = len(density.space), None
    if d > 4:
        raise SpecificationError(f"quadrature takes up to four parameters, not {d}: use nuts or importance.")
    if nodes is None and density.batched:
        nodes, first_nodes = BATCH_NODES[d], _FIRST_BATCH_NODES.get(d)
    elif nodes is None:
        nodes = _SINGLE_NODES[d]
    nodes = _checked_nodes(nodes, d)
    if tolerance is None:
        rounding = float(jnp.finfo(jnp.result_type(float)).eps)
        tolerance = max(_usual_tolerance(nodes), _LEAST_TOLERANCE * rounding)
    return _Options(nodes, plain_number(tolerance, "tolerance", interval(0, 1)), first_nodes)


def quadrature(
    model: Parametric,
    data: Any,
    *,
    prior: PriorLike = None,
    check: bool | None = None,
    nodes: int | None = None,
    tolerance: float | None = None,
) -> QuadraturePosterior:
    """The exact posterior of up to four parameters, with an `error` for each estimate.

    Parameters
    ----------
    model : Family, regression or Model
        What is fitted, such as `gx.GE`.
    data : array, Sample, DataFrame or Batch
        The observations. A batch gives one result for each of its samples.
    prior : Prior, str or dict, optional
        Such as "weak", or "alpha=gamma(shape=2,rate=1)". By default it is `priors.reciprocal()`.
    check : bool, optional
        Whether to look for an improper posterior and for infinite expectations. By default that is done for a
        single sample, and not for a batch.
    nodes : int, optional
        The number of grid points for each parameter.
    tolerance : float, optional
        An estimate whose relative error may exceed this is `not_converged`. The default is 1e-6 from 129
        nodes, 1e-4 from 65, and 2e-3 below.

    Returns
    -------
    Posterior

    Examples
    --------
    >>> x = gx.datasets.load("ball-bearings")
    >>> posterior = gx.quadrature(gx.GE, x)
    >>> print(round(posterior.estimate("lam").value, 4))
    0.0318
    """
    density = bind_prior(model, data, prior)[0].on_support()
    options = _options(density, nodes, tolerance)
    mode, code = locate(density)
    if density.batched:
        return checked(QuadraturePosterior(density, mode, code, options=options), mode, check)
    grid = host(_build(density, mode, nodes=options.nodes))
    with np.errstate(all="ignore"):
        total = GridWeights(grid.log_weights, len(density.space)).log_total(options.tolerance)
    code = unless_converged(code, total.converged)
    return checked(QuadraturePosterior(density, grid, code, options=options), mode, check)
