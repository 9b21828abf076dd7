"""Making arrays agree on the axes of `vmap` and `shard_map` that they vary along."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")


def varying(tree: T, *witnesses: Any) -> T:
    """Inside `shard_map`, mark every leaf as differing between devices if any leaf or witness does.

    Branches, loop carries and derivative rules must agree on that mark.
    """

    def axes(leaf: Array) -> frozenset[Any]:
        return jax.typeof(leaf).manual_axis_type.varying

    union = frozenset().union(*map(axes, jax.tree.leaves((tree, witnesses))))
    if not union:
        return tree
    return jax.tree.map(lambda a: lax.pcast(a, tuple(union - axes(a)), to="varying"), tree)


@custom_vmap
def _true(witnesses: Any) -> Array:
    return jnp.bool_(True)


@_true.def_vmap
def _true_rule(size: int, batched: Any, witnesses: Any) -> tuple[Array, bool]:
    return jnp.broadcast_to(_true(witnesses), (size,)), True


def batched_like(witnesses: Any, tree: T) -> T:
    """`tree`, batched under every `vmap` that batches a witness. It compiles to nothing.

    A function and its derivative rule must agree on which outputs a `vmap` batches.
    """
    flag = _true(lax.stop_gradient(witnesses))
    return jax.tree.map(lambda leaf: lax.select(flag, leaf, leaf), tree)
