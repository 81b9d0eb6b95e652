"""A family's distribution function and density as displayed equations that fit the page."""

import collections
import itertools
from collections.abc import Iterator

from gexp_jax.errors import SpecificationError
from gexp_jax.families.definition import Definition
from gexp_jax.families.family import Family
from gexp_jax.families.printed_form import printed_cdf, printed_density
from gexp_jax.language.arithmetic import FUNCTIONS
from gexp_jax.language.parser import parse
from gexp_jax.language.syntax import Node, joined
from gexp_jax.language.typesetting import MEANINGS, latex_factor, latex_formula, latex_symbol, printed_width
from gexp_jax.numerics.constraints import Constraint

Equations = dict[str, Node]
"""By left-hand side, in LaTeX."""

CDF, DENSITY = "F(x)", "f(x)"

_ROOM = 62  # in letters, beside the left-hand side
_WORTH_NAMING = 5  # symbols and operations


def _of_code(family: Family) -> Equations:
    """A short JAX function can be read as a formula. That of a generator is only its base's."""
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
    """The CDF, or else what the family was made from. It is empty for code that is no short formula."""
    cdf, density = printed_cdf(family.definition), printed_density(family.definition)
    found = {left: tree for left, tree in ((CDF, cdf), (DENSITY, density)) if tree} or _of_code(family)
    if with_density and CDF in found and DENSITY not in found:
        from gexp_jax.formulas.symbolic.density_formula import density_formula  # SymPy is slow to import

        density = density_formula(found[CDF], list(family.full_space.names))
        found |= {DENSITY: density} if density else {}
    return found if with_density else dict(itertools.islice(found.items(), 1))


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
    return all(printed_width(row) <= _ROOM + 2 for row in _rows(tree))


def _part_to_name(equations: Equations) -> Node | None:
    """Of the parts of what is too wide, the one that saves the most."""
    wide = [tree for tree in equations.values() if not _fits(tree)]
    counts = collections.Counter(part for tree in wide for place, part in tree.walk() if place)
    candidates = [part for part in counts if part.size >= _WORTH_NAMING]
    short = [part for part in candidates if printed_width(part) <= _ROOM] or candidates
    return max(short, key=lambda part: counts[part] ** 2 * part.size, default=None)


def _fitted(equations: Equations, taken: set[str]) -> Equations:
    names = (f"{letter}{index or ''}" for index in itertools.count() for letter in "uvwz")
    for name in (name for name in names if name not in taken):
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


def displayed(equations: Equations) -> str:
    """An `align*` environment, in which long parts get names. A sentence on any special functions follows."""
    used = set().union(*(tree.names() for tree in equations.values()))
    rows = [" \\\\\n".join(_lines(left, tree)) for left, tree in _fitted(equations, used).items()]
    parts = ["\\begin{align*}\n" + ", \\\\\n".join(rows[: len(equations)])]
    if len(rows) > len(equations):
        parts.append("\\intertext{where}\n" + ", \\\\\n".join(rows[len(equations) :]))
    called = {
        FUNCTIONS.get(node.text)
        for tree in equations.values()
        for _, node in tree.walk()
        if node.op == "call"
    }
    meanings = [text for name, text in MEANINGS.items() if name in called]
    explanation = f"\nHere {', and '.join(meanings)}." if meanings else ""
    return ",\n".join(parts) + ".\n\\end{align*}" + explanation


def _end(end: float | str) -> str:
    return latex_symbol(end) if isinstance(end, str) else latex_formula(Node("number", text=f"{end:.12g}"))


def _within(letter: str, lower: float | str, upper: float | str, closed: tuple[bool, bool]) -> str:
    signs = [r"\le" if is_closed else "<" for is_closed in closed]
    has_lower, has_upper = lower != -float("inf"), upper != float("inf")
    if has_lower and has_upper:
        return f"${_end(lower)} {signs[0]} {letter} {signs[1]} {_end(upper)}$"
    if has_lower:
        sign = r"\ge" if closed[0] else ">"
        return f"${letter} {sign} {_end(lower)}$"
    return f"${letter} {signs[1]} {_end(upper)}$" if has_upper else f"${letter}$ real"


def _range(name: str, constraint: Constraint) -> str:
    return _within(latex_symbol(name), *constraint.ends, (constraint.closed_lower, constraint.closed_upper))


def domain_of(family: Family) -> str:
    """The support and the parameters' ranges, as in "for $x > 0$, with $a > 0$"."""
    ranges = [_range(name, constraint) for name, constraint in family.space.items()]
    ranges += [f"${latex_symbol(name)} = {_end(float(value))}$" for name, value in family.fixed.items()]
    return f"for {_within('x', *family.definition.support, (False, False))}, with {', '.join(ranges)}"
