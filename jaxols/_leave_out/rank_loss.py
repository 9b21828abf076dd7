"""Which coefficients a deletion leaves undefined.

Without some rows the unpenalized columns T can lose rank, and their coefficients are then free
to move along certain directions. A few generic mixtures of those directions, `lost`, stand for
them all: whatever is orthogonal to the mixtures is as well defined as ever.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxols._fit.operators import Operators
from jaxols._jax.arithmetic import dot, epsilon, norms

_SCRAMBLERS = np.array([[0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D]], np.uint32)


def can_lose_part(ops: Operators) -> bool:
    """An intercept alone is lost only with every row, which leaves nothing defined."""
    return ops.free.size > ops.intercept


def mixtures(rows: Array, dtype: DTypeLike) -> Array:
    """Three numbers from 1 to 2 for each row, with no pattern that data could share."""
    bits = (rows.astype(np.uint32)[:, None] + 1) * _SCRAMBLERS
    bits = (bits ^ (bits >> 15)) * _SCRAMBLERS
    return 1 + (bits >> 8).astype(dtype) / 2**24


def nothing_lost(ops: Operators) -> Array:
    return jnp.zeros((ops.free.size, _SCRAMBLERS.size), ops.X.dtype)


def lost_with_essential_rows(ops: Operators, defined: Array) -> Array:
    """What is lost without each row in turn."""
    pushes = jnp.where(defined[:, None], 0, mixtures(jnp.arange(ops.n), ops.X.dtype))
    return lax.stop_gradient(ops.span.solve(pushes))


def unaffected(ops: Operators, lost: Array, contrasts: Array | None = None) -> Array:
    """Whether each column of `contrasts`, or else each coefficient, is still defined."""
    moved, scale = lost, ops.span.W
    if contrasts is not None:
        moved, scale = (dot(contrasts[ops.free].T, a) for a in (moved, scale))
    still = norms(moved, 1) <= epsilon(lost.dtype) ** 0.5 * norms(scale, 1)
    return jnp.ones(ops.p, bool).at[ops.free].set(still) if contrasts is None else still
