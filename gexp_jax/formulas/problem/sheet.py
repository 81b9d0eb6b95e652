"""A user's formulas: parsed, each with what it should equal, in the order in which they use each other."""

import graphlib
import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from gexp_jax.errors import SpecificationError, suggest
from gexp_jax.formulas.problem.quantities import OF_FAMILY, parse_claim, quantities
from gexp_jax.formulas.problem.setting import Setting
from gexp_jax.formulas.problem.whole_arrays import AXES, entries_of
from gexp_jax.language.arithmetic import ARITY, REDUCTIONS
from gexp_jax.language.parser import parse
from gexp_jax.language.syntax import Node
from gexp_jax.language.written_values import as_names, as_table, as_text, checked_name, is_sympy

MOST_FORMULAS = 2000
_MOST_STEPS, _DEEPEST_STEP = 100_000, 200
_OPTIONS = {"at": ("everywhere", "mle"), "up_to": ("constant", "factor")}
# The symbols up to which a SymPy Sum may run, under each kind of scheme.
_SUM_LIMITS = {"complete": ("n", "r"), "type2": ("r",), "progressive": ("m", "r"), "grouped": ("k",)}
_SUM_LIMITS_IF_TIMED = ("m", "r", "d")


@dataclass(frozen=True)
class Formula:
    """A tree or a Python function. Without a `claim` it is a helper, judged only through its users."""

    name: str
    body: Node | Callable[..., Any]
    arguments: tuple[str, ...]  # of a formula that is defined as f(a, b)
    uses: tuple[str, ...]
    claim: Node | None  # what it should equal
    at_mle: bool  # whether it need hold only at the MLE
    up_to: str | None  # "constant" or "factor", if one that is free of the parameters does not count


class Sheet:
    """Formulas by name, as the user ordered them.

    For each formula, `direct` lists those that it uses itself, and `below` all that it depends on.
    """

    def __init__(self, formulas: Mapping[str, Formula]) -> None:
        self.formulas = formulas
        self.direct = {name: [use for use in f.uses if use in formulas] for name, f in formulas.items()}
        self.order = list(graphlib.TopologicalSorter(self.direct).static_order())
        self.below: dict[str, set[str]] = {}
        for name in self.order:
            self.below[name] = set(self.direct[name]).union(*(self.below[use] for use in self.direct[name]))
        self.checked = [name for name, formula in formulas.items() if formula.claim]

    def __getitem__(self, name: str) -> Formula:
        return self.formulas[name]

    def helpers(self, name: str) -> list[str]:
        """Those that a formula reaches without passing through a checked formula."""
        found = [name]
        for user in found:
            found += [use for use in self.direct[user] if not self[use].claim and use not in found]
        return found[1:]

    def with_body(self, name: str, body: Node) -> "Sheet":
        uses = tuple(sorted(body.names() - set(self[name].arguments)))
        return Sheet({**self.formulas, name: replace(self[name], body=body, uses=uses)})


class _Entry(NamedTuple):
    """A formula as it was given. `table` holds its text under "formula", and its options."""

    name: str
    arguments: tuple[str, ...]
    table: dict[str, Any]


