"""Vectors of the form N u + G v, and sums over pairs of them, with no n×n array when tall.

A variance adds up the squares of y's products with such vectors, one for each row or cluster.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxols._design.leave_one import Shortcut, refit_rows
from jaxols._design.operators import Operators
from jaxols._runtime.arithmetic import cross, dot, nonzero, squares
from jaxols._runtime.batch import anywhere

_LEAST_BLOCK = 8


class Frame(NamedTuple):
    """On the live rows N = I - F Fᵀ, G = Z Fᵀ and G² = Z Zᵀ, with min(n, p) columns."""

    F: Array
    Z: Array


def frame(ops: Operators) -> Frame:
    if ops.wide:
        eye = jnp.eye(ops.n, dtype=ops.X.dtype)
        F = eye - ops.null(eye)
    else:
        F = jnp.hstack([ops.span.basis, ops.inverse.plain.Q])
    F = jnp.where(ops.live[:, None], F, 0)
    return Frame(F, ops.inverse_gram(F))


def loo_rows(ops: Operators, loo: Shortcut) -> tuple[Array, Array, Array]:
    """The frame's F, and u and z for which row i of the leave-one-out map is u_i N[i] + F z_i."""
    F, Z = frame(ops)
    over = jnp.where(loo.diagonal > 0, 1 / nonzero(loo.diagonal), 0)
    u, z = jnp.where(loo.one, 0, over), (jnp.where(loo.one, 1, ops.gain()) * over)[:, None] * Z
    return F, u, refit_rows(ops, loo.doubtful & (over > 0), z, lambda m, _: dot(m, F))


def residual_diagonal(ops: Operators, loo: Shortcut) -> Array:
    """R_ii, accurate however small."""
    return jnp.where(loo.one, ops.gain(), 1) * loo.diagonal


def quadratic_forms(ops: Operators, D: Array) -> tuple[Array, Array]:
    """dᵀNd and dᵀGd for each of D's many rows. As squared lengths, they are accurate when small."""
    if not ops.wide:
        return squares(ops.null(D.T), 0), jnp.sum(D.T * ops.inverse_gram(D.T), axis=0)
    G_forms = squares(dot(D, ops.inverse_gram_root()), 1)
    N_forms = lax.cond(
        anywhere(~ops.factors.null_is_zero()),
        lambda: squares(dot(D, ops.null(jnp.eye(ops.n, dtype=D.dtype))), 1),
        lambda: jnp.zeros_like(G_forms),
    )
    return N_forms, G_forms


def sum_over_pairs(left: Array, right: Array, diagonal: Array, w: Array) -> Array:
    """Σ w_i w_j K_ij K_ji for each column of w. K is left rightᵀ, but for its `diagonal`."""
    (n, r), t = left.shape, w.shape[1]
    size, every = max(r, _LEAST_BLOCK), jnp.arange(n, dtype=jnp.int32)

    def through(rows: Array, others: Array) -> Array:
        """The terms with i among `rows`, where n is padding."""
        used, rows = rows < n, jnp.minimum(rows, n - 1)
        both = dot(left[rows], right.T) * dot(right[rows], left.T)
        both = jnp.where(rows[:, None] == every[None], diagonal[rows, None] ** 2, both)
        return jnp.sum(jnp.where(used[:, None], w[rows], 0) * dot(both, others), axis=0)

    if n <= size:
        return through(every, w)
    if n * (2 * r + t) <= t * r * r:
        blocks = jnp.arange(n + -n % size, dtype=jnp.int32).reshape(-1, size)
        return lax.map(lambda rows: through(rows, w), blocks).sum(0)

    # An r×r product gives the sum, but mending its diagonal cancels at rows of high leverage.
    bulk = lax.stop_gradient(jnp.sqrt(squares(left, 1) * squares(right, 1)))
    heavy = lax.top_k(bulk.astype(jnp.float32), size)[1]
    light = w.at[heavy].set(0)

    def among_light(weights: Array) -> Array:
        inner = cross(right * weights[:, None], left)
        return jnp.sum(inner * inner.T)

    mend = dot(diagonal**2 - jnp.sum(left * right, axis=1) ** 2, light**2)
    return through(heavy, w + light) + lax.map(among_light, light.T) + mend


def satterthwaite(f: Array, z: Array, lengths: Array, w: Array) -> Array:
    """tr(S)² / tr(S²) for S = Σ w_i p_i p_iᵀ, for each column of w; infinite if S is zero.

    `lengths` holds |p_i|², and otherwise p_i·p_j = z_i·z_j - f_i·f_j.
    """
    trace = dot(lengths, w)
    w = w / nonzero(trace)[None]
    overlap = sum_over_pairs(jnp.hstack([f, z]), jnp.hstack([-f, z]), lengths, w)
    return jnp.where(trace > 0, jnp.maximum(1 / nonzero(overlap), 1), jnp.inf)
