"""Generators typed as text, such as `1 - (1 - G^a)^b`, in which G is the CDF of a base family.

The base's formula is written into the generator's, so the result is a typed family like any other.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

from gexp_jax.errors import SpecificationError
from gexp_jax.families.definition import UNNAMED, Definition, Params, Stated
from gexp_jax.families.parametric import Parametric
from gexp_jax.families.printed_form import printed_cdf
from gexp_jax.families.stated import from_stated
from gexp_jax.families.stating import DENSITIES, define, from_tree, is_text, refuse_glued_products
from gexp_jax.families.support import Support
from gexp_jax.language.arithmetic import TRACED
from gexp_jax.language.evaluation import Evaluator
from gexp_jax.language.parser import DEEPEST, parse, symbols_in
from gexp_jax.language.syntax import Node
from gexp_jax.language.written_values import as_text
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.user_function import UserFunction, one_number
from gexp_jax.numerics.constraints import Constraint, positive
from gexp_jax.numerics.space import Space

MOST_BASES = 10
"""In one family, and the most levels that they may nest. Papers use one or two."""

# A base is copied wherever its letter stands, so nesting multiplies the size. A paper's has under 200.
_MOST_OPERATIONS = 3000


class BaseLaw(NamedTuple):
    """A definition, with the values of its parameters that are known."""

    definition: Definition
    fixed: Params


class _Request(NamedTuple):
    """What was given beside the formula. A base is a law, or the text of a CDF that may use the others."""

    support: Any
    ranges: Mapping[str, Constraint]
    bases: Mapping[str, BaseLaw | str]


def is_base(name: str, value: Any) -> bool:
    """Whether a setting of a typed family gives a base, and not the range of a parameter."""
    is_written = is_text(value) or isinstance(value, Mapping)
    return isinstance(value, Parametric) or (is_written and name[:1].isupper())


def _density_letters(role: str, request: _Request) -> dict[str, str]:
    """In a density, g stands for the density of the base G."""
    if role not in DENSITIES:
        return {}
    letters = {name.lower(): name for name in request.bases}
    return {letter: name for letter, name in letters.items() if letter not in (name, "x", *request.ranges)}


def _base_law(name: str, request: _Request, path: tuple[str, ...]) -> BaseLaw:
    """The law of one base. `path` holds the letters of the bases that are being written out around it."""
    base = request.bases[name]
    if isinstance(base, BaseLaw):
        return base
    if name in path:
        raise SpecificationError(
            f"The base {name} is defined by itself: give each base a letter of its own, such as G and H."
        )
    return _composed("cdf", base, request, (*path, name))


def _space_of(names: list[str], laws: Mapping[str, BaseLaw], ranges: Mapping[str, Constraint]) -> Space:
    """The generator's parameters, and then those of each base."""
    declared = [name for name in ranges if name in names]
    constraints = {name: ranges.get(name, positive) for name in (*declared, *sorted(names))}
    owners = dict.fromkeys(constraints, "the generator")
    for letter, law in laws.items():
        for name, constraint in law.definition.space.items():
            if name in owners:
                raise SpecificationError(
                    f"{name} is a parameter of both {owners[name]} and the base {letter}, which has "
                    f"{', '.join(law.definition.space.names)}. Give one of the two another name."
                )
            owners[name] = f"the base {letter}"
            constraints[name] = ranges.get(name, constraint)
    return Space.of(constraints)


def _support_of(laws: Mapping[str, BaseLaw], given: Any) -> Support:
    if isinstance(given, Constraint):
        return Support.checked(given.ends)
    if given is not None or not laws:
        return Support.checked(given)
    supports = {law.definition.support for law in laws.values()}
    if len(supports) > 1:
        raise SpecificationError(
            f"The bases {' and '.join(laws)} have different supports: give bases that share one."
        )
    return supports.pop()


def _check_size(tree: Node) -> None:
    if tree.size > _MOST_OPERATIONS:
        raise SpecificationError(
            f"With its bases written out, the formula has {tree.size:,} symbols and operations, and the "
            f"limit is {_MOST_OPERATIONS:,}: nest fewer generators."
        )
    if max(len(place) for place, _ in tree.walk()) >= DEEPEST:
        raise SpecificationError(
            f"With its bases written out, the formula nests over {DEEPEST} levels: nest fewer generators."
        )


