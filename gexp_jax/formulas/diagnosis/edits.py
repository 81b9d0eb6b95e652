"""The single slips that people make, each as the edit that undoes it."""

import string
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gexp_jax.language.syntax import OPPOSITE, Node, Path, joined, negated, number

_FACTORS = [Fraction(text) for text in ("2", "3", "4", "6", "1/2", "1/3", "1/4", "1/6", "2/3", "3/2")]
_NUMBERS = [*map(Fraction, (*range(1, 13), 24, "1/2", -1, -2, -3))]
_POWERS = [Fraction(text) for text in ("2", "3", "-1", "1/2")]


class Edit(NamedTuple):
    """An `action` on a node, with its `operand`. It turns the value v into scale * v^power + offset."""

    action: str
    operand: Node | None = None
    scale: float | np.ndarray = 1.0
    offset: float | np.ndarray = 0.0
    power: float = 1.0


ACTIONS = ("sign", "number", "drop", "symbol", "scale", "power", "*", "/", "+", "-")
"""From the likeliest explanation to the most far-fetched."""


def place_of(body: Node, path: Path) -> str:
    """What a node is to its parent: a `term`, a `factor`, a `base`, an `exponent`, or a `whole`."""
    if not path:
        return "whole"
    parent = body.at(path[:-1]).op
    if parent == "pow":
        return ("base", "exponent")[path[-1]]
    return {"add": "term", "mul": "factor"}.get(parent, "whole")


def small_edits(place: str, is_number: bool) -> list[Edit]:
    """The edits that need nothing but numbers."""
    edits = []
    if is_number:
        edits += [Edit("number", number(value), scale=0, offset=float(value)) for value in _NUMBERS]
    if place == "term":
        edits.append(Edit("drop", scale=0, offset=0))
    if place in ("factor", "exponent"):
        edits.append(Edit("drop", scale=0, offset=1))
    if place != "factor":  # the sign and the scale of a factor are those of its product
        edits.append(Edit("sign", scale=-1))
    if is_number:
        return edits
    if place != "factor":
        edits += [Edit("scale", number(value), scale=float(value)) for value in _FACTORS]
    if place != "base":
        edits += [Edit("power", number(value), power=float(value)) for value in _POWERS]
    if place != "term":
        edits += [Edit("+", number(1), offset=1), Edit("-", number(1), offset=-1)]
    return edits


def large_edits(place: str, is_name: bool, pool: Sequence[tuple[Node, np.ndarray]]) -> list[Edit]:
    """The edits that bring in an expression from elsewhere on the sheet."""
    edits = [Edit("symbol", node, 0, value) for node, value in pool if is_name and node.op == "name"]
    if place != "factor":
        edits += [Edit("*", node, value) for node, value in pool]
        edits += [Edit("/", node, 1 / value) for node, value in pool]
    if place != "term":
        edits += [Edit("+", node, offset=value) for node, value in pool]
        edits += [Edit("-", node, offset=-value) for node, value in pool]
    return edits


def _without(parent: Node, position: int) -> Node:
    if parent.op == "pow":
        return parent.args[0]
    return joined(
        parent.op, [part for index, part in enumerate(parent.parts(parent.op)) if index != position]
    )


def _kind_of_change(place: str, node: Node) -> str:
    """The kind of slip, if a node must be dropped or become another number."""
    if place == "exponent":
        return "exponent"
    if node.op == "number":
        return "coefficient"
    return f"extra_{place}"


def applied(body: Node, path: Path, edit: Edit) -> tuple[str, Path, Node]:
    """The kind of slip that an edit undoes, the part of the formula that changes, and what it becomes."""
    node, place, action, operand = body.at(path), place_of(body, path), edit.action, edit.operand
    parent = body.at(path[:-1])
    if action == "sign" and place == "term":
        terms = parent.parts("add")
        terms[path[-1]] = (OPPOSITE[parent.text[path[-1]]], node)
        return "sign", path[:-1], joined("add", terms)
    if action == "sign":
        return "sign", path, negated(node)
    becomes_needless = action == "number" and operand == number(1) and place in ("factor", "exponent")
    if action == "drop" or becomes_needless:
        return _kind_of_change(place, node), path[:-1], _without(parent, path[-1])
    assert operand is not None
    if action == "number" and not path:
        return "coefficient", path, operand
    if action == "number":
        return _kind_of_change(place, node), path[:-1], parent.replaced(path[-1:], operand)
    if action == "symbol" and node.text.rstrip(string.digits) == operand.text.rstrip(string.digits):
        return "swapped_indices", path, operand
    if action == "symbol":
        return "wrong_symbol", path, operand
    if action == "power":
        return "exponent", path, Node("pow", (node, operand))
    if action == "scale":
        return "constant_factor", path, joined("mul", [*operand.parts("mul"), *node.parts("mul")])
    if action in ("+", "-"):
        return "missing_term", path, joined("add", [*node.parts("add"), (action, operand)])
    return "missing_factor", path, joined("mul", [*node.parts("mul"), (action, operand)])


def _other_operators_in_product(product: Node) -> Iterator[Node]:
    parts = product.parts("mul")
    for cut in range(1, len(parts)):
        before, (sign, operand), after = parts[:cut], parts[cut], parts[cut + 1 :]
        left, right = joined("mul", before), joined("mul", [("*", operand), *after])
        yield joined("add", [("+", left), ("+", right)])
        yield joined("add", [("+", left), ("-", right)])
        yield joined("mul", [*before, (OPPOSITE[sign], operand), *after])


def _other_operators_in_sum(total: Node) -> Iterator[Node]:
    parts = total.parts("add")
    for cut in range(1, len(parts)):
        (sign, left), (_, right) = parts[cut - 1], parts[cut]
        merged = joined("mul", [*left.parts("mul"), *right.parts("mul")])
        yield joined("add", [*parts[: cut - 1], (sign, merged), *parts[cut + 1 :]])


def other_operators(body: Node) -> Iterator[tuple[Path, Node]]:
    """Each sum or product with one of its operators exchanged for one of another kind."""
    for path, node in body.walk():
        for changed in (*_other_operators_in_product(node), *_other_operators_in_sum(node)):
            yield path, changed
