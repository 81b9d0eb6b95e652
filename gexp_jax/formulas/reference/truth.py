"""The true values at the test points, by automatic differentiation of the family's own functions."""

import functools
import operator
from typing import Any

import jax
import numpy as np

from gexp_jax.data.batch import Batch
from gexp_jax.data.sample import Sample
from gexp_jax.errors import SpecificationError
from gexp_jax.formulas.problem.life_tests import TIMED
from gexp_jax.formulas.problem.quantities import (
    FUNCTIONS_OF_PARAMETERS,
    OF_FAMILY,
    Quantity,
    function_of_parameters,
    quantities,
)
from gexp_jax.formulas.problem.setting import Setting
from gexp_jax.formulas.reference import autodiff
from gexp_jax.formulas.reference.points import COUNT, TrialPoints, simulate
from gexp_jax.language.evaluation import Evaluator
from gexp_jax.language.host_arithmetic import FLOATS
from gexp_jax.language.syntax import Node, symbol
from gexp_jax.model.information import loglik_derivatives
from gexp_jax.model.priors.jeffreys import Jeffreys
from gexp_jax.model.priors.specs import as_prior

_INVERSE_OF = {"tau": "info", "fisher_inverse": "fisher"}
_NUDGE = 1e-4  # its fourth power is below rounding