def _with_code(role: str, tree: Node, space: Space, logs: Mapping[str, Callable[..., Array]]) -> Stated:
    """For bases that have no text. `logs` gives the logarithm of each letter that is left in the tree."""

    def call(x: Array, *values: Array) -> Array:
        params = dict(zip(space.names, values))
        letters = {letter: jnp.exp(log(x, params)) for letter, log in logs.items()}
        return one_number(Evaluator(TRACED, {"x": x, **params, **letters})(tree), role)

    return Stated(role, UserFunction(call, role, [0.0] * (1 + len(space))))


def _stated(
    role: str, tree: Node, space: Space, laws: Mapping[str, BaseLaw], densities: Mapping[str, str]
) -> Stated:
    """The generator with the formula of each base written in, or its code called if it has no formula."""
    texts, logs = {}, {}
    for letter, law in laws.items():
        cdf = printed_cdf(law.definition)
        if cdf is None:
            logs[letter] = law.definition.as_written().logcdf
        else:
            texts[letter] = cdf
    for letter, name in densities.items():
        logs[letter] = laws[name].definition.as_written().logpdf
    tree = tree.substituted(texts)
    _check_size(tree)
    if logs:
        return _with_code(role, tree, space, logs)
    return from_tree(role, tree, "x", space)


def _composed(role: str, text: str, request: _Request, path: tuple[str, ...] = ()) -> BaseLaw:
    """The law of a text, which is the generator's or that of the last base in `path`."""
    title = f"The family's {role}"
    if path:
        title = f"The base {path[-1]}"
    densities = _density_letters(role, request)
    for letter in (*request.bases, *densities):
        text = re.sub(rf"\b{re.escape(letter)}\(x\)", f"{letter} ", text)
    symbols = symbols_in(text)
    densities = {letter: name for letter, name in densities.items() if letter in symbols}
    letters = [name for name in request.bases if name in (*symbols, *densities.values())]
    if not letters:
        ranges = {name: value for name, value in request.ranges.items() if name in symbols}
        return BaseLaw(define(role, text, request.support, ranges, is_base=True), {})

    tree = parse(text, title, [*symbols, *request.ranges, "x"])
    laws = {letter: _base_law(letter, request, path) for letter in letters}
    support = _support_of(laws, request.support)
    of_bases = {name for law in laws.values() for name in law.definition.space.names}
    ends = [name for name in support.parameters if name not in of_bases]
    mentioned = {node.text for _, node in tree.walk() if node.op == "name"}
    names = {*symbols, *ends, *(mentioned & {*request.ranges, *of_bases})} - {"x", *letters, *densities}
    refuse_glued_products(role, names - {*request.ranges})
    space = _space_of(list(names), laws, request.ranges)
    arguments = _stated(role, tree, space, laws, densities), space, support
    fixed = {name: value for law in laws.values() for name, value in law.fixed.items()}
    return BaseLaw(Definition(UNNAMED, space, support, from_stated, arguments), fixed)


def _check_bases(role: str, text: str, request: _Request) -> None:
    if len(request.bases) > MOST_BASES:
        raise SpecificationError(f"The family has {len(request.bases)} bases, and the limit is {MOST_BASES}.")
    used = set(symbols_in(text))
    used |= {name for letter, name in _density_letters(role, request).items() if letter in used}
    for _ in request.bases:  # a base may use others, and no chain is longer than their number
        texts = [base for name, base in request.bases.items() if name in used and isinstance(base, str)]
        used = used.union(*map(symbols_in, texts))
    for name, base in request.bases.items():
        if name not in used:
            raise SpecificationError(
                f"The family's {role} does not use the base {name}: write {name} for its distribution "
                "function, with a space or a sign on each side."
            )
        if isinstance(base, BaseLaw) and base.definition.hints.selector:
            raise SpecificationError(
                f"The base {name} holds several laws: apply the generator to each of them, not to the whole."
            )


def compose(
    role: str,
    formula: Any,
    support: Any,
    ranges: Mapping[str, Constraint],
    bases: Mapping[str, BaseLaw | str],
) -> BaseLaw:
    """The family that a generator makes of its bases."""
    if not is_text(formula):
        raise SpecificationError(
            f'A generator with the base {next(iter(bases))} is typed as text, as in "1 - (1 - G^a)^b".'
        )
    text, request = as_text(formula, f"The family's {role}"), _Request(support, ranges, bases)
    _check_bases(role, text, request)
    law = _composed(role, text, request)
    if not len(law.definition.space):
        raise SpecificationError("A family needs parameters, and neither the generator nor its base has one.")
    for name in ranges:
        if name not in law.definition.space.names:
            raise SpecificationError(f"{name} has a range, but neither the {role} nor its base uses it.")
    return law
