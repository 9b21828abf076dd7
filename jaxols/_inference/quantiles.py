"""Order statistics without sorting, which is slow on a CPU."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols import _inputs
from jaxols._jax.operation import Operation

_RUNNING = 32  # the deepest rank that is found by keeping the running top


def _running_top(values: Array, depth: Array, most: int) -> Array:
    def insert(top: Array, row: Array) -> tuple[Array, None]:
        above = jnp.concatenate([jnp.full_like(top[:1], jnp.inf), top[:-1]])
        return jnp.maximum(top, jnp.minimum(above, row[None])), None

    empty = jnp.repeat(jnp.full_like(values[:1], -jnp.inf), most, axis=0)
    return lax.scan(insert, empty, values)[0][depth - 1]


def _bisect(values: Array, depth: Array) -> Array:
    """Bisect on the floats' bits, which ends within one pass for each bit."""
    integer = jnp.dtype(f"int{jnp.finfo(values.dtype).bits}")
    bits = lax.bitcast_convert_type(values, integer)
    keys = jnp.where(bits < 0, bits ^ jnp.iinfo(integer).max, bits)

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low >> 1) + (high >> 1) + ((low | high) & 1)
        count = jnp.sum(keys >= middle[None], axis=0, dtype=jnp.int32)
        low = jnp.where(count >= depth, middle, low)
        return low, jnp.where(count > depth, high, jnp.where(count == depth, middle, middle - 1))

    low, _ = lax.while_loop(lambda b: jnp.any(b[0] < b[1]), halve, (keys.min(0), keys.max(0)))
    return jnp.min(jnp.where(keys >= low[None], values, jnp.inf), axis=0)


def _largest(values: Array, depth: Array, *, most: int) -> Array:
    return _running_top(values, depth, most) if most <= _RUNNING else _bisect(values, depth)


def _tangent(found: Array, args: Any, dargs: Any, *, most: int) -> Array:
    # The nearest, not the equal: a compiler may recompute the values with other rounding.
    distance = jnp.where(jnp.isfinite(args[0]), jnp.abs(args[0] - found[None]), jnp.inf)
    return jnp.take_along_axis(dargs[0], jnp.argmin(distance, axis=0)[None], axis=0)[0]


_operation = Operation(
    _largest,
    lambda values, depth, most: jax.ShapeDtypeStruct(values.shape[1:], values.dtype),
    tangent=_tangent,
    kernel=lambda values, depth, most: {},
)


def depths(alpha: Any, counts: np.ndarray) -> Any:
    """For each count of rows, how far from the top the quantile is: floor(alpha (count + 1)).

    A few epsilons of slack keep an alpha such as `1 - 0.9` from losing a rank.
    """
    xp = jnp if _inputs.traced(alpha) else np
    alpha = xp.asarray(alpha)
    slack = 2 * float(jnp.finfo(alpha.dtype).eps)
    found = xp.floor((alpha.astype(float) + slack) * (counts + 1.0)).astype(xp.int32)
    return xp.where((alpha > 0) & (alpha < 1), xp.minimum(found, counts.astype(np.int32)), -1)


def largest(values: Array, depth: Array, most: int) -> Array:
    """The `depth`-th largest along the first axis, for 1 <= depth <= `most`."""
    columns = values.reshape(len(values), values.size // len(values))
    return _operation(columns, jnp.asarray(depth, jnp.int32), most=most).reshape(values.shape[1:])
