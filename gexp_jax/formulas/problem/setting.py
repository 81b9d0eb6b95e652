"""What formulas are about: a family in the paper's own symbols, a scheme, a prior and a target."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax.numpy as jnp

from gexp_jax.data.schemes.constructors import Scheme
from gexp_jax.errors import ParameterError, SpecificationError, suggest
from gexp_jax.families.definition import UNNAMED, Definition, Function, Hints, Params, Parts
from gexp_jax.families.family import Family
from gexp_jax.families.lookup import find_family, read_range, split_bases, typed_entries
from gexp_jax.families.stated import from_stated
from gexp_jax.families.stating import from_tree
from gexp_jax.families.support import Support
from gexp_jax.formulas.problem.life_tests import TIMED, SchemeLike, data_symbols, read_scheme
from gexp_jax.language.arithmetic import CONSTANTS, TRACED
from gexp_jax.language.evaluation import Evaluator
from gexp_jax.language.parser import parse
from gexp_jax.language.syntax import Node, number, symbol
from gexp_jax.language.written_values import as_names, as_range, as_table, as_text, checked_name
from gexp_jax.model.priors.prior import Prior
from gexp_jax.model.priors.specs import PriorLike, as_prior
from gexp_jax.numerics.arguments import is_number, whole_number
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.constraints import Constraint, interval, positive
from gexp_jax.numerics.space import Space

FamilyLike = Family | str | Mapping[str, Any]

_SPELLINGS = {"lam": ("lambda", "λ"), "alpha": ("α",), "beta": ("β",), "mu": ("μ",), "sigma": ("σ",)}
_MOST_PARAMETERS = 9  # an index is one digit


@dataclass(frozen=True)
class Setting:
    """Checked settings. They are hashable, so that equal ones share their test points and true values."""

    definition: Definition
    label: str  # the family, for a report
    parameters: tuple[str, ...]  # those that are estimated, in the user's order
    known: tuple[str, ...]
    kind: str  # of scheme
    scheme: Scheme | None  # if its constants were given too
    time: str  # the letter for times
    constants: tuple[tuple[str, float, float], ...]  # each name, with its lowest and highest value
    prior: Prior | str | None
    log_prior: str | None
    target: str | None
    seed: int

    @property
    def family(self) -> Family:
        """The family, in the estimated and the known parameters together."""
        # A wrong formula is what `verify` is for, so the family is not refused as no distribution.
        return Family(replace(self.definition, settled=True), {})

    @property
    def declared_symbols(self) -> list[str]:
        return [*self.parameters, *self.known, *(name for name, _, _ in self.constants)]

    @property
    def symbols(self) -> list[str]:
        """All that a formula may use, besides other formulas."""
        return list(dict.fromkeys([*self.declared_symbols, *data_symbols(self.kind, self.time)]))


def _in_symbols(base: Definition, where: tuple[tuple[str, Node], ...]) -> Parts:
    """The base's parts, where each of its parameters is a formula in the user's symbols."""

    def translated(function: Function) -> Function:
        def call(first: Array, params: Params) -> Array:
            evaluate = Evaluator(TRACED, params)
            return function(first, {name: jnp.asarray(evaluate(node)) for name, node in where})

        return call

    functions = {
        role: translated(f) for role, f in base.parts.functions.items() if role != "coordinate_logpdf"
    }
    return base.parts._replace(functions=functions, hints=Hints(), stated=())


def _space(names: Iterable[str], natural: Mapping[str, Constraint], ranges: Mapping[str, Any]) -> Space:
    # Sorted, so that neither the paper's order nor which parameters are known costs a compilation.
    constraints = {name: natural.get(name, positive) for name in sorted(names)}
    for key, bounds in ranges.items():
        name = checked_name(key, "ranges")
        if name not in constraints:
            raise ParameterError(
                f"ranges names {name!r}, which is no parameter. {suggest(name, constraints)}"
            )
        lower, upper = as_range(bounds, f"The range of {name}")
        allowed = natural.get(name)
        if allowed is not None and not allowed.lower <= lower < upper <= allowed.upper:
            raise ParameterError(f"The range of {name}, [{lower:g}, {upper:g}], must lie within {allowed}.")
        constraints[name] = interval(lower, upper)
    return Space.of(constraints)


def _from_text(
    spec: Mapping[str, Any], names: Sequence[str], time: str, ranges: Any
) -> tuple[Definition, str]:
    role, text, settings = typed_entries(spec)
    if not names:
        raise SpecificationError(
            'A family typed as text needs its parameters listed, as in parameters = ["c", "k"].'
        )
    node = parse(as_text(text, f"The family's {role}"), f"The family's {role}", [*names, time])
    unused = [name for name in (*names, time) if name not in node.names()]
    if unused:
        raise SpecificationError(
            f"The family's {role} does not use {unused[0]}: it must use {time} and each parameter."
        )
    # Formulas are tested inside the ranges, so it does not matter which ends are closed.
    declared = {name: read_range(name, value).ends for name, value in settings["ranges"].items()}
    space, support = _space(names, {}, {**declared, **ranges}), Support.checked(settings.get("support"))
    arguments = from_tree(role, node, time, space), space, support
    label = f"{role} {node}"
    if role == "sf":
        label = f"survival {node}"
    return Definition(UNNAMED, space, support, from_stated, arguments), label


def _parameter_in_symbols(name: str, family: Family, names: Sequence[str], where: Mapping[str, Any]) -> Node:
    if name in family.fixed:
        return number(float(family.fixed[name]))
    if name in where:
        return parse(as_text(where[name], f"where.{name}"), f"where.{name}", names)
    for spelling in (name, *_SPELLINGS.get(name, ())):
        if spelling in names:
            return symbol(spelling)
    raise ParameterError(
        f"None of your symbols ({', '.join(names)}) is the parameter {name} of {family}: write "
        f'where = {{ {name} = "SYMBOL" }}, or fix = {{ {name} = NUMBER }}.'
    )


def _shown(name: str, node: Node) -> str:
    if node == symbol(name):
        return name
    return f"{name}={node}"


def _from_family(
    family: Family, names: Sequence[str], where: Mapping[str, Any], ranges: Mapping[str, Any]
) -> tuple[Definition, str]:
    for name in where:
        family.space.index(name)  # raises if there is no such parameter
    nodes = {name: _parameter_in_symbols(name, family, names, where) for name in family.full_space.names}
    unused = [name for name in names if not any(name in node.names() for node in nodes.values())]
    if unused:
        raise ParameterError(
            f"{unused[0]} is no parameter of {family}: say in `where` how it enters, or remove it."
        )
    natural = {node.text: family.full_space[name] for name, node in nodes.items() if node.op == "name"}
    base = family._current().definition
    support = base.support
    if support.parameters:  # they have other names now, and the functions still respect them
        support = Support()
    definition = base.then(
        _in_symbols, tuple(nodes.items()), space=_space(names, natural, ranges), support=support
    )
    return definition, f"{family.name}({', '.join(_shown(*item) for item in nodes.items())})"


def _default_parameters(family: Family, where: Mapping[str, Any], known: Sequence[str]) -> list[str]:
    if any(isinstance(value, str) and not re.fullmatch(r"[-+.\d\s]*", value) for value in where.values()):
        raise SpecificationError('With `where`, list your symbols in their order: parameters = ["a", "b"].')
    taken = {*where, *known}
    return [name for name in family.parameters if not taken & {name, *_SPELLINGS.get(name, ())}]


def _constant(name: str, value: Any) -> tuple[str, float, float]:
    if is_number(value):
        lower = upper = float(value)
    else:
        lower, upper = as_range(value, f"The constant {name}, unless one number,")
    if not math.isfinite(lower + upper):
        raise SpecificationError(f"The constant {name} = {value!r}: give finite numbers.")
    return checked_name(name, "constants"), lower, upper


def _checked_prior(prior: PriorLike) -> Prior | str | None:
    """Text stays text, so that settings with the same text are equal."""
    if prior is None:
        return None
    checked = as_prior(prior)
    if isinstance(prior, str):
        return prior
    return checked


def _optional_text(formula: Any, role: str) -> str | None:
    if formula is None:
        return None
    return as_text(formula, role)


def _refuse_two_meanings(setting: Setting) -> None:
    reserved = {"n", f"{setting.time}_i", f"{setting.time}_r", *(CONSTANTS.keys() - {"e"})}
    if setting.kind in TIMED:
        reserved.add("T")
    declared = setting.declared_symbols
    for name in declared:
        if declared.count(name) > 1 or name in reserved:
            raise SpecificationError(f"The symbol {name} has two meanings: rename one of them.")


def make_setting(
    family: FamilyLike,
    folder: Path | None = None,
    *,
    scheme: SchemeLike = "complete",
    parameters: Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    fix: Mapping[str, float] | None = None,
    known: Sequence[str] | None = None,
    ranges: Mapping[str, Any] | None = None,
    constants: Mapping[str, Any] | None = None,
    time: str = "x",
    prior: PriorLike = None,
    log_prior: Any = None,
    target: Any = None,
    seed: int = 0,
) -> Setting:
    """Checks the settings of a formula file, or of a call."""
    time, known = checked_name(time, "time"), as_names(known, "known")
    where, fix, ranges = as_table(where, "where"), as_table(fix, "fix"), as_table(ranges, "ranges")
    listed = [name for name in as_names(parameters, "parameters") if name not in known]
    if isinstance(family, Mapping) and split_bases(family)[1]:
        family = find_family(family, folder)
    if isinstance(family, Mapping):
        if where or fix:
            raise SpecificationError("A family typed as text takes no `where` or `fix`: write them into it.")
        definition, label = _from_text(family, [*listed, *known], time, ranges)
    else:
        if not isinstance(family, Family | str):
            raise SpecificationError(f"Formulas need a Family, such as gx.GE, not {type(family).__name__}.")
        found = find_family(family, folder).fix(**fix)
        if parameters is None:
            listed = _default_parameters(found, where, known)
        definition, label = _from_family(found, [*listed, *known], where, ranges)
    if not 0 < len(listed) <= _MOST_PARAMETERS:
        raise SpecificationError(
            f"{len(listed)} parameters are estimated: give from 1 to {_MOST_PARAMETERS}."
        )
    if prior is not None and log_prior is not None:
        raise SpecificationError("Give a named `prior` or a typed `log_prior`, not both.")
    kind, whole_scheme = read_scheme(scheme)
    setting = Setting(
        definition=definition,
        label=label,
        parameters=tuple(listed),
        known=tuple(known),
        kind=kind,
        scheme=whole_scheme,
        time=time,
        constants=tuple(_constant(*item) for item in as_table(constants, "constants").items()),
        prior=_checked_prior(prior),
        log_prior=_optional_text(log_prior, "log_prior"),
        target=_optional_text(target, "target"),
        seed=whole_number(seed, "seed", 0),
    )
    _refuse_two_meanings(setting)
    return setting
