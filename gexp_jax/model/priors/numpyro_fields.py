"""A NumPyro distribution as a pytree whose leaves have the same order in every process.

NumPyro lists a distribution's fields in the order of a Python set, which differs between processes. A program
that one process has compiled could then take a normal's `scale` for its `loc` in the next.
"""

from typing import Any

import jax

from gexp_jax.numerics.pytree import pytree, static


@pytree
class DistributionFields:
    """A distribution's class, with its numbers and its settings, both in the order of their names."""

    numbers: dict[str, Any]
    kind: Any = static()
    settings: tuple[tuple[str, Any], ...] = static()


def _has_usual_fields(node: object) -> bool:
    from numpyro.distributions import Distribution

    return isinstance(node, Distribution) and type(node).tree_flatten is Distribution.tree_flatten


def _is_taken_apart(node: object) -> bool:
    return isinstance(node, DistributionFields)


def _fields_of(node: Any) -> Any:
    if not _has_usual_fields(node):
        return node
    kind = type(node)
    numbers, settings = node.tree_flatten()
    named_numbers = dict(sorted(zip(kind.gather_pytree_data_fields(), numbers)))
    named_settings = tuple(sorted(zip(kind.gather_pytree_aux_fields(), settings)))
    return DistributionFields(taken_apart(named_numbers), kind, named_settings)


def _distribution_of(node: Any) -> Any:
    if not _is_taken_apart(node):
        return node
    numbers, settings = put_together(node.numbers), dict(node.settings)
    return node.kind.tree_unflatten(
        tuple(settings[name] for name in node.kind.gather_pytree_aux_fields()),
        tuple(numbers[name] for name in node.kind.gather_pytree_data_fields()),
    )


def taken_apart(tree: Any) -> Any:
    """With `DistributionFields` in place of each distribution, also of one that is inside another."""
    return jax.tree.map(_fields_of, tree, is_leaf=_has_usual_fields)


def put_together(tree: Any) -> Any:
    """The reverse of `taken_apart`."""
    return jax.tree.map(_distribution_of, tree, is_leaf=_is_taken_apart)
