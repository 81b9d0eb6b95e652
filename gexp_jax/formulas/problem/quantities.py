"""The true quantities that a formula can be said to equal, and their names."""

import functools
import itertools
from dataclasses import dataclass

from gexp_jax.errors import SpecificationError, suggest
from gexp_jax.formulas.problem.setting import Setting
from gexp_jax.language.arithmetic import REDUCTIONS
from gexp_jax.language.parser import parse
from gexp_jax.language.syntax import Node, symbol

OF_TIME = ("pdf", "cdf", "survival", "hazard", "cumulative_hazard", "logpdf", "logcdf", "logsf")
OF_FAMILY = (*OF_TIME, "quantile")
LOSSES = {"squared": 0, "precautionary": 0, "root_mean_square": 0, "linex": 1, "entropy": 1}
"""Those whose estimate is a function of expectations, with their number of constants."""


@dataclass(frozen=True)
class Quantity:
    """An entry of a matrix, or a derivative of `loglik`, `log_prior` or `target`, by parameter positions."""

    of: str
    index: tuple[int, ...] = ()


FUNCTIONS_OF_PARAMETERS = ("loglik", "log_prior", "target")

# The stem of a name, what it is a derivative or an entry of, and the numbers of indices that it takes.
_STEMS = [
    ("score", "loglik", (1,)),
    ("L", "loglik", (1, 2, 3)),
    *((name, name, (2,)) for name in ("info", "tau", "fisher", "fisher_inverse")),
    ("p", "log_prior", (1, 2)),
    ("w", "target", (1, 2)),
]


def positions_name(stem: str, index: tuple[int, ...]) -> str:
    """A name such as info_12, whose digits are the positions of parameters, from 1."""
    return f"{stem}_{''.join(str(j + 1) for j in index)}"


def orders_name(index: tuple[int, ...], dimension: int) -> str:
    """Lindley's l_21 is the derivative twice in the first parameter and once in the second."""
    return "l_" + "".join(str(index.count(j)) for j in range(dimension))


def _indices(dimension: int, orders: tuple[int, ...]) -> list[tuple[int, ...]]:
    return [index for order in orders for index in itertools.product(range(dimension), repeat=order)]


@functools.lru_cache(maxsize=64)
def quantities(setting: Setting) -> dict[str, Quantity]:
    """Every standard name; the preferred one of a quantity comes first."""
    parameters, table = setting.parameters, {"loglik": Quantity("loglik")}
    for index in _indices(len(parameters), (1, 2, 3)):
        name = orders_name(index, len(parameters))
        table[name] = table[name.replace("_", "")] = Quantity("loglik", tuple(sorted(index)))
    is_absent = {
        "log_prior": setting.prior is None and setting.log_prior is None,
        "target": setting.target is None,
    }
    for stem, of, orders in _STEMS:
        if is_absent.get(of):
            continue
        for index in _indices(len(parameters), orders):
            quantity = Quantity(of, tuple(sorted(index)))
            table[positions_name(stem, index)] = quantity
            table[f"{stem}_{'_'.join(parameters[j] for j in index)}"] = quantity
    table |= {of: Quantity(of) for of in is_absent if not is_absent[of]}
    return {name: quantity for name, quantity in table.items() if name not in setting.symbols}


@functools.lru_cache(maxsize=64)
def function_of_parameters(setting: Setting, role: str) -> Node:
    """The tree of the `target` or of a typed `log_prior`."""
    return parse(
        getattr(setting, role), role, [*setting.declared_symbols, "mean_life"], dict.fromkeys(OF_FAMILY, 1)
    )


@functools.lru_cache(maxsize=1024)
def parse_claim(text: str, role: str, setting: Setting) -> Node:
    """The tree of what a formula should equal. Its names mean the true quantities, not the user's."""
    if text.strip() == "quantile":
        text = "quantile(q)"
    elif text.strip() in OF_TIME:
        text = f"{text.strip()}({setting.time})"
    plain = [name for name, constants in LOSSES.items() if not constants]
    functions = dict.fromkeys((*OF_FAMILY, *REDUCTIONS, *(LOSSES.keys() - plain)), 1)
    symbols = dict.fromkeys([*setting.symbols, *quantities(setting), "mean_life", *plain])
    node = parse(text, role, symbols, {**functions, "diff": None, "lindley": None})
    _check_operators(node, role, setting)
    return node


def _operands_of_diff(node: Node, role: str, setting: Setting) -> list[Node]:
    """The parts of a checked call of diff that must be functions of the parameters."""
    function, *variables = node.args
    if not 1 <= len(variables) <= 3 or any(str(arg) not in setting.parameters for arg in variables):
        raise SpecificationError(
            f"{role}: diff takes an expression, then up to three of {', '.join(setting.parameters)}."
        )
    if function.op == "name" and function.text in FUNCTIONS_OF_PARAMETERS:
        return []
    return [function]


def _operands_of_lindley(node: Node, role: str, setting: Setting) -> list[Node]:
    """The same for a call of lindley."""
    target, *losses = node.args
    if "log_prior" not in quantities(setting):
        raise SpecificationError(f'{role}: lindley needs a prior. Give prior = "reciprocal", or log_prior.')
    if len(losses) > 1 or any(loss.text not in LOSSES for loss in losses):
        raise SpecificationError(f"{role}: lindley takes a target and a loss. {suggest(losses[0], LOSSES)}")
    constants = [constant for loss in losses for constant in loss.args]
    if target == symbol("target"):
        return constants
    return [target, *constants]


def _check_operators(node: Node, role: str, setting: Setting) -> None:
    """Raises if diff, lindley or a function of the family is given what it cannot take."""
    if node.text in LOSSES and node.text not in setting.symbols:
        raise SpecificationError(f"{role}: a loss belongs in lindley, as in lindley(alpha, linex(c)).")
    if node.op != "call" or node.text not in ("diff", "lindley", *OF_FAMILY):
        for arg in node.args:
            _check_operators(arg, role, setting)
        return
    if node.text == "diff":
        operands = _operands_of_diff(node, role, setting)
    elif node.text == "lindley":
        operands = _operands_of_lindley(node, role, setting)
    else:
        operands = [node.args[0]]
    barred = {*quantities(setting), *REDUCTIONS, *LOSSES, "diff", "lindley"} - set(setting.symbols)
    found = barred & set().union(*(operand.names() for operand in operands))
    if found:
        raise SpecificationError(
            f"{role}: {min(found)} cannot stand inside {node.text}. Give it a function of the parameters."
        )
