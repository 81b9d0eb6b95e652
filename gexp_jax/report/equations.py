"""A family's distribution function and density as displayed equations that fit the page."""

import collections
import itertools
import math
from collections.abc import Iterator

from gexp_jax.errors import SpecificationError
from gexp_jax.families.definition import Definition
from gexp_jax.families.family import Family
from gexp_jax.families.printed_form import printed_cdf, printed_density
from gexp_jax.language.arithmetic import FUNCTIONS
from gexp_jax.language.parser import parse
from gexp_jax.language.syntax import Node, joined
from gexp_jax.language.typesetting import MEANINGS, latex_factor, latex_formula, latex_symbol, printed_width
from gexp_jax.numerics.arrays import Real
from gexp_jax.numerics.constraints import Constraint

Equations = dict[str, Node]
"""Each right-hand side, under the LaTeX of its left-hand side."""

CDF, DENSITY = "F(x)", "f(x)"

_ROOM = 62  # in letters, beside the left-hand side
_OVERHANG = 2  # letters by which a row that cannot be cut may exceed that
_WORTH_NAMING = 5  # symbols and operations


def _of_code(family: Family) -> Equations:
    """The formula of a short JAX function. A family made by a generator has none: its text is its base's."""
    definition = family.definition
    left, _, text = (family.formula or "").partition(" = ")
    if isinstance(definition.arguments[0], Definition) or not text:
        return {}
    try:
        tree = parse(text, "The family's formula", ["x", *definition.space.names])
    except SpecificationError:
        return {}
    return {left.replace("log ", r"\ln "): tree}


def equations_of(family: Family, *, with_density: bool) -> Equations:
    """The CDF, or else the function that the family was made from. Long code gives no equation."""
    printed = {CDF: printed_cdf(family.definition), DENSITY: printed_density(family.definition)}
    equations = {left: tree for left, tree in printed.items() if tree is not None}
    if not equations:
        equations = _of_code(family)
    if not with_density:
        return dict(itertools.islice(equations.items(), 1))
    if CDF in equations and DENSITY not in equations:
        from gexp_jax.formulas.symbolic.density_formula import density_formula  # SymPy is slow to import

        density = density_formula(equations[CDF], list(family.full_space.names))
        if density is not None:
            equations[DENSITY] = density
    return equations


def _rows(tree: Node) -> list[Node]:
    """A sum, or a product with no divisor, cut into pieces that each fit a line if they can."""
    if tree.op not in ("add", "mul") or "/" in tree.text:
        return [tree]
    rows: list[list[tuple[str, Node]]] = [[]]
    for part in tree.parts(tree.op):
        if rows[-1] and printed_width(joined(tree.op, [*rows[-1], part])) > _ROOM:
            rows.append([])
        rows[-1].append(part)
    return [Node(tree.op, tuple(term for _, term in row), "".join(sign for sign, _ in row)) for row in rows]


def _fits(tree: Node) -> bool:
    return all(printed_width(row) <= _ROOM + _OVERHANG for row in _rows(tree))


def _part_to_name(equations: Equations) -> Node | None:
    """The part of a too wide equation that saves the most room if it gets a name. None if all fit."""
    wide = [tree for tree in equations.values() if not _fits(tree)]
    counts = collections.Counter(part for tree in wide for place, part in tree.walk() if place)
    candidates = [part for part in counts if part.size >= _WORTH_NAMING]
    short = [part for part in candidates if printed_width(part) <= _ROOM]
    if short:
        candidates = short
    return max(candidates, key=lambda part: counts[part] ** 2 * part.size, default=None)


def _spare_names() -> Iterator[str]:
    yield from "uvwz"
    for index in itertools.count(1):
        yield from (f"{letter}{index}" for letter in "uvwz")


def _with_parts_named(equations: Equations) -> Equations:
    """Equations that fit the page. Those that define the new names come last."""
    taken = {name for tree in equations.values() for name in tree.names()}
    for name in _spare_names():
        if name in taken:
            continue
        part = _part_to_name(equations)
        if part is None:
            break
        equations = {left: tree.with_part_named(part, name) for left, tree in equations.items()}
        equations[latex_symbol(name)] = part
    return equations


def _lines(left: str, tree: Node) -> Iterator[str]:
    first, *others = _rows(tree)
    yield f"{left} &= {latex_formula(first)}"
    for row in others:
        if tree.op == "mul":
            yield f"&\\quad \\times {latex_formula(row)}"
        else:
            yield "&\\quad " + " ".join(f"{sign} {latex_factor(term)}" for sign, term in row.parts("add"))


def _special_functions(equations: Equations) -> list[str]:
    """A phrase for each function in the equations that a reader may not know."""
    nodes = [node for tree in equations.values() for _, node in tree.walk()]
    called = {FUNCTIONS.get(node.text) for node in nodes if node.op == "call"}
    return [meaning for name, meaning in MEANINGS.items() if name in called]


def displayed(equations: Equations) -> str:
    """An `align*` environment, in which long parts get names. A sentence on any special functions follows."""
    rows = [" \\\\\n".join(_lines(left, tree)) for left, tree in _with_parts_named(equations).items()]
    main, named_parts = rows[: len(equations)], rows[len(equations) :]
    text = "\\begin{align*}\n" + ", \\\\\n".join(main)
    if named_parts:
        text += ",\n\\intertext{where}\n" + ", \\\\\n".join(named_parts)
    text += ".\n\\end{align*}"
    meanings = _special_functions(equations)
    if meanings:
        text += f"\nHere {', and '.join(meanings)}."
    return text


def _end(end: Real | str) -> str:
    """The end of a range: a number, or the name of a parameter."""
    if isinstance(end, str):
        return latex_symbol(end)
    return latex_formula(Node("number", text=f"{end:.12g}"))


def _less(or_equal: bool) -> str:
    return r"\le" if or_equal else "<"


def _within(
    letter: str,
    lower: Real | str,
    upper: Real | str,
    closed_lower: bool = False,
    closed_upper: bool = False,
) -> str:
    """Such as "$0 < p \\le 1$"."""
    if lower == -math.inf and upper == math.inf:
        return f"${letter}$ real"
    if upper == math.inf:
        greater = r"\ge" if closed_lower else ">"
        return f"${letter} {greater} {_end(lower)}$"
    below_upper = f"{letter} {_less(closed_upper)} {_end(upper)}"
    if lower == -math.inf:
        return f"${below_upper}$"
    return f"${_end(lower)} {_less(closed_lower)} {below_upper}$"


def _range(name: str, constraint: Constraint) -> str:
    return _within(latex_symbol(name), *constraint.ends, constraint.closed_lower, constraint.closed_upper)


def domain_of(family: Family) -> str:
    """The support and the parameters' ranges, as in "for $x > 0$, with $a > 0$"."""
    ranges = [_range(name, constraint) for name, constraint in family.space.items()]
    ranges += [f"${latex_symbol(name)} = {_end(float(value))}$" for name, value in family.fixed.items()]
    return f"for {_within('x', *family.definition.support)}, with {', '.join(ranges)}"
