"""The matrix M that maps y to its leave-one-out residuals, without forming it when tall.

Row i of M is row i of R over R_ii, or the same of G where the leverage is one.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._linalg.arithmetic import accuracy, dot, epsilon, nonzero, norms, squares
from jaxols._linalg.design import Design
from jaxols._linalg.fallbacks import rescue
from jaxols._linalg.operators import Operators

_BLOCKS = 8


class LeaveOne(NamedTuple):
    """Everything is finite: zero at deleted rows, and arbitrary where not `defined`."""

    residuals: Array  # M v
    norms: Array  # the squared norm of each row of M
    one: Array  # where the row of M comes from G
    diagonal: Array  # G_ii there, and R_ii elsewhere
    defined: Array  # false where T loses rank without the row


def null_noise(ops: Operators, rows: Array) -> Array:
    """How far N's columns `rows` move when X's columns move by a small fraction, per unit."""
    sizes = norms(ops.weigh(ops.X), 0)
    return jnp.maximum(norms(sizes[:, None] * ops.rough_columns(rows), 0), 1)


def _floor(ops: Operators) -> Array:
    """Below this, a tall R_ii computed as one minus the leverage has too few digits."""
    target = accuracy(ops.X.dtype)
    return jnp.clip(ops.factors.error / target, 4 * (epsilon(ops.X.dtype) / target) ** 0.5, 0.5)


def _from_columns(ops: Operators, v: Array, rows: Array) -> tuple[Array, ...]:
    """`LeaveOne` at `rows`, from whole columns of N and G, which are free of cancellation."""
    E = (jnp.arange(ops.n, dtype=rows.dtype)[:, None] == rows[None]).astype(v.dtype)
    N, G = ops.null(E), ops.inverse_gram(E)
    one = norms(N, 0) <= ops.cutoff() * null_noise(ops, rows)

    def at_rows(null: Array, inverse_gram: Array) -> Array:
        return jnp.where(one[:, None], inverse_gram, null + ops.gain() * inverse_gram)

    diagonal = at_rows(squares(N, 0)[:, None], jnp.sum(E * G, axis=0)[:, None])
    residuals = at_rows(dot(N.T, ops.null(v)), dot(G.T, ops.block.remove(v))) / nonzero(diagonal)
    return residuals, squares(at_rows(N.T, G.T) / nonzero(diagonal), 1), one, diagonal[:, 0]


def _careful(design: Design, v: Array, direct: tuple[Array, ...]) -> Any:
    """Redo the rows of high leverage."""
    ops = Operators(design)
    if ops.wide:
        return _from_columns(ops, v, jnp.arange(ops.n))
    # Leverages add up to at most p, so at most 2p of them pass a half.
    leverage, rows = lax.top_k(lax.stop_gradient(ops.leverage()), min(ops.n, 2 * ops.p))
    at_rows = jax.checkpoint(lambda rows: _from_columns(ops, v, rows))
    # In blocks, so that their columns together take a fraction of X's memory.
    blocks = jnp.pad(rows, (0, -len(rows) % _BLOCKS), mode="edge").reshape(_BLOCKS, -1)
    better = (a.reshape(-1, *a.shape[2:])[: len(rows)] for a in lax.map(at_rows, blocks))
    redo = jnp.where(1 - leverage < _floor(ops), rows, ops.n)
    return tuple(a.at[redo].set(b, mode="drop") for a, b in zip(direct, better, strict=True))


def leave_one(design: Design, v: Array) -> LeaveOne:
    """Apply M to v, whose rows are scaled by the roots of the weights."""
    ops = Operators(design)
    defined = ~ops.block.essential()
    usable = ops.live & defined
    if ops.wide:
        F = ops.inverse_gram_root()
        diagonal = nonzero(jnp.where(usable, squares(F, 1), 1))
        applied, sizes = ops.inverse_gram(v), squares(dot(F, F.T) / diagonal[:, None], 1)
        needed = ~ops.null_is_zero()
    else:
        F = ops.hat_root()
        leverage = squares(F, 1)
        sharp = 1 - leverage < _floor(ops)
        diagonal = squared = jnp.where(sharp, 1, 1 - leverage)
        if design._ridge is not None:  # R is no longer a projection
            squared = 1 - 2 * leverage + jnp.sum(dot(F, dot(F.T, F)) * F, axis=1)
        applied, sizes = ops.residuals(v), squared / diagonal**2
        needed = jnp.any(sharp & usable)
    direct = applied / diagonal[:, None], sizes, jnp.full(ops.n, ops.wide), diagonal
    # X only sets a tolerance there, and its cotangent would be one more array of its size.
    design = dataclasses.replace(design, _X=lax.stop_gradient(design._X))
    residuals, sizes, one, diagonal = rescue(needed & ops.ok, direct, _careful, design, v, direct)
    return LeaveOne(
        jnp.where(usable[:, None], residuals, 0),
        jnp.where(usable, sizes, 0),
        one,
        jnp.where(usable, diagonal, 0),
        defined,
    )