def _table_of(key: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        return {"formula": given}
    table = {name.lower(): value for name, value in as_table(given, key).items()}
    valid = ["formula", "equals", *_OPTIONS]
    for name in table:
        if name not in valid:
            raise SpecificationError(f"The formula {key} has no option {name!r}. {suggest(name, valid)}")
    if "formula" not in table:
        raise SpecificationError(f'The formula {key} has no text: add formula = "...".')
    return table


def _head(key: str) -> tuple[str, tuple[str, ...]]:
    """The name and the arguments in a key such as "l_30" or "M(a, b)"."""
    name, arguments = key, ""
    match = re.fullmatch(r"([^()]*)\((.*)\)", key)
    if match:
        name, arguments = match.groups()
    return checked_name(name, "the names of the formulas"), tuple(as_names(arguments, key))


def _entries(formulas: Mapping[str, Any], setting: Setting) -> Iterator[_Entry]:
    """Each formula; a vector or a matrix entry by entry."""
    for key, given in formulas.items():
        table = _table_of(key, given)
        if key in AXES and "equals" not in table and not isinstance(table["formula"], str):
            for name, formula in entries_of(table["formula"], key, len(setting.parameters)):
                yield _Entry(name, (), {**table, "formula": formula})
        else:
            yield _Entry(*_head(key), table)


def option(value: Any, key: str) -> str | None:
    """A checked value of `at` or `up_to`."""
    if value is None:
        return None
    text = str(value).strip().lower()
    if text not in _OPTIONS[key]:
        raise SpecificationError(f"{key} = {value!r} is unknown. {suggest(value, _OPTIONS[key])}")
    return text


def _python_uses(function: Callable[..., Any], role: str, symbols: list[str]) -> tuple[str, ...]:
    declared = inspect.signature(function).parameters.values()
    named = [a for a in declared if a.kind not in (a.VAR_KEYWORD, a.VAR_POSITIONAL)]
    for argument in named:
        if argument.name not in symbols and argument.default is argument.empty:
            raise SpecificationError(
                f"{role} takes the unknown symbol {argument.name!r}. {suggest(argument.name, symbols)}"
            )
    return tuple(argument.name for argument in named if argument.name in symbols)


def _refuse_names_in_use(entries: list[_Entry], setting: Setting) -> None:
    taken = {*setting.declared_symbols, "n", setting.time, f"{setting.time}_i", *REDUCTIONS}
    for name, arguments, _ in entries:
        if name in taken or (arguments and name in ARITY):
            raise SpecificationError(f"The name {name} is already in use: give the formula another.")
        taken.add(name)


def _standard_meaning(entry: _Entry, setting: Setting) -> str:
    """What a formula should equal by its name alone; empty for a helper."""
    if entry.name in OF_FAMILY and entry.arguments:
        return f"{entry.name}({', '.join(entry.arguments)})"
    if entry.name in OF_FAMILY or entry.name in quantities(setting):
        return entry.name
    return ""


def _parsed(
    entry: _Entry, setting: Setting, symbols: list[str], functions: Mapping[str, int], at: str | None
) -> Formula:
    name, arguments, table = entry
    role, body = f"The formula {name}", table["formula"]
    sum_limits = _SUM_LIMITS.get(setting.kind, _SUM_LIMITS_IF_TIMED)
    if callable(body) and not is_sympy(body) and not arguments:
        uses = _python_uses(body, role, [symbol for symbol in symbols if symbol != name])
    else:
        body = parse(as_text(body, role, sum_limits), role, dict.fromkeys([*arguments, *symbols]), functions)
        uses = tuple(sorted(body.names() - set(arguments)))

    equals = table.get("equals", _standard_meaning(entry, setting))
    equals = as_text(equals, f"What {name} equals", sum_limits).strip()
    claim, up_to = None, None
    if equals:
        claim = parse_claim(equals, f"What {name} equals", setting)
        free = [argument for argument in arguments if argument not in setting.symbols]
        if free:
            raise SpecificationError(
                f"{role} is checked, so {free[0]} needs values: list it under constants."
            )
        if "lindley" in claim.names():
            at = "mle"
    if equals in ("loglik", "log_prior"):
        up_to = "constant"
    at = option(table.get("at", at), "at")
    up_to = option(table.get("up_to", up_to), "up_to")
    return Formula(name, body, arguments, uses, claim, at == "mle" and not up_to, up_to)


def make_sheet(formulas: Any, setting: Setting, at: str | None = None) -> Sheet:
    """Parses and checks the formulas. `at` is the default for each."""
    if not isinstance(formulas, Mapping) or not 0 < len(formulas) <= MOST_FORMULAS:
        raise SpecificationError(
            f"Give from 1 to {MOST_FORMULAS} formulas by name: in a file, under [formulas], "
            'as in l_30 = "2*n/alpha^3".'
        )
    entries = list(_entries(as_table(formulas, "formulas"), setting))
    _refuse_names_in_use(entries, setting)
    functions = dict.fromkeys(REDUCTIONS, 1)
    functions |= {entry.name: len(entry.arguments) for entry in entries if entry.arguments}
    names = dict.fromkeys([*setting.symbols, *(entry.name for entry in entries)])
    symbols = [name for name in names if name not in functions]
    parsed = {entry.name: _parsed(entry, setting, symbols, functions, at) for entry in entries}
    try:
        sheet = Sheet(parsed)
    except graphlib.CycleError as error:
        raise SpecificationError(
            f"A formula cannot use itself, as here: {' uses '.join(error.args[1][::-1])}."
        ) from None
    if not sheet.checked:
        last = sheet.order[-1]
        raise SpecificationError(f"No formula can be checked. Take {last}: {why_unchecked(last, setting)}")
    _check_size(sheet)
    return sheet


def why_unchecked(name: str, setting: Setting) -> str:
    """What to do about a formula that is neither checked nor used."""
    guess = suggest(name, [*OF_FAMILY, *quantities(setting)]).partition("Valid")[0]
    if re.fullmatch(r"[pw]_\d+", name):
        guess = "The names p_1, p_2, ... need a prior, and w_1, w_2, ... a target. "
    return (
        f"It has no standard name, and no checked formula uses it. {guess}Say what it should equal, as in "
        f'{name} = {{ formula = "...", equals = "-l_20" }}, or remove it.'
    )


def _of_called(node: Node, sizes: Mapping[str, int]) -> int:
    """The size of the user's function that a node calls; 0 if it calls none."""
    if node.op == "call":
        return sizes.get(node.text, 0)
    return 0


def _check_size(sheet: Sheet) -> None:
    """Functions that call each other can double the work with every line."""
    steps: dict[str, int] = {}
    depths: dict[str, int] = {}
    for name in sheet.order:
        body = sheet[name].body
        if not isinstance(body, Node):
            continue
        work = sum(1 + _of_called(node, steps) for _, node in body.walk())
        depth = max(len(path) + 2 + _of_called(node, depths) for path, node in body.walk())
        if work > _MOST_STEPS or depth > _DEEPEST_STEP:
            raise SpecificationError(
                f"With its functions written out, the formula {name} passes the limit of {_MOST_STEPS:,} "
                f"steps or {_DEEPEST_STEP} levels: name its parts without arguments, to compute each once."
            )
        if sheet[name].arguments:
            steps[name], depths[name] = work, depth
