"""Vectors of the form N u + G v, with no n×n array when tall.

A variance adds up the squares of y's products with such vectors, one for each row or cluster.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxols._design.leave_one import Shortcut, refit_rows
from jaxols._design.operators import Operators
from jaxols._design.pairs import Square
from jaxols._runtime.arithmetic import dot, nonzero, squares
from jaxols._runtime.batch import anywhere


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


def _coefficients(ops: Operators, loo: Shortcut) -> tuple[Array, Array]:
    """u and v, as columns, for which row i of the leave-one-out map M is u_i N[i] + v_i G[i]."""
    over = jnp.where(loo.diagonal > 0, 1 / nonzero(loo.diagonal), 0)[:, None]
    return jnp.where(loo.one[:, None], 0, over), jnp.where(loo.one[:, None], 1, ops.gain()) * over


def _whole(ops: Operators, loo: Shortcut) -> Array:
    """M itself. Near n = p every row of N is short, and I - F Fᵀ would cancel."""
    (u, v), eye = _coefficients(ops, loo), jnp.eye(ops.n, dtype=ops.X.dtype)
    M = u * ops.null(eye).T + v * ops.inverse_gram(eye).T
    return refit_rows(ops, loo.doubtful & (loo.diagonal > 0), M, lambda row, _: row)


def _in_frame(ops: Operators, loo: Shortcut) -> tuple[Array, Array, Array]:
    """F, and f and z for which M is (z - f) Fᵀ off its diagonal."""
    (u, v), (F, Z) = _coefficients(ops, loo), frame(ops)
    z = refit_rows(ops, loo.doubtful & (loo.diagonal > 0), v * Z, lambda row, _: dot(row, F))
    return F, u * F, z


def loo_map(ops: Operators, loo: Shortcut) -> Square:
    """M."""
    F, f, z = _in_frame(ops, loo)
    return Square(z - f, F, jnp.ones_like(loo.diagonal))


def loo_products(ops: Operators, loo: Shortcut, diagonal: Array) -> Square:
    """M Mᵀ, given its diagonal."""
    if ops.n <= 2 * ops.p:
        M = _whole(ops, loo)
        return Square(M, M, diagonal)
    _, f, z = _in_frame(ops, loo)
    return Square(jnp.hstack([f, z]), jnp.hstack([-f, z]), diagonal)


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
