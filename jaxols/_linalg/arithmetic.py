"""Products at full precision, and the accuracy that each dtype is held to."""

import functools

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike


def dot(*factors: Array) -> Array:
    """Multiply from right to left, so that a thin last factor keeps every step cheap."""
    # GPUs and TPUs round float32 inputs to 10 or 7 bits unless each product asks otherwise.
    return functools.reduce(
        lambda right, left: jnp.matmul(left, right, precision=lax.Precision.HIGHEST),
        reversed(factors),
    )


def cross(A: Array, v: Array) -> Array:
    """Aᵀ v. Given `A.T` and a single column, a CPU would walk A across its rows, at a fifth of
    the speed."""
    return jnp.einsum("ij,ik->jk", A, v, precision=lax.Precision.HIGHEST)


def finite(a: Array) -> Array:
    """Zeros in place of bad values, which must reach neither LAPACK nor a gradient."""
    return jnp.where(jnp.isfinite(a), a, 0)


def squares(a: Array, axis: int | None = None) -> Array:
    """Sum of squares."""
    return jnp.sum(a * a, axis=axis)


def norms(a: Array, axis: int) -> Array:
    """Euclidean norms that neither overflow nor underflow; constants to differentiation."""
    a = lax.stop_gradient(a)
    top = jnp.max(jnp.abs(a), axis=axis, keepdims=True, initial=0)
    return jnp.squeeze(top, axis) * jnp.sqrt(squares(a / nonzero(top), axis))


def nonzero(a: Array) -> Array:
    """Ones in place of zeros, to divide by."""
    return jnp.where(a == 0, 1, a)


def sqrt(a: Array) -> Array:
    """A square root whose slope at zero is zero instead of infinite."""
    return jnp.where(a == 0, 0, jnp.sqrt(nonzero(a)))


def nan_unless(ok: ArrayLike, a: Array) -> Array:
    """Mark a failed result, by a selection so that the NaN reaches no gradient."""
    return jnp.where(ok, a, jnp.nan)


def epsilon(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps)


def accuracy(dtype: DTypeLike) -> float:
    """The largest estimated relative error at which a fast route is trusted."""
    return 1e-8 if jnp.finfo(dtype).bits == 64 else 1e-3


def default_rtol(dtype: DTypeLike, size: int) -> float:
    """The rank cutoff. Rounding errors add up like a random walk, hence the root.

    float64 has digits to spare for data that was itself computed; float32 has none.
    """
    return epsilon(dtype) * (2 + size**0.5) * (16 if jnp.finfo(dtype).bits == 64 else 1)
