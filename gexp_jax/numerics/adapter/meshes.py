"""Lets code that knows nothing of meshes run under `jax.shard_map` and `jax.set_mesh`.

A mesh is a grid of devices. Under one, the type of an array also says how it is spread over the devices, and
the state of a loop must have the same type before and after each step. The package's programs never pass
anything between devices. So their arguments drop that part of their type on the way in, and their results get
it back.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from gexp_jax.numerics.adapter.trace_state import Tracer

R = TypeVar("R")

_retype = Primitive("gexp_retype")
"""The identity. Its operand may differ along the mesh axes `before`, and its result along `after`."""


def _retyped(array_type: Any, *, before: frozenset[str], after: frozenset[str]) -> Any:
    return array_type.update(manual_axis_type=array_type.manual_axis_type.update(varying=after))


def _transposed(cotangent: Any, _: Any, *, before: frozenset[str], after: frozenset[str]) -> list[Any]:
    return [_retype.bind(cotangent, before=after, after=before)]


_retype.def_impl(lambda x, **_: x)
_retype.def_abstract_eval(_retyped)
ad.deflinear2(_retype, _transposed)
batching.defvectorized(_retype)
mlir.register_lowering(_retype, lambda context, x, **_: [x])


def has_mesh() -> bool:
    return not jax.sharding.get_abstract_mesh().empty


def _varying_axes(leaf: Any) -> frozenset[str]:
    """The axes of a `shard_map` along which a value differs."""
    if not isinstance(leaf, Tracer):
        return frozenset()
    return frozenset(jax.typeof(leaf).manual_axis_type.varying)


def _whole(leaf: Any) -> Any:
    """The whole array on every device, if its type says that it is cut into shards."""
    if not isinstance(leaf, jax.Array):
        return leaf
    sharding = jax.typeof(leaf).sharding
    if not any(sharding.spec):
        return leaf
    return jax.sharding.reshard(leaf, sharding.update(spec=PartitionSpec()))


def regardless_of_mesh(function: Callable[..., R], *arguments: Any) -> R:
    """`function(*arguments)`, which sees arrays of plain types."""
    arguments = jax.tree.map(_whole, arguments)
    axes = frozenset[str]().union(*map(_varying_axes, jax.tree.leaves(arguments)))
    if not axes:
        return function(*arguments)

    def plain(leaf: Any) -> Any:
        if not isinstance(leaf, Tracer):
            return leaf
        # The cast tells `grad` to add up, over the devices, the slopes in a value that they share.
        spread = lax.pcast(leaf, tuple(axes - _varying_axes(leaf)), to="varying")
        return _retype.bind(spread, before=axes, after=frozenset())

    def varying(leaf: Any) -> Any:
        if not isinstance(leaf, Tracer):
            return leaf
        return _retype.bind(leaf, before=frozenset(), after=axes)

    return jax.tree.map(varying, function(*jax.tree.map(plain, arguments)))
