"""The inverse of a Cholesky factor, from which everything on the fast route is a product."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxols._linalg.arithmetic import accuracy, dot, epsilon, squares
from jaxols._linalg.axes import varying
from jaxols._linalg.batching import by_platform, one_at_a_time
from jaxols._linalg.slopes import attach

# Up to this order, elimination across the whole batch beats a LAPACK call for each problem.
_ELIMINATE = 12
# Past this order, OpenBLAS starts threads that fight XLA's for the cores.
_LIBRARY = 32
# Past this order, both halves of a matrix go through the same compiled code.
_SHARE = 128


@custom_vmap
def _eliminate(K: Array) -> Array:
    """L⁻¹ from K's upper triangle, by row reduction: each cleared column makes room for one of
    the inverse. A batch comes last, as that is the axis that a CPU vectorizes."""
    index = jnp.arange(len(K)).reshape(-1, *[1] * (K.ndim - 2))

    def step(j: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        # The pivot row is carried over, so that the update reads no array that it writes.
        A, factors, pivot = state
        A = jnp.where((index[:, None] >= j) & (index == j - 1)[None], 0, A)
        A -= factors[:, None] * pivot[None]
        row = A[j]
        return A, jnp.where(index > j, row / row[j][None], 0), jnp.where(index == j, 1, row)

    A = lax.fori_loop(0, len(K), step, varying((K, *[jnp.zeros_like(K[0])] * 2)))[0]
    below, on = index[:, None] > index[None], index[:, None] == index[None]
    pivots = jnp.sum(jnp.where(on, A, 0), axis=1, keepdims=True)
    return jnp.where(below, A, on.astype(A.dtype)) * lax.rsqrt(pivots)


@_eliminate.def_vmap
def _eliminate_rule(size: int, batched: Any, K: Array) -> tuple[Array, bool]:
    return jnp.moveaxis(_eliminate(jnp.moveaxis(K, 0, -1)), -1, 0), True


def _library(K: Array) -> Array:
    L = lax.linalg.cholesky(K, symmetrize_input=False)
    return lax.linalg.triangular_solve(
        L, jnp.eye(len(K), dtype=K.dtype), left_side=True, lower=True
    )


def _by_halves(K: Array) -> Array:
    """L⁻¹ by block elimination, since products outrun LAPACK's triangular solves."""
    k = len(K)
    h = k // 2
    if k <= _LIBRARY:
        return _library(K)
    if k > _SHARE and k % 2:  # one more row of the identity makes the halves alike
        return _by_halves(jnp.pad(K, (0, 1)).at[k, k].set(1))[:k, :k]

    def rest(first: Array) -> tuple[Array, Array]:
        link = dot(K[h:, :h], first.T)
        return K[h:, h:] - dot(link, link.T), dot(link, first)

    def half(state: tuple[Array, Array], more: Array) -> tuple[tuple[Array, Array], Array]:
        C = _by_halves(state[0])
        return lax.cond(more, lambda: rest(C), lambda: state), C

    if k > _SHARE:
        turns = jnp.array([True, False])
        (_, slopes), (first, second) = lax.scan(half, (K[:h, :h], K[h:, :h]), turns)
    else:
        first = _by_halves(K[:h, :h])
        schur, slopes = rest(first)
        second = _by_halves(schur)
    return jnp.block([[first, jnp.zeros((h, k - h), K.dtype)], [-dot(second, slopes), second]])


def inverse_factor(K: Array) -> Array:
    """L⁻¹ for K = LLᵀ, from K's lower triangle; not finite unless K is positive definite.

    Not differentiable.
    """
    if len(K) <= _ELIMINATE:
        return by_platform(K, cpu=lambda K: _eliminate(K.T), default=_library)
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
