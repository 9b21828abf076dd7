"""The diagonal of N, which decides how each row is left out."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxols._factor.factors import Factors
from jaxols._runtime.arithmetic import accuracy, epsilon, norms, squares
from jaxols._runtime.rescue import rescue

_BLOCKS = 8


def cancellation_floor(f: Factors) -> Array:
    """Below this, one minus a tall design's leverage has too few digits."""
    target = accuracy(f.X.dtype)
    return jnp.clip(f.inverse.error / target, 4 * (epsilon(f.X.dtype) / target) ** 0.5, 0.5)


def from_columns(f: Factors, rows: Array) -> Array:
    """N_ii as the squared length of N's column i, which is free of cancellation."""
    units = (jnp.arange(len(f.X), dtype=rows.dtype)[:, None] == rows[None]).astype(f.X.dtype)
    lengths = norms(f.null(units), 0)
    return jnp.where(lengths > f.cutoff() * f.null_sensitivity(rows), lengths**2, 0)


def _mend(f: Factors, cancelled: Array) -> tuple[Array, Array]:
    rows = lax.top_k(cancelled.astype(f.X.dtype), len(f.high_leverage))[1]
    # In blocks, so that their columns together take a fraction of X's memory.
    blocks = jnp.pad(rows, (0, -len(rows) % _BLOCKS), mode="edge").reshape(_BLOCKS, -1)
    better = lax.map(lambda block: from_columns(f, block), blocks).ravel()[: len(rows)]
    rows = jnp.where(cancelled[rows], rows, len(f.X))
    return f.null_diagonal.at[rows].set(better, mode="drop"), rows


def with_tall_diagonal(f: Factors, ok: Array) -> Factors:
    """One minus the leverage, but for the few rows where that cancels."""
    rough = 1 - squares(f.span.basis, 1) - squares(f.inverse.plain.Q, 1)
    enough, usable = rough >= cancellation_floor(f), ok & f.live & ~f.span.essential()
    f = dataclasses.replace(f, null_diagonal=jnp.where(usable & enough, rough, 0))
    cancelled = usable & ~enough
    diagonal, rows = rescue(
        cancelled.any(), (f.null_diagonal, f.high_leverage), _mend, f, cancelled
    )
    return dataclasses.replace(f, null_diagonal=diagonal, high_leverage=rows)