Tensors = list[np.ndarray]
"""A value and its derivatives, with the shapes (points, rows), (d, points, rows), ..."""


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverses of matrices on the first two axes; NaN for a singular one."""
    stack = np.moveaxis(matrix, (0, 1), (-2, -1))
    regular = (abs(np.linalg.det(np.nan_to_num(stack, posinf=0, neginf=0))) > 0)[..., None, None]
    regular &= np.isfinite(stack).all((-2, -1), keepdims=True)
    inverse = np.where(regular, np.linalg.inv(np.where(regular, stack, np.eye(len(matrix)))), np.nan)
    return np.moveaxis(inverse, (-2, -1), (0, 1))


class Truth(Evaluator):
    """Evaluates claims at one set of points."""

    def __init__(self, points: TrialPoints) -> None:
        super().__init__(FLOATS, points.symbols, points.mask)
        self.points, self.setting = points, points.setting
        self._kept: dict[Any, Any] = {}

    def _once(self, function: Any, *args: Any) -> Any:
        """`function(*args)`, which is computed only the first time."""
        key = (function.__name__, *args)
        if key not in self._kept:
            self._kept[key] = function(*args)
        return self._kept[key]

    def value(self, claim: Node) -> np.ndarray:
        return np.zeros((COUNT, 1)) + self._once(self.__call__, claim)

    @functools.cached_property
    def neighbours(self) -> list["Truth"]:
        """The truth at equal steps around these points. High differences of it show only rounding."""
        before = [Truth(self.points.nudged(_NUDGE * step)) for step in (-2, -1)]
        after = [Truth(self.points.nudged(_NUDGE * step)) for step in (1, 2, 3)]
        return [*before, self, *after]

    def _estimated(self, array: Any) -> np.ndarray:
        """From (points, all parameters, ...) to (the estimated ones in the paper's order, ..., points, 1)."""
        positions = [self.setting.definition.space.index(name) for name in self.setting.parameters]
        array = np.moveaxis(np.asarray(array), 0, -1)
        return array[np.ix_(*[positions] * (array.ndim - 1))][..., None]

    def likelihood(self, sample: Sample | None = None) -> Tensors:
        """The log-likelihood and three derivatives, by default for the points' own samples."""
        if sample is None:
            sample = self.points.sample()
        data = Batch(sample)
        return [
            self._estimated(part)
            for part in loglik_derivatives(self.setting.family, data, self.points.params)
        ]

    def _require_order_statistics(self, what: str) -> None:
        plan: Any = self.setting.scheme
        if (
            self.setting.kind == "plan"
            and plan
            and not (plan.stop.times or plan.adapt_after or plan.binomial)
        ):
            return
        if self.setting.kind in TIMED:
            raise SpecificationError(
                f"{what} depends on all of a plan's fixed times, and the symbols hold only the time at "
                "which it stopped. Check the observed information, and compare values with "
                "gx.expected_information."
            )

    def _fisher(self) -> np.ndarray:
        points, columns = self.points, self.points.columns
        if self.setting.kind == "grouped":  # the Hessian is linear in the counts
            params = {name: value[:, None] for name, value in points.params.items()}
            cdf = np.asarray(self.setting.family.cdf(columns["time"], **params))
            expected = points.sample(columns["n"] * np.diff(cdf, prepend=0), columns["n"] * (1 - cdf[:, -1:]))
            return -self.likelihood(expected)[2]
        if self.setting.kind == "type1":
            unit = autodiff.information_until(
                points.params, columns["stop"][:, 0], definition=self.setting.definition
            )
            return columns["n"] * self._estimated(unit)  # type: ignore[no-any-return]
        self._require_order_statistics("The expected information")
        total: Any = 0
        for design in dict.fromkeys(points.designs):
            n = 1  # the information of a complete sample is a multiple of one unit's
            if any(design.removed) or design.group > 1:
                n = design.n
            matrix = autodiff.information(
                points.params, definition=self.setting.definition, scheme=design.scheme, n=n
            )
            here = np.array([[other == design] for other in points.designs])
            total = np.where(here, design.n / n * self._estimated(matrix), total)
        return total

    def _matrix(self, name: str) -> np.ndarray:
        if name in _INVERSE_OF:
            return _inverse(self._once(self._matrix, _INVERSE_OF[name]))
        if name == "fisher":
            return self._fisher()
        return -self._once(self.likelihood)[2]

    def _tree(self, node: Node, order: int) -> Tensors:
        names = self.setting.parameters
        used = {
            name: self.symbols[name] for name in (*self.setting.known, *node.names()) if name in self.symbols
        }
        shape = np.broadcast_shapes((COUNT, 1), *(value.shape for value in used.values()))
        flat = {name: np.broadcast_to(self.symbols[name], shape).ravel() for name in (*names, *used)}
        point = np.array([flat[name] for name in names])
        others = {name: flat[name] for name in used if name not in names}
        parts = autodiff.expand_tree(
            point, others, definition=self.setting.definition, node=node, names=names, order=order
        )
        return [np.asarray(part).reshape(part.shape[:-1] + shape) for part in parts[: order + 1]]

    def _named_prior(self, order: int) -> Tensors:
        setting, points, prior = self.setting, self.points, as_prior(self.setting.prior).without_latent()
        if isinstance(prior, Jeffreys) and setting.kind == "grouped" and not (setting.scheme or prior.scheme):
            raise SpecificationError(
                'This prior depends on the edges: give scheme = { kind = "grouped", edges = [...] }.'
            )
        if isinstance(prior, Jeffreys) and not prior.scheme:
            self._require_order_statistics("This prior")
        point = np.array([points.params[name] for name in setting.parameters])
        known, sample = {name: points.params[name] for name in setting.known}, points.sample()
        total: list[Any] = [0] * (order + 1)
        for design in dict.fromkeys(points.designs):
            here = np.array([other == design for other in points.designs])
            one = jax.tree.map(operator.itemgetter(here.argmax()), (known, sample))
            scheme = design.scheme
            if design.cells and setting.scheme:
                scheme = setting.scheme
            fitted = prior.fitted_to(
                autodiff.likelihood_of(setting.definition, *one), scheme
            ).without_latent()
            parts = autodiff.expand_prior(
                point,
                known,
                sample,
                fitted,
                definition=setting.definition,
                names=setting.parameters,
                order=order,
            )
            total = [np.where(here, part, rest) for part, rest in zip(parts, total)]
        return [part[..., None] for part in total]

    def _is_standard(self, node: Node, *names: str) -> bool:
        """Whether a node is one of these names, and the user has not taken that name for a symbol."""
        return node.op == "name" and node.text in names and node.text not in self.symbols

    def _expansion(self, node: Node, order: int) -> Tensors:
        """The value of a function of the parameters, and at least `order` derivatives."""
        if self._is_standard(node, "loglik"):
            return self._once(self.likelihood)
        if self._is_standard(node, "log_prior") and self.setting.prior is not None:
            return self._once(self._named_prior, max(order, 1))
        if self._is_standard(node, "log_prior", "target"):
            node = function_of_parameters(self.setting, node.text)
        is_for_each_row = any(
            self.symbols[name].shape[1] > 1 for name in node.names() if name in self.symbols
        )
        if not is_for_each_row:  # Lindley's formula will want two derivatives, and one compilation is enough
            order = max(order, 2)
        return self._once(self._tree, node, order)

    def quantity(self, quantity: Quantity) -> np.ndarray:
        if quantity.of in FUNCTIONS_OF_PARAMETERS:
            order = len(quantity.index)
            return self._expansion(symbol(quantity.of), order)[order][quantity.index]
        return self._once(self._matrix, quantity.of)[quantity.index]

    def _lindley(self, target: Node, loss: Node | None = None) -> np.ndarray:
        """Lindley (1980), in the paper's own parameters, and at any point rather than only at the MLE."""
        value, slope, curvature = self._expansion(target, 2)[:3]
        tau, third = self._once(self._matrix, "tau"), self._once(self.likelihood)[3]
        prior = self._expansion(symbol("log_prior"), 1)[1]
        pull = prior + np.einsum("ijk...,ij...->k...", third, tau) / 2

        def form(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return np.einsum("i...,ij...,j...->...", left, tau, right)

        shift = form(slope, pull) + np.einsum("ij...,ij...->...", curvature, tau) / 2
        if loss is None:
            return value + shift
        arrays = np.broadcast_arrays(value, shift, form(slope, slope) / 2, *map(self, loss.args))
        value, shift, half_variance, *constants = (array.ravel() for array in arrays)
        return np.asarray(
            autodiff.bayes_estimate(value, shift, half_variance, constants, loss=loss.text)
        ).reshape(arrays[0].shape)

    def _name(self, node: Node) -> np.ndarray:
        if node.text in quantities(self.setting):
            return self.quantity(quantities(self.setting)[node.text])
        if self._is_standard(node, "mean_life"):
            return self._expansion(node, 0)[0]
        return super()._name(node)

    def _call(self, node: Node) -> np.ndarray:
        if node.text == "diff":
            index = tuple(self.setting.parameters.index(arg.text) for arg in node.args[1:])
            return self._expansion(node.args[0], len(index))[len(index)][index]
        if node.text == "lindley":
            return self._lindley(*node.args)
        if node.text in OF_FAMILY:
            return self._expansion(node, 0)[0]
        return super()._call(node)


@functools.lru_cache(maxsize=16)
def anywhere(setting: Setting) -> Truth:
    """The true values at points with nothing special about them."""
    return Truth(simulate(setting))
