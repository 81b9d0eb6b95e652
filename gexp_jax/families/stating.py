"""What a user gives to define a family, as text or as a JAX function, checked and made a `Definition`."""

import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from gexp_jax.errors import SpecificationError
from gexp_jax.families.definition import UNNAMED, Definition, Stated
from gexp_jax.families.stated import from_stated
from gexp_jax.families.support import Support
from gexp_jax.language.arithmetic import TRACED
from gexp_jax.language.evaluation import Evaluator
from gexp_jax.language.parser import parse, symbols_in
from gexp_jax.language.printing import formula_of
from gexp_jax.language.syntax import Node
from gexp_jax.language.written_values import as_text, is_sympy
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.user_function import UserFunction, by_keyword, one_number
from gexp_jax.numerics.constraints import Constraint, positive
from gexp_jax.numerics.space import Space

Formula = str | Callable[..., Any]
"""A function as a user gives it: text, or a function written with `jax.numpy`."""

DENSITIES = ("pdf", "logpdf")
_FIRST_ARGUMENT = {"quantile": "q", "inverse_logcdf": "log_q"}  # that of any other function is the time

LEFT_SIDES = {
    "cdf": "F",
    "sf": "S",
    "pdf": "f",
    "cumulative_hazard": "H",
    "logcdf": "log F",
    "logsf": "log S",
    "logpdf": "log f",
}


def is_text(formula: Any) -> bool:
    return isinstance(formula, str) or is_sympy(formula)


def from_tree(role: str, tree: Node, time: str, space: Space) -> Stated:
    """A parsed formula as a stated function. `time` is the symbol of its first argument."""

    def call(*values: Array) -> Array:
        symbols = dict(zip((time, *space.names), values))
        return one_number(Evaluator(TRACED, symbols)(tree), role)

    text = str(tree)
    if "x" not in space.names:
        text = re.sub(rf"\b{re.escape(time)}\b", "x", text)
    return Stated(role, UserFunction(call, role, [0.0] * (1 + len(space))), text)


def stated(role: str, formula: Formula, space: Space, time: str = "x") -> Stated:
    """One function of a family whose parameters are already named."""
    if isinstance(formula, str) or is_sympy(formula):
        title, first = f"The family's {role}", _FIRST_ARGUMENT.get(role, time)
        tree = parse(as_text(formula, title), title, [*space.names, first])
        return from_tree(role, tree, first, space)
    return Stated(role, UserFunction(by_keyword(formula, space.names, role), role, [0.0] * (1 + len(space))))


def refuse_glued_products(role: str, undeclared: Iterable[str]) -> None:
    """A name such as lx is nearly always a product that has lost its space."""
    for name in undeclared:
        if len(name) <= 3 and name.isalpha() and name != "xi" and "x" in (name[0], name[-1]):
            raise SpecificationError(
                f"The family's {role} has the symbol {name!r}: for a product write {' '.join(name)}, with "
                f"spaces. If it is one parameter, declare its range."
            )


def _space_of_text(
    role: str, text: str, declared: Mapping[str, Constraint], support: Support
) -> tuple[Space, str]:
    """The parameters, those declared first and the others in alphabetical order, and the time's symbol."""
    symbols = symbols_in(text)
    time = "x"
    if "x" not in symbols and "t" in symbols and "t" not in declared:
        time = "t"
    others = sorted({*symbols, *support.parameters} - {time, *declared})
    used = parse(text, f"The family's {role}", [*declared, *others, time]).names() | {*support.parameters}
    if time == "x":
        refuse_glued_products(role, others)
    required = list(declared)
    if role not in DENSITIES:  # a density may be constant
        required.append(time)
    for name in required:
        if name not in used:
            raise SpecificationError(
                f"The family's {role} does not use {name}: it must use {time} and each parameter."
            )
    if time in declared:
        raise SpecificationError(f"{time} is the time, so it takes no range: give its range as support=.")
    return Space.of({**declared, **dict.fromkeys(others, positive)}), time


def define(
    role: str,
    formula: Formula,
    support: object,
    constraints: Mapping[str, Constraint],
    *,
    is_base: bool = False,
) -> Definition:
    """The definition of a family from its main function. The base of a generator needs no parameter."""
    if isinstance(support, Constraint):
        if callable(formula) and "support" in inspect.signature(formula).parameters:
            # It is the range of a parameter that happens to be called "support".
            constraints = {**constraints, "support": support}
            support = None
        else:
            support = (support.lower, support.upper)
    ends, time = Support.checked(support), "x"
    if is_text(formula):
        formula = as_text(formula, f"The family's {role}")
        space, time = _space_of_text(role, formula, constraints, ends)
    else:
        space = Space.of(constraints)
    if not (len(space) or is_base):
        raise SpecificationError("A family needs parameters: add each with its range, such as c=gx.positive.")
    for name in ends.parameters:
        space.index(name)
    return Definition(UNNAMED, space, ends, from_stated, (stated(role, formula, space, time), space, ends))


def written_form(definition: Definition) -> tuple[str, str] | None:
    """The left and the right side of the formula that a family, or its base, was made from."""
    while isinstance(definition.arguments[0], Definition):
        definition = definition.arguments[0]
    main = definition.main
    text = main.text or formula_of(main.function.graph, ["x", *definition.space.names])
    if text is None:
        return None
    return LEFT_SIDES[main.role], text
