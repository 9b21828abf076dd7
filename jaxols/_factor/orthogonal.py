"""Making rows orthogonal, for the models of covariates. Neither way has a derivative."""

import jax.numpy as jnp
from jax import Array

from jaxols._runtime.arithmetic import cross, dot
from jaxols._runtime.batch import in_turn_on_cpu
from jaxols._runtime.primitive import Operation


def _gram_schmidt(A: Array) -> Array:
    """Orthonormal rows, each along the part of A's row that the earlier ones leave."""
    Q, R = jnp.linalg.qr(A.T)
    return jnp.where(jnp.diagonal(R)[:, None] < 0, -Q.T, Q.T)


def _principal_rows(A: Array) -> Array:
    """Σ Vᵀ for A = U Σ Vᵀ, in any order and with any signs."""
    return cross(jnp.linalg.eigh(dot(A, A.T))[1], A)


gram_schmidt, principal_rows = (
    Operation(f, lambda A: A, kernel=lambda A: {}, over_batch=in_turn_on_cpu(f))
    for f in (_gram_schmidt, _principal_rows)
)
