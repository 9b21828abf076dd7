"""The unpenalized columns T, and projecting them out."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxols._linalg.arithmetic import dot, epsilon, nonzero, norms, squares
from jaxols._linalg.decomposition import decompose
from jaxols._linalg.factors import Scale


class Block(NamedTuple):
    """An orthonormal basis of T, with zeros past its rank: T† = inverse @ basisᵀ."""

    basis: Array
    inverse: Array
    rank: Array
    fast: Array

    def solve(self, v: Array) -> Array:
        """T† v."""
        return dot(self.inverse, self.basis.T, v)

    def remove(self, v: Array) -> Array:
        """v's residuals on T."""
        if not self.basis.shape[1]:
            return v
        v = v - dot(self.basis, self.basis.T, v)
        # A second pass clears the rounding that a large mean leaves behind.
        return v - lax.stop_gradient(dot(self.basis, self.basis.T, v))

    def essential(self) -> Array:
        """The rows without which T loses rank."""
        return 1 - squares(self.basis, 1) < 32 * epsilon(self.basis.dtype)


def block(T: Array, rows: Array, rtol: Array, solver: str) -> Block:
    """Factor T, whose rows have been scaled by `rows`."""
    n, t = T.shape
    if t <= 1:  # an intercept needs no factorization
        size = nonzero(norms(T, 0))[None]
        unit = T / size
        length = jnp.sqrt(nonzero(squares(unit, 0)))[None]
        inverse = jnp.where(jnp.any(T != 0), 1 / (size * length), 0).reshape(t, t)
        return Block(unit / length, inverse, jnp.any(T != 0).astype(jnp.int32), jnp.bool_(True))
    exact = Scale(jnp.zeros(n, T.dtype), jnp.zeros(t, T.dtype), rows)
    found = decompose(T, exact, rtol, solver=solver)
    Q = jnp.where(rows[:, None] > 0, found.plain.Q, 0)
    # One Newton-Schulz step squares Cholesky's loss of orthogonality.
    polish = (3 * jnp.eye(t, dtype=T.dtype) - dot(Q.T, Q)) / 2
    return Block(dot(Q, polish), dot(found.plain.W, polish), found.rank, found.fast)


def partial(T: Array, factored: Block, W: Array) -> tuple[Array, Array, Array]:
    """W's residuals on T, its coefficients on T, and each column's size before cancellation."""
    slopes = factored.solve(W)
    if T.shape[1] == 0:
        return W, slopes, jnp.zeros(W.shape[1], W.dtype)
    Z = factored.remove(W)
    size = lax.stop_gradient(dot(norms(T, 0), jnp.abs(slopes)))
    # A column in T's span leaves noise, which could pass for signal beside smaller columns.
    relative = squares(lax.stop_gradient(Z) / nonzero(size)[None], 0)
    spanned = (relative <= (8 * epsilon(W.dtype)) ** 2) & (size > 0)
    Z = Z - lax.stop_gradient(jnp.where(spanned[None], Z, 0))
    return Z, slopes, jnp.where(spanned, 0, size)
