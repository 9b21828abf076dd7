"""Vectors of the form N u + G v, with no n×n array when tall.

A variance adds up the squares of y's products with such vectors, one for each row or cluster.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxols._design.leave_one import Shortcut, refit_rows
from jaxols._design.operators import Operators
from jaxols._design.pairs import Square
from jaxols._runtime.arithmetic import dot, nonzero, squares
from jaxols._runtime.batch import varying
from jaxols._runtime.hope import spared
from jaxols._runtime.rescue import either, only_if


class Frame(NamedTuple):
    """On the live rows N = I - F Fᵀ, G = Z Fᵀ and G² = Z Zᵀ, with min(n, p) columns."""

    F: Array
    Z: Array


def _spanned_by(ops: Operators, F: Array) -> Frame:
    F = jnp.where(ops.live[:, None], F, 0)
    return Frame(F, ops.inverse_gram(F))


def frame(ops: Operators) -> Frame:
    if not ops.wide:
        return _spanned_by(ops, jnp.hstack([ops.span.basis, ops.inverse.plain.Q]))
    eye, G = jnp.diag(ops.live.astype(ops.X.dtype)), ops.whole_inverse_gram()
    return either(
        ~ops.factors.null_is_zero(),
        lambda: _spanned_by(ops, eye - ops.null(eye)),
        lambda: varying(Frame(eye, G)),
    )


def is_squat(ops: Operators) -> bool:
    """Whether an n×n array is no larger than a frame's F and Z, and so can take their place."""
    return ops.n <= 2 * ops.p


def whole(ops: Operators) -> tuple[Array, Array]:
    """N and G. Near n = p every row of N is short, and I - F Fᵀ would cancel."""
    eye = jnp.eye(ops.n, dtype=ops.X.dtype)
    if not ops.wide:
        return ops.null(eye).T, ops.inverse_gram(eye).T
    G = ops.whole_inverse_gram()
    return either(~ops.factors.null_is_zero(), lambda: ops.null(eye).T, lambda: 0 * G), G


def _coefficients(ops: Operators, loo: Shortcut) -> tuple[Array, Array]:
    """u and v, as columns, for which row i of the leave-one-out map M is u_i N[i] + v_i G[i]."""
    over = jnp.where(loo.diagonal > 0, 1 / nonzero(loo.diagonal), 0)[:, None]
    return jnp.where(loo.one[:, None], 0, over), jnp.where(loo.one[:, None], 1, ops.gain()) * over


def _whole(ops: Operators, loo: Shortcut) -> Array:
    """M itself, from `whole`, but without a pass over an N that is zero."""
    (u, v), eye = _coefficients(ops, loo), jnp.eye(ops.n, dtype=ops.X.dtype)
    M = v * (ops.whole_inverse_gram() if ops.wide else ops.inverse_gram(eye).T)
    if ops.wide:
        M = either(~ops.factors.null_is_zero(), lambda: M + u * ops.null(eye).T, lambda: M)
    else:
        M += u * ops.null(eye).T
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
    if is_squat(ops):
        M = _whole(ops, loo)
        return Square(M, M, diagonal)
    _, f, z = _in_frame(ops, loo)
    if ops.factors.ridge is None and spared(loo.one | loo.doubtful):  # z is zero
        return Square(f, -f, diagonal)
    return Square(jnp.hstack([f, z]), jnp.hstack([-f, z]), diagonal)


def residual_diagonal(ops: Operators, loo: Shortcut) -> Array:
    """R_ii, accurate however small."""
    return jnp.where(loo.one, ops.gain(), 1) * loo.diagonal


def quadratic_forms(ops: Operators, D: Array) -> tuple[Array, Array]:
    """dᵀNd and dᵀGd for each of D's many rows. As squared lengths, they are accurate when small."""
    if not ops.wide:
        return squares(ops.null(D.T), 0), jnp.sum(D.T * ops.inverse_gram(D.T), axis=0)
    G_forms = squares(dot(D, ops.inverse_gram_root()), 1)
    N_forms = only_if(
        ~ops.factors.null_is_zero(),
        lambda: squares(dot(D, ops.null(jnp.eye(ops.n, dtype=D.dtype))), 1),
        lambda: jnp.zeros_like(G_forms),
    )
    return N_forms, G_forms
