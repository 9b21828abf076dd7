"""Products at full precision, and the accuracy that each dtype is held to."""

import functools

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxols._jax import elementary

_PIECE = 1024


def on_kernel(*arrays: Array) -> bool:
    return elementary.are_preferred() and elementary.suit(*arrays)


def _times(left: Array, right: Array) -> Array:
    if on_kernel(left, right):
        return elementary.product(left, right)
    # GPUs and TPUs round float32 inputs to 10 or 7 bits unless each product asks otherwise.
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def dot(*factors: Array) -> Array:
    """Multiply from right to left, so that a thin last factor keeps every step cheap."""
    return functools.reduce(lambda right, left: _times(left, right), reversed(factors))


def by_rows(A: Array, B: Array) -> Array:
    """A Bᵀ, of matrices that are no tangents. In float64 the kernel is twice as fast as XLA."""
    if on_kernel(A, B) or (A.dtype == "float64" and elementary.suit(A, B) and len(B) > 3):
        return elementary.product(A, B, turn_right=True)
    return dot(A, B.T)


def cross(A: Array, v: Array) -> Array:
    """Aᵀ v. A long float32 sum is taken in pieces, as a running total would swallow its terms."""
    if on_kernel(A, v):
        return elementary.product(A, v, turn_left=True)
    product = functools.partial(jnp.einsum, "...ij,...ik->...jk", precision=lax.Precision.HIGHEST)
    count = len(A) // _PIECE
    if count < 4 or A.dtype != jnp.float32 or A.shape[1] * v.shape[1] > _PIECE:
        return product(A, v)
    whole = count * _PIECE
    pieces = (a[:whole].reshape(count, _PIECE, a.shape[1]) for a in (A, v))
    return jnp.sum(product(*pieces), axis=0) + product(A[whole:], v[whole:])


def finite(a: Array) -> Array:
    """Zeros in place of bad values, which must reach neither LAPACK nor a gradient."""
    return jnp.where(jnp.isfinite(a), a, 0)


def squares(a: Array, axis: int | None = None) -> Array:
    """Sum of squares."""
    if axis is not None and on_kernel(a):
        return elementary.lengths(a, axis=axis % a.ndim, squared=True)
    return jnp.sum(a * a, axis=axis)


def norms(a: Array, axis: int) -> Array:
    """Euclidean norms that neither overflow nor underflow; constants to differentiation."""
    f = elementary.lengths if on_kernel(a) else elementary.plain_lengths
    return f(lax.stop_gradient(a), axis=axis % a.ndim, squared=False)


def lengths(a: Array) -> Array:
    """The `norms` of the columns, with their derivatives."""
    size = nonzero(norms(a, 0))
    return size * sqrt(squares(a / size[None], 0))


def nonzero(a: Array) -> Array:
    """Ones in place of zeros, to divide by."""
    return jnp.where(a == 0, 1, a)


def sqrt(a: Array) -> Array:
    """A square root whose slope at zero is zero instead of infinite."""
    return jnp.where(a == 0, 0, jnp.sqrt(nonzero(a)))


def nan_unless(ok: ArrayLike, a: Array) -> Array:
    """Mark a failed result, by a selection so that the NaN reaches no gradient."""
    return jnp.where(ok, a, jnp.nan)


def set_rows(a: Array, rows: Array, values: Array) -> Array:
    """`a` with new `rows`, among which `len(a)` is padding.

    A spare row takes the padding, as `checkify` counts an index that is dropped as an error.
    """
    return jnp.concatenate([a, a[:1]]).at[rows].set(values)[:-1]


def with_slope_of(value: Array, same: Array) -> Array:
    """`value`, with the derivatives of `same`, a less accurate way to the same finite number."""
    return lax.stop_gradient(value) + (same - lax.stop_gradient(same))


def epsilon(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps)


def accuracy(dtype: DTypeLike) -> float:
    """The largest estimated relative error at which a fast route is trusted."""
    return 1e-8 if jnp.finfo(dtype).bits == 64 else 1e-3


def cancellation_floor(error: Array, dtype: DTypeLike) -> Array:
    """Below this, one minus a leverage has too few digits, given the factorization's `error`."""
    return jnp.clip(error / accuracy(dtype), 4 * (epsilon(dtype) / accuracy(dtype)) ** 0.5, 0.5)


def default_rtol(dtype: DTypeLike, size: int) -> float:
    """The rank cutoff. Rounding errors add up like a random walk, hence the root.

    float64 has digits to spare for data that was itself computed; float32 has none.
    """
    return epsilon(dtype) * (2 + size**0.5) * (16 if jnp.finfo(dtype).bits == 64 else 1)


def offset_noise(dtype: DTypeLike) -> float:
    """The rounding noise to allow in a column, as a fraction of its size before centering.

    It is that of single entries, so unlike `default_rtol` it does not grow with the design.
    """
    return default_rtol(dtype, 4)


def column_noise(precision: DTypeLike, *, widened: bool) -> float:
    """`offset_noise` for the rank. In wider arithmetic, only the data's own rounding is left."""
    return 2 * epsilon(precision) if widened else offset_noise(precision)
