"""The fast route: Cholesky of the Gram matrix, with an estimate of its own error."""

import jax.numpy as jnp
from jax import Array

from jaxols._linalg.arithmetic import accuracy, dot, epsilon, nonzero, squares
from jaxols._linalg.cholesky import inverse_factor, rounding_error
from jaxols._linalg.factors import Roots, Route, Scale


def fast_route(
    M: Array, ridge: Array | None, known: Array | None, scale: Scale, rtol: Array
) -> tuple[Route, Array]:
    """Factor M if its only null space is the `known` one; the flag says whether that held."""
    k = M.shape[1]
    eye = jnp.eye(k, dtype=M.dtype)
    K = dot(M.T, M)
    rank = jnp.int32(k)
    if known is not None:
        # K is singular there by construction; a typical eigenvalue keeps it well conditioned.
        rank -= jnp.round(jnp.trace(known)).astype(jnp.int32)
        K += known * jnp.trace(K) / nonzero(rank).astype(M.dtype)
    C = inverse_factor(K)

    diagonal, inverse_diagonal = jnp.diag(K), squares(C, 0)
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

    def roots(C: Array) -> Roots:
        W = C.T if known is None else C.T - dot(known, C.T)
        W = jnp.where(trusted, W, 0)
        return Roots(W, M, W)

    ridged = None if ridge is None else roots(inverse_factor(K + ridge * eye))
    null = jnp.zeros_like(K) if known is None else known
    return Route(
        roots(C), ridged, null, rank, jnp.bool_(False), jnp.where(trusted, error, 0)
    ), trusted
