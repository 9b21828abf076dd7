"""The fast route: Cholesky of the Gram matrix, with an estimate of its own error."""

from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxols._linalg.arithmetic import accuracy, dot, epsilon, nonzero, squares
from jaxols._linalg.batching import by_platform
from jaxols._linalg.cholesky import inverse_factor, rounding_error
from jaxols._linalg.factors import Route, Scale


def _lower_gram(M: Array) -> Array:
    """MᵀM on and below the diagonal, by block rows: Cholesky reads nothing else."""
    k = M.shape[1]
    edges = np.linspace(0, k, 1 + (1 if k < 64 else 2 if k < 256 else 4)).astype(int)
    rows = [jnp.pad(dot(M.T[a:b], M.T[:b].T), ((0, 0), (0, k - b))) for a, b in pairwise(edges)]
    return jnp.vstack(rows)


def fast_route(
    M: Array, ridge: Array | None, known: Array | None, scale: Scale, rtol: Array
) -> tuple[Route, Array]:
    """Factor M if its only null space is the `known` one; the flag says whether that held."""
    k = M.shape[1]
    eye = jnp.eye(k, dtype=M.dtype)
    K = by_platform(M, cpu=_lower_gram, default=lambda M: dot(M.T, M))
    rank = jnp.int32(k)
    if known is not None:
        # K is singular there by construction; a typical eigenvalue keeps it well conditioned.
        rank -= jnp.round(jnp.trace(known)).astype(jnp.int32)
        K += known * jnp.trace(K) / nonzero(rank).astype(M.dtype)
    C = inverse_factor(K)

    diagonal, inverse_diagonal = jnp.sum(jnp.where(eye > 0, K, 0), 1), squares(C, 0)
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
        return jnp.where(trusted, C.T if known is None else C.T - dot(known, C.T), 0)

    ridged = None if ridge is None else (W := root(inverse_factor(K + ridge * eye)), W)
    null = jnp.zeros_like(K) if known is None else known
    route = Route(M, root(C), ridged, null, rank, jnp.bool_(False), jnp.where(trusted, error, 0))
    return route, trusted
