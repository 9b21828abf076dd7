"""Vectors of the form N u + G v, with no n×n array when tall.

A variance adds up the squares of y's products with such vectors, one for each row or cluster.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxols._fit.loo_map import Shortcut, doubtful_rows, refitted_row, shortcut
from jaxols._fit.operators import Operators
from jaxols._fit.refits import refit_each
from jaxols._inference.pairs import Square
from jaxols._jax.arithmetic import dot, nonzero, squares


class Frame(NamedTuple):
    """On the live rows N = I - F Fᵀ, G = Z Fᵀ and G² = Z Zᵀ, with min(n, p) columns."""

    F: Array
    Z: Array


def _whole_null(ops: Operators) -> Array:
    return ops.null(jnp.eye(ops.n, dtype=ops.X.dtype)).T


def frame(ops: Operators) -> Frame:
    if ops.wide:
        N, G = whole(ops)
        return Frame(jnp.diag(ops.live.astype(N.dtype)) - N, G)
    F = jnp.where(ops.live[:, None], jnp.hstack([ops.span.basis, ops.inverse.plain.Q]), 0)
    return Frame(F, ops.inverse_gram(F))


def is_nearly_square(ops: Operators) -> bool:
    """Whether an n×n array is no larger than a frame's F and Z, and so can take their place."""
    return ops.n <= 2 * ops.p


def whole(ops: Operators) -> tuple[Array, Array]:
    """N and G. Near n = p every row of N is short, and I - F Fᵀ would cancel."""
    if not ops.wide:
        return _whole_null(ops), ops.inverse_gram(jnp.eye(ops.n, dtype=ops.X.dtype)).T
    G = ops.whole_inverse_gram()
    return ops.repair(~ops.factors.null_is_zero(), jnp.zeros_like(G), _whole_null), G


def row_coefficients(ops: Operators, loo: Shortcut) -> tuple[Array, Array]:
    """u and v, as columns, for which row i of the leave-one-out map M is u_i N[i] + v_i G[i]."""
    over = jnp.where(loo.diagonal > 0, 1 / nonzero(loo.diagonal), 0)[:, None]
    return jnp.where(loo.has_leverage_one[:, None], 0, over), jnp.where(
        loo.has_leverage_one[:, None], 1, ops.gain()
    ) * over


def _refitted(
    ops: Operators, v: Array, loo: Shortcut, rows: Array, F: Array | None = None
) -> Array:
    """`rows` of M, or of M F, with those that are in doubt from refits."""

    def refit(ops: Operators, i: Array, F: Array | None) -> Array:
        row = refitted_row(ops, i)[0]
        return row if F is None else dot(row, F)

    if not (ops.wide or ops.factors.high_leverage.size):
        return rows
    return refit_each(ops, doubtful_rows(ops, v, loo) & (loo.diagonal > 0), rows, refit, F)


def _in_frame(ops: Operators, y: Array) -> tuple[Array, Array, Array]:
    """F, and f and z for which M is (z - f) Fᵀ off its diagonal."""
    loo = shortcut(ops, y)
    (u, v), (F, Z) = row_coefficients(ops, loo), frame(ops)
    return F, u * F, _refitted(ops, y, loo, v * Z, F)


def loo_map(ops: Operators, y: Array) -> Square:
    """M, with its rows refitted where that matters for the responses y."""
    F, f, z = _in_frame(ops, y)
    return Square(z - f, F, jnp.ones(ops.n, F.dtype))


def loo_products(ops: Operators, y: Array, diagonal: Array) -> Square:
    """M Mᵀ, given its diagonal."""
    if is_nearly_square(ops):
        loo = shortcut(ops, y)
        (u, v), (N, G) = row_coefficients(ops, loo), whole(ops)
        M = _refitted(ops, y, loo, u * N + v * G)
        return Square(M, M, diagonal)
    _, f, z = _in_frame(ops, y)
    if ops.factors.ridge is None and not ops.factors.high_leverage.size:  # z is zero
        return Square(f, -f, diagonal)
    return Square(jnp.hstack([f, z]), jnp.hstack([-f, z]), diagonal)


def residual_diagonal(ops: Operators, loo: Shortcut) -> Array:
    """R_ii, accurate however small."""
    return jnp.where(loo.has_leverage_one, ops.gain(), 1) * loo.diagonal


def quadratic_forms(ops: Operators, D: Array) -> tuple[Array, Array]:
    """dᵀNd and dᵀGd for each of D's many rows. As squared lengths, they are accurate when small."""
    if not ops.wide:
        return squares(ops.null(D.T), 0), jnp.sum(D.T * ops.inverse_gram(D.T), axis=0)
    G_forms = squares(dot(D, ops.inverse_gram_root()), 1)

    def null_forms(ops: Operators, D: Array) -> Array:
        return squares(dot(D, _whole_null(ops).T), 1)

    return ops.repair(~ops.factors.null_is_zero(), jnp.zeros_like(G_forms), null_forms, D), G_forms
