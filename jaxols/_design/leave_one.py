"""The matrix M that maps y to its leave-one-out residuals, without forming it when tall.

Row i of M is row i of R = N + gain * G over R_ii, or the same of G where N_ii is zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxols._design.operators import Operators
from jaxols._factor.leverage import cancellation_floor
from jaxols._runtime.arithmetic import cross, dot, nonzero, set_rows, squares


class LeaveOne(NamedTuple):
    """Everything is finite: zero at deleted rows, and arbitrary where not `defined`."""

    residuals: Array  # M v
    norms: Array  # the squared norm of each row of M
    one: Array  # where the row of M comes from G
    diagonal: Array  # G_ii there, and R_ii elsewhere
    defined: Array  # false where T loses rank without the row


def _blend(ops: Operators, N_ii: Array, Nv: Array, G_ii: Array, Gv: Array, G: Array) -> list[Array]:
    """The first four fields of `LeaveOne` at some rows. G's may be in any orthonormal basis."""
    one = N_ii == 0
    weight = jnp.where(one, 1, ops.gain())
    diagonal = N_ii + weight * G_ii
    over = nonzero(diagonal)[:, None]
    residuals = (jnp.where(one[:, None], 0, Nv) + weight[:, None] * Gv) / over
    norms = N_ii / over[:, 0] / over[:, 0] + squares(weight[:, None] * G / over, 1)
    return [residuals, norms, one, diagonal]


def _wide(ops: Operators, v: Array, usable: Array) -> list[Array]:
    F = ops.inverse_gram_root()
    G_ii = jnp.where(usable, squares(F, 1), 1)
    N_ii = jnp.where(usable, ops.factors.null_diagonal, 0)
    return _blend(ops, N_ii, ops.null(v), G_ii, ops.inverse_gram(v), dot(F, F.T))


def _tall(ops: Operators, v: Array) -> list[Array]:
    f, (W, Q), (W0, Q0) = ops.factors, ops.ridged, ops.inverse.plain
    W, W0 = W / ops.unit(), W0 / ops.unit()
    R_ii = R_squares = f.null_diagonal
    if f.ridge is not None:  # R is no longer a projection
        R_ii = 1 - ops.leverage()
        R_squares = R_ii - ops.gain() * squares(dot(Q, W.T), 1)
    cancelled = R_ii < cancellation_floor(f)
    R_ii = jnp.where(cancelled, 1, R_ii)
    direct = ops.residuals(v) / R_ii[:, None], R_squares / R_ii**2, jnp.zeros(ops.n, bool), R_ii

    # The rows of G at the rows of high leverage, in the basis Q0.
    rows = jnp.minimum(f.high_leverage, ops.n - 1)
    used = (f.high_leverage < ops.n) & (cancelled[rows] | (f.ridge is None))
    G = dot(dot(Q[rows], W.T), W0)
    G_ii = jnp.where(used, jnp.sum(G * Q0[rows], axis=1), 1)
    Gv = dot(G, cross(Q0, f.off_span(v)))
    mended = _blend(ops, f.null_diagonal[rows], ops.null(v)[rows], G_ii, Gv, G)
    rows = jnp.where(used, rows, ops.n)
    return [set_rows(a, rows, b) for a, b in zip(direct, mended, strict=True)]


def leave_one(ops: Operators, v: Array) -> LeaveOne:
    """Apply M to v, whose rows are scaled by the roots of the weights."""
    defined = ~ops.span.essential()
    usable = ops.live & defined
    residuals, norms, one, diagonal = _wide(ops, v, usable) if ops.wide else _tall(ops, v)
    return LeaveOne(
        jnp.where(usable[:, None], residuals, 0),
        jnp.where(usable, norms, 0),
        one,
        jnp.where(usable, diagonal, 0),
        defined,
    )
