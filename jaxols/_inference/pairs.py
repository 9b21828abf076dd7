"""Sums over all pairs of rows or clusters, with no square array.

Degrees of freedom and `jackknife_iv` need Σ w_i w_j K_ij K_ji, for a square K that is U Vᵀ off its
diagonal, where U and V have r columns.

1. With few rows, or many sets of weights, K is formed r rows at a time.
2. Otherwise the sum for U Vᵀ itself is tr((Vᵀ diag(w) U)²), an r×r product, and the diagonal's
   terms are then corrected.
3. That correction cancels where |U_i| |V_i| is large. Then the r heaviest rows get a weight of zero
   in step 2, and their terms come from step 1: a pair of a heavy and a light row counts twice.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxols._jax.arithmetic import by_rows, cross, dot, squares
from jaxols._jax.repair import repair

_LEAST_BLOCK = 8
_MOST_CANCELING = 16


class Square(NamedTuple):
    """A matrix K that is left rightᵀ, but for its `diagonal`."""

    left: Array
    right: Array
    diagonal: Array


def _from_rows(K: Square, rows: Array, weights: Array, others: Array) -> Array:
    """Σ weights_i others_j K_ij K_ji, over all j and the i among `rows`, where n is padding."""
    n = len(K.left)
    used, rows = rows < n, jnp.minimum(rows, n - 1)
    both_ways = by_rows(K.left[rows], K.right) * by_rows(K.right[rows], K.left)
    on_diagonal = rows[:, None] == lax.iota(rows.dtype, n)[None]
    both_ways = jnp.where(on_diagonal, K.diagonal[rows, None] ** 2, both_ways)
    return jnp.sum(jnp.where(used[:, None], weights[rows], 0) * dot(both_ways, others), axis=0)


def _by_blocks(K: Square, weights: Array, size: int) -> Array:
    n = len(K.left)
    blocks = jnp.arange(n + -n % size, dtype=jnp.int32).reshape(-1, size)
    return lax.map(lambda rows: _from_rows(K, rows, weights, weights), blocks).sum(0)


def _by_trace(K: Square, weights: Array) -> Array:
    """tr((rightᵀ diag(w) left)²) is the sum with the product's own diagonal, so mend that."""

    def trace(w: Array) -> Array:
        inner = cross(K.right * w[:, None], K.left)
        return jnp.sum(inner * inner.T)

    excess = jnp.sum(K.left * K.right, axis=1) ** 2 - K.diagonal**2
    return lax.map(trace, weights.T) - dot(excess, weights**2)


def _heavy_rows_apart(K: Square, weights: Array, bulk: Array) -> Array:
    count = max(K.left.shape[1], _LEAST_BLOCK)
    heavy = lax.top_k(jnp.sqrt(bulk).astype(jnp.float32), count)[1]
    light = weights.at[heavy].set(0)
    return _from_rows(K, heavy, weights, weights + light) + _by_trace(K, light)


def sum_over_pairs(K: Square, weights: Array) -> Array:
    """Σ w_i w_j K_ij K_ji for each column w of `weights`, in the way that costs least."""
    (n, width), count = K.left.shape, weights.shape[1]
    block = max(width, _LEAST_BLOCK)
    if n <= block:
        whole = by_rows(K.left, K.right)
        both_ways = jnp.where(jnp.eye(n, dtype=bool), K.diagonal[:, None], whole)
        both_ways *= both_ways if K.left is K.right else both_ways.T
        return jnp.sum(weights * dot(both_ways, weights), axis=0)
    if n * (2 * width + count) <= count * width**2:
        return _by_blocks(K, weights, block)
    bulk, rough = lax.stop_gradient(squares(K.left, 1) * squares(K.right, 1)), _by_trace(K, weights)
    cancels = ~(
        dot(bulk, weights**2) <= _MOST_CANCELING * jnp.abs(rough)
    )  # in correcting the diagonal
    return repair(cancels.any(), rough, _heavy_rows_apart, K, weights, bulk)
