"""The fast route: Cholesky of the Gram matrix, with an estimate of its own error."""

from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols._linalg.arithmetic import accuracy, dot, epsilon, nonzero, squares
from jaxols._linalg.batching import by_platform
from jaxols._linalg.cholesky import inverse_factor, rounding_error
from jaxols._linalg.factors import Route, Scale


class Known(NamedTuple):
    """A null space that M has by construction: orthonormal columns, and whole coordinates."""

    basis: Array
    coordinates: Array  # a mask

    def projector(self) -> Array:
        return dot(self.basis, self.basis.T) + jnp.diag(self.coordinates.astype(self.basis.dtype))

    def rank(self) -> Array:
        columns = jnp.round(squares(self.basis)).astype(jnp.int32)
        return columns + jnp.sum(self.coordinates, dtype=jnp.int32)

    def clear(self, C: Array) -> Array:
        """C with its rows projected off this space."""
        return jnp.where(self.coordinates[None], 0, C) - dot(dot(C, self.basis), self.basis.T)


def _lower_gram(M: Array) -> Array:
    """MᵀM on and below the diagonal, by block rows: Cholesky reads nothing else."""
    k = M.shape[1]
    edges = np.linspace(0, k, 1 + (1 if k < 64 else 2 if k < 256 else 4)).astype(int)
    rows = [jnp.pad(dot(M.T[a:b], M.T[:b].T), ((0, 0), (0, k - b))) for a, b in pairwise(edges)]
    return jnp.vstack(rows)


def _diagonal(K: Array) -> Array:
    """A strided slice, as `jnp.diag` is a gather."""
    return lax.slice(K.ravel(), [0], [K.size], [len(K) + 1])


def fast_route(
    M: Array, ridge: Array | None, known: Known | None, scale: Scale, rtol: Array
) -> tuple[Route, Array]:
    """Factor M if its only null space is the `known` one. Unless the flag says that this held,
    the factors may not even be finite."""
    k = M.shape[1]
    K = by_platform(M, cpu=_lower_gram, default=lambda M: dot(M.T, M))
    rank, null = jnp.int32(k), jnp.zeros_like(K)
    if known is not None:
        # K is singular there by construction; a typical eigenvalue keeps it well conditioned.
        rank, null = rank - known.rank(), known.projector()
        K += null * (jnp.sum(_diagonal(K)) / nonzero(rank).astype(M.dtype))
    C = inverse_factor(K)

    diagonal, inverse_diagonal = _diagonal(K), squares(C, 0)
    error = rounding_error(diagonal, inverse_diagonal)
    condition = jnp.sqrt(
        jnp.sum((diagonal + squares(scale.long) * scale.short**2) * inverse_diagonal)
    )
    safe = float(jnp.finfo(M.dtype).tiny) / epsilon(M.dtype)  # squares flush to zero below it
    trusted = (
        (error + epsilon(M.dtype) * condition < accuracy(M.dtype))
        & (rtol * condition * k**0.5 < 1)  # the stable route would find the same rank
        & jnp.all((diagonal > safe) & (diagonal < 1 / safe))
    )

    def root(C: Array) -> Array:
        return (C if known is None else known.clear(C)).T

    ridged = None
    if ridge is not None:
        W = root(inverse_factor(K + ridge * jnp.eye(k, dtype=M.dtype)))
        ridged = W, W
    return Route(M, root(C), ridged, null, rank, jnp.bool_(False), error), trusted
