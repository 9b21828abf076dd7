"""Compiled programs that accept rows sharded over a mesh's explicit axes."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import AxisType, reshard, use_abstract_mesh


def _is_explicit(leaf: Any) -> bool:
    return isinstance(leaf, Array) and bool(jax.typeof(leaf).sharding.mesh.explicit_axes)


def with_automatic_axes(f: Callable[..., Any], *args: Any) -> Any:
    """Explicit axes would have every step say how its result is sharded, so the compiler decides.

    A result with as many rows as a sharded argument is sharded alike; any other is replicated.
    """
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(args) if _is_explicit(leaf)]
    if not types:
        return f(*args)
    mesh = types[0].sharding.mesh
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    axes = {a.shape[:1]: a.sharding.spec[:1] for a in types if any(a.sharding.spec[:1])}

    def released(leaf: Any) -> Any:
        return reshard(leaf, jax.P()) if isinstance(leaf, Array) else leaf

    def placed(a: Array) -> Array:
        return reshard(a, jax.NamedSharding(mesh, jax.P(*axes.get(a.shape[:1], ()))))

    with use_abstract_mesh(automatic):
        results = f(*jax.tree.map(released, args))
    return jax.tree.map(placed, results)
