"""The diagonal of N, which decides how each row is left out."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxols._jax.arithmetic import dot, epsilon, nonzero, norms, squares
from jaxols._linalg.factors import Factors
from jaxols._linalg.problem import weigh

_BLOCKS = 8


def has_own_column(X: Array, live: Array) -> Array:
    """The rows that are alone in some column, and so have a leverage of one beyond doubt."""
    present = (X != 0) & live[:, None]
    return jnp.any(present & (jnp.sum(present, axis=0, dtype=jnp.int32) == 1)[None], axis=1)


def _dominant(X: Array, rows: Array) -> Array:
    return jnp.any(jnp.abs(X[rows]) > 0.999 * norms(X, 0)[None], axis=1)


def _may_hide(f: Factors, rows: Array, threshold: Array, seen: Array) -> Array:
    """Whether a row so outweighs others that a leverage below one could lie within `threshold`.

    `seen` is how far its column of N is longer than rounding would make it.
    """
    X = weigh(f.root, f.X)
    suspect = _dominant(X, rows)
    if f.root is not None:  # a refit judges its rank without the weights
        ratio = f.root[rows] / jnp.min(jnp.where(f.live, f.root, jnp.inf))
        suspect |= _dominant(jnp.where(f.live[:, None], f.X, 0), rows) | (seen * ratio > threshold)
        threshold *= ratio
    return (suspect | (threshold > 0.001)) & ~has_own_column(X, f.live)[rows]


def _lengths(f: Factors, rows: Array) -> tuple[Array, Array]:
    """The lengths of N's columns `rows`, and of those of N X A, which are zero if N is right.

    A wide N is made of null vectors, in which a real entry may have been zeroed as noise.
    """
    units = (jnp.arange(len(f.X), dtype=rows.dtype)[:, None] == rows[None]).astype(f.X.dtype)
    if not f.wide or f.columns.dual:
        return norms(f.null(units), 0), jnp.zeros(len(rows), f.X.dtype)
    (T, W), (free, penalized) = f.columns.split(weigh(f.root, f.X)), f.solve_units(rows)
    lengths = norms(f.null(jnp.hstack([units, dot(T, free) + dot(W, penalized)])), 0)
    return lengths[: len(rows)], lengths[len(rows) :]


def from_columns(f: Factors, rows: Array) -> tuple[Array, Array, Array]:
    """N_ii as the squared length of N's column i, which is free of cancellation.

    It also returns that value's relative error, and the column's `null_sensitivity`.
    """
    (lengths, missed), sensitivity = _lengths(f, rows), f.null_sensitivity(rows)
    threshold, noise = f.cutoff() * sensitivity, 2 * epsilon(f.precision) * sensitivity
    clear, own_noise = lengths > threshold, 2 * epsilon(f.X.dtype) * sensitivity
    unsure = _may_hide(f, rows, threshold, lengths - own_noise) | (missed > threshold / 2)
    error = jnp.where(unsure & ~f.null_is_zero(), 1, own_noise)
    error = jnp.where(clear, 2 * jnp.maximum(noise, missed) / nonzero(lengths), error)
    return jnp.where(clear, lengths**2, 0), error, sensitivity


def by_subtraction(f: Factors) -> tuple[Factors, Array]:
    """A tall design with N's diagonal as one minus the leverage, and where that cancels."""
    rough = 1 - squares(f.span.basis, 1) - squares(f.inverse.plain.Q, 1)
    enough, usable = rough >= f.cancellation_floor(), f.ok & f.live & ~f.essential()
    diagonal = jnp.where(usable & enough, rough, 0)
    return dataclasses.replace(f, null_diagonal=diagonal), usable & ~enough


def with_tall_diagonal(f: Factors) -> Factors:
    """The same, with the few rows that cancel taken from N's columns."""
    f, cancelled = by_subtraction(f)
    rows = lax.top_k(cancelled.astype(jnp.float32), len(f.high_leverage))[1]
    # In blocks, so that their columns together take a fraction of X's memory.
    blocks = jnp.pad(rows, (0, -len(rows) % _BLOCKS), mode="edge").reshape(_BLOCKS, -1)
    found = lax.map(lambda block: from_columns(f, block), blocks)
    diagonal, error, sensitivity = (each.ravel()[: len(rows)] for each in found)
    # A tall G mixes all its rows, so every row's error is at least that of the worst.
    error = jnp.maximum(error, 2 * epsilon(f.precision) * sensitivity.max())
    rows = jnp.where(cancelled[rows], rows, len(f.X))
    diagonal = f.null_diagonal.at[rows].set(diagonal, mode="drop")
    error = f.null_error.at[rows].set(error, mode="drop")
    return dataclasses.replace(f, null_diagonal=diagonal, null_error=error, high_leverage=rows)
