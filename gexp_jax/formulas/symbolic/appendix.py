"""The log-likelihood of a scheme and its derivatives, as lines with named parts."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import sympy

from gexp_jax.families.support import Support
from gexp_jax.formulas.problem.life_tests import TIMED
from gexp_jax.formulas.problem.quantities import orders_name, positions_name
from gexp_jax.formulas.problem.setting import Setting
from gexp_jax.formulas.symbolic.atoms import Atoms, Expr, sympy_symbol
from gexp_jax.formulas.symbolic.calculus import Calculus, Index
from gexp_jax.formulas.symbolic.tracing import trace

Sum = sympy.Function("sum")

_PROBES = 32  # points at which the signs of expressions are tested
# The letters for each kind of atom, in the order in which they are used.
_LETTERS = {
    "exp": "EAB",
    "power": "yGHY",
    "log": "zZ",
    "score": "zZ",
    "level": "hg",
    "sum": "uvDUVW",
    "cell": "PQ",
}
_ROLES = {"logpdf": "log density", "logsf": "log survival function", "logcdf": "log CDF"}


@dataclass(frozen=True)
class Line:
    """`name` is the sum of `terms`. It is the derivative by `index` of `stem`, at the time `place`."""

    name: str
    stem: str
    place: str
    index: Index
    terms: list[Expr]


class _Part(NamedTuple):
    """`term`, times `weight`, summed over the rows if there is a `count` of them."""

    term: Expr
    weight: Expr
    count: Expr = None


def _times(setting: Setting) -> dict[Expr, str]:
    """The symbols of the times at which the law is evaluated, each with its subscript."""
    names = {f"{setting.time}_i": "i", f"{setting.time}_r": "r"}
    if setting.kind == "grouped":
        names = {"lower_j": "low", "upper_j": "up", "edge_k": "k"}
    if setting.kind in TIMED:
        names["T"] = "T"
    return {sympy.Symbol(name, positive=True): place for name, place in names.items()}


def _parts(setting: Setting, at: Callable[[str, str], Expr], atoms: Atoms) -> list[_Part]:
    """The parts of the log-likelihood. `at(role, place)` is a log function of the law at one of its times."""
    n, r, removed, count, beyond = sympy.symbols("n r R_i n_j n_open")
    if setting.kind == "grouped":
        cell = atoms.named("cell", atoms.exp(at("logcdf", "up")) - atoms.exp(at("logcdf", "low")))
        return [_Part(sympy.log(cell), count, n - beyond), _Part(at("logsf", "k"), beyond)]
    if setting.kind == "complete":
        return [_Part(at("logpdf", "i"), sympy.S.One, n)]
    failures = _Part(at("logpdf", "i"), sympy.S.One, r)
    if setting.kind == "type2":
        return [failures, _Part(at("logsf", "r"), n - r)]
    if setting.kind == "progressive":
        return [failures, _Part(at("logsf", "i"), removed, n - r)]
    if setting.kind != "plan":
        return [failures, _Part(at("logsf", "T"), n - r)]
    left, group = sympy.Symbol("R_T"), sympy.S.One
    if getattr(setting.scheme, "group", 1) > 1:
        group = sympy.Symbol("group")
    withdrawn = _Part(at("logsf", "i"), group * (removed + 1) - 1, group * (n - left) - r)
    return [failures, withdrawn, _Part(at("logsf", "T"), group * left)]


def product(*factors: Expr) -> Expr:
    """A product in which no sign or number is multiplied into a bracket, as SymPy would do."""
    flat = [part for factor in factors for part in sympy.Mul.make_args(factor)]
    number = sympy.Mul(*(part for part in flat if part.is_Number))
    rest = sympy.Mul(*(part for part in flat if not part.is_Number))
    if rest.is_Add and number != 1:
        return sympy.Mul(number, rest, evaluate=False)
    return number * rest


def _terms(part: _Part, index: Index, calculus: Calculus, times: set[Expr]) -> Iterator[Expr]:
    for coefficient, varying in calculus.pieces(part.term, index, times):
        for factor in sympy.Mul.make_args(coefficient):  # alpha - 1, and not 1 - alpha
            if factor.is_Add and all(t.is_Number or t.could_extract_minus_sign() for t in factor.args):
                coefficient = product(-(coefficient / factor), -factor)
        if part.count is None:
            yield product(coefficient, part.weight, varying)
        elif varying == 1:
            yield product(coefficient, part.count)
        else:
            yield product(coefficient, Sum(part.weight * varying))


def _is_plain(symbol: Expr, calculus: Calculus, times: set[Expr]) -> bool:
    """Whether a part is as simple as 1 - p, and so needs no name."""
    definition = calculus.definition(symbol)
    bare = all(calculus.definition(inner) is None for inner in definition.free_symbols)
    return (
        bare
        and definition.is_Add
        and sympy.count_ops(definition) == 1
        and not definition.free_symbols & times
    )


def _parts_used(lines: list[Line], calculus: Calculus) -> set[Expr]:
    """The symbols in the lines, and in the definitions of those symbols."""
    used = set().union(*(term.free_symbols for line in lines for term in line.terms))
    for symbol in reversed([*calculus.atoms.table, *calculus.named]):
        if symbol in used:
            used |= calculus.definition(symbol).free_symbols
    return used


class _Lettering:
    """Gives each atom a letter. Atoms that differ only in their time share one."""

    def __init__(self, atoms: Atoms, times: dict[Expr, str], setting: Setting) -> None:
        self._atoms = atoms
        self._taken = {name.partition("_")[0] for name in setting.symbols}
        self._by_form: dict[Expr, str] = {}
        self._stand_ins = dict.fromkeys(times, sympy.Symbol("_time", positive=True))

    def add(self, symbol: Expr) -> None:
        atom = self._atoms.table[symbol]
        form = symbol
        if atom.kind != "cell":
            form = atom.definition.xreplace(self._stand_ins)
        if form not in self._by_form:
            self._by_form[form] = self._free_letter(atom.kind)
            self._taken.add(self._by_form[form])
        self._stand_ins[symbol] = sympy.Symbol(self._by_form[form])

    def letter(self, symbol: Expr) -> str:
        return self._stand_ins[symbol].name

    def _free_letter(self, kind: str) -> str:
        numbered = (f"{letter}{number}" for number in itertools.count(1) for letter in _LETTERS[kind])
        return next(name for name in itertools.chain(_LETTERS[kind], numbered) if name not in self._taken)


def _place_of(atom: Expr, calculus: Calculus, times: dict[Expr, str]) -> str:
    """The subscript of the time that an atom depends on. One with both edges of a cell has j."""
    places = [times[leaf] for leaf in calculus.leaves(atom) if leaf in times]
    if len(places) > 1:
        return "j"
    return "".join(places)


def _named(lines: list[Line], calculus: Calculus, times: dict[Expr, str], setting: Setting) -> list[Line]:
    """The lines, after those of the parts that they use, and with readable names for those parts."""
    used = _parts_used(lines, calculus)
    # An atom needs a letter even if only its derivatives are used.
    needs_name = used | {calculus.origin(symbol)[0] for symbol in used}
    lettering = _Lettering(calculus.atoms, times, setting)
    new: dict[Expr, Expr] = {}
    helpers = []
    for symbol in [*calculus.atoms.table, *calculus.named]:
        if symbol not in needs_name:
            continue
        definition = calculus.definition(symbol)
        if _is_plain(symbol, calculus, set(times)):
            new[symbol] = definition
            continue
        atom, index = calculus.origin(symbol)
        if not index:
            lettering.add(atom)
        letter, place = lettering.letter(atom), _place_of(atom, calculus, times)
        name = "_".join(filter(None, [letter, place, *(setting.parameters[j] for j in index)]))
        new[symbol] = sympy.Symbol(name, real=True)
        if symbol in used:
            helpers.append(Line(name, letter, place, index, [definition]))

    def renamed(term: Expr) -> Expr:
        return product(*(factor.xreplace(new) for factor in sympy.Mul.make_args(term)))

    return [replace(line, terms=list(map(renamed, line.terms))) for line in helpers + lines]


def _name_of_derivative(index: Index, parameters: tuple[str, ...]) -> str:
    if not index:
        return "loglik"
    if len(index) == 1:
        return f"score_{parameters[index[0]]}"
    if len(index) == 2:
        return positions_name("info", index)
    return orders_name(index, len(parameters))


def _line(index: Index, terms: list[Expr], setting: Setting) -> Line:
    """The line of one derivative of the log-likelihood. A second derivative is shown as information."""
    if len(index) == 2:
        terms = [product(sympy.S.NegativeOne, term) for term in terms]
    if not terms:
        terms = [sympy.S.Zero]
    return Line(_name_of_derivative(index, setting.parameters), "", "", index, terms)


def appendix(setting: Setting, order: int = 3) -> list[Line]:
    """The named parts, then the log-likelihood, the scores, the information and the third derivatives."""
    space, times, random = setting.definition.space, _times(setting), np.random.default_rng(0)
    symbols = {name: sympy_symbol(name, positive=constraint.lower >= 0) for name, constraint in space.items()}
    params = space.constrain(list(random.uniform(-1, 1, (len(space), _PROBES))))
    probes = {name: np.asarray(values) for name, values in params.items()}
    ordered = np.sort(np.exp(random.uniform(-2, 1, (len(times), _PROBES))), axis=0)
    atoms = Atoms(probes | {time.name: values for time, values in zip(times, ordered)})

    # The masks outside a support would make every formula piecewise.
    written = replace(setting.definition.as_written(), support=Support(), key=None)

    def at(role: str, place: str) -> Expr:
        def function(x: Any, *values: Any) -> Any:
            return getattr(written, role)(x, dict(zip(symbols, values)))

        time = next(time for time in times if times[time] == place)
        return trace(function, [time, *symbols.values()], atoms, f"{_ROLES[role]} of {setting.label}")

    parts = _parts(setting, at, atoms)
    calculus = Calculus(atoms, [symbols[name] for name in setting.parameters])
    lines = []
    for degree in range(order + 1):
        for index in itertools.combinations_with_replacement(range(len(setting.parameters)), degree):
            terms = [term for part in parts for term in _terms(part, index, calculus, set(times))]
            lines.append(_line(index, terms, setting))
    return _named(lines, calculus, times, setting)
