"""The matrix M that maps y to its leave-one-out residuals, without forming it when tall.

Row i of M is row i of R over R_ii, or the same of G where the leverage is one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxols._linalg.arithmetic import accuracy, dot, epsilon, nonzero, norms, squares
from jaxols._linalg.batching import rescue
from jaxols._linalg.design import Design
from jaxols._linalg.operators import Operators


class LeaveOne(NamedTuple):
    """Everything is finite: zero at deleted rows, and arbitrary where not `defined`."""

    residuals: Array  # M v
    norms: Array  # the squared norm of each row of M
    defined: Array  # false where T loses rank without the row


def null_noise(ops: Operators, rows: Array) -> Array:
    """How far N's columns `rows` move when X's columns move by a small fraction, per unit."""
    sizes = norms(ops.weigh(ops.X), 0)
    return jnp.maximum(norms(sizes[:, None] * ops.columns(rows, plain=True), 0), 1)


def _floor(ops: Operators) -> Array:
    """Below this, a tall R_ii computed as one minus the leverage has too few digits."""
    target = accuracy(ops.X.dtype)
    return jnp.clip(ops.factors.error / target, 4 * (epsilon(ops.X.dtype) / target) ** 0.5, 0.5)


def _careful(design: Design, v: Array, direct: tuple[Array, Array]) -> tuple[Array, Array]:
    """Redo the rows of high leverage from whole columns of N and G, free of cancellation."""
    ops = Operators(design)
    if ops.wide:
        rows, redo = jnp.arange(ops.n), ops.live
    else:
        # Leverages add up to at most p, so at most 2p of them pass a half.
        leverage, rows = lax.top_k(lax.stop_gradient(ops.leverage()), min(ops.n, 2 * ops.p))
        redo = 1 - leverage < _floor(ops)
    E = (jnp.arange(ops.n)[:, None] == rows[None]).astype(v.dtype)
    N, G = ops.null(E), ops.inverse_gram(E)
    one = norms(N, 0) <= design._rtol * null_noise(ops, rows)

    def at_rows(null: Array, inverse_gram: Array) -> Array:
        return jnp.where(one[:, None], inverse_gram, null + ops.gain() * inverse_gram)

    diagonal = nonzero(at_rows(squares(N, 0)[:, None], jnp.sum(E * G, axis=0)[:, None]))
    residuals = at_rows(dot(N.T, ops.null(v)), dot(G.T, ops.block.remove(v))) / diagonal
    sizes = squares(at_rows(N.T, G.T) / diagonal, 1)
    return (
        direct[0].at[rows].set(jnp.where(redo[:, None], residuals, direct[0][rows])),
        direct[1].at[rows].set(jnp.where(redo, sizes, direct[1][rows])),
    )


def leave_one(design: Design, v: Array) -> LeaveOne:
    """Apply M to v, whose rows are scaled by the roots of the weights."""
    ops = Operators(design)
    defined = ~ops.block.essential()
    usable = ops.live & defined
    if ops.wide:
        F = ops.inverse_gram_root()
        diagonal = nonzero(jnp.where(usable, squares(F, 1), 1))[:, None]
        direct = ops.inverse_gram(v) / diagonal, squares(dot(F, F.T) / diagonal, 1)
        needed = ~ops.null_is_zero()
    else:
        F = ops.hat_root()
        leverage = squares(F, 1)
        sharp = 1 - leverage < _floor(ops)
        diagonal = jnp.where(sharp, 1, 1 - leverage)
        squared = diagonal  # R is a projection unless there is a ridge
        if design._ridge is not None:
            squared = 1 - 2 * leverage + jnp.sum(dot(F, dot(F.T, F)) * F, axis=1)
        direct = ops.residuals(v) / diagonal[:, None], squared / diagonal**2
        needed = jnp.any(sharp & usable)
    residuals, sizes = rescue(needed & ops.ok, direct, _careful, design, v, direct)
    return LeaveOne(jnp.where(usable[:, None], residuals, 0), jnp.where(usable, sizes, 0), defined)
