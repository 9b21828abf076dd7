"""The inverse of a Cholesky factor, from which everything on the fast route is a product."""

import jax.numpy as jnp
from jax import Array, lax

from jaxols._linalg.arithmetic import accuracy, dot, epsilon, squares
from jaxols._linalg.batching import by_platform, one_at_a_time
from jaxols._linalg.slopes import attach

# Up to this order, elimination across the whole batch beats a LAPACK call for each problem.
_ELIMINATE = 8


def _eliminate(K: Array) -> Array:
    """Reduce [K | I] to [Lᵀ | L⁻¹] by elementwise steps."""
    k = len(K)
    index = jnp.arange(k)[:, None]

    def step(j: Array, rows: Array) -> Array:
        pivot = rows[j] * lax.rsqrt(rows[j, j])
        below = jnp.where(index > j, rows - pivot[:k, None] * pivot[None], rows)
        return jnp.where(index == j, pivot[None], below)

    return lax.fori_loop(0, k, step, jnp.hstack([K, jnp.eye(k, dtype=K.dtype)]))[:, k:]


def _library(K: Array) -> Array:
    L = lax.linalg.cholesky(K, symmetrize_input=False)
    return lax.linalg.triangular_solve(
        L, jnp.eye(len(K), dtype=K.dtype), left_side=True, lower=True
    )


def _by_halves(K: Array, depth: int = 2) -> Array:
    """Products outrun LAPACK's triangular solves, but each level doubles the compile time."""
    if depth == 0 or len(K) <= 32:
        return _library(K)
    h = len(K) // 2
    first = _by_halves(K[:h, :h], depth - 1)
    link = dot(K[h:, :h], first.T)
    second = _by_halves(K[h:, h:] - dot(link, link.T), depth - 1)
    corner = jnp.zeros((h, len(K) - h), K.dtype)
    return jnp.block([[first, corner], [-dot(second, link, first), second]])


def inverse_factor(K: Array) -> Array:
    """L⁻¹ for K = LLᵀ; not finite if K is not positive definite. Not differentiable."""
    if len(K) <= _ELIMINATE:
        return _eliminate(K)
    return one_at_a_time(lambda K: by_platform(K, cpu=_by_halves, default=_library))(K)


def rounding_error(scale: Array, inverse_diagonal: Array) -> Array:
    """The relative error to expect in K⁻¹ when K's diagonal has the given scale.

    This is epsilon times the sum of the variance inflation factors, which bounds the
    condition number of K once equilibrated; Cholesky is blind to diagonal scaling.
    """
    return 2 * epsilon(scale.dtype) * jnp.sum(scale * inverse_diagonal)


@attach
def _differentiable(C: Array, K: Array, dK: Array) -> Array:
    change = dot(C, dK, C.T)
    change = (change + change.T) / 2
    return -dot(jnp.tril(change) - jnp.diag(jnp.diag(change)) / 2, C)


def whitener(
    K: Array, scale: Array | None = None, *, limit: float | None = None
) -> tuple[Array, Array]:
    """L⁻¹ for K = LLᵀ, and whether it can be trusted; zeros if not.

    `scale` is the size of what K's diagonal was computed from, if that is larger. `limit`
    is the rounding error to allow, and defaults to the dtype's accuracy.
    """
    fixed = lax.stop_gradient(K)
    C = inverse_factor(fixed)
    scale = jnp.diag(fixed) if scale is None else lax.stop_gradient(scale)
    trusted = rounding_error(scale, squares(C, 0)) < (limit or accuracy(K.dtype))
    return _differentiable(jnp.where(trusted, C, 0), K), trusted
