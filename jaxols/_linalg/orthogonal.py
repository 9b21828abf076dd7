"""Making rows orthogonal, for the models of covariates. Neither way has a derivative."""

import jax.numpy as jnp
from jax import Array, lax

from jaxols._jax.arithmetic import cross, dot
from jaxols._jax.batch import in_turn_on_cpu
from jaxols._jax.operation import Operation
from jaxols._linalg.decompositions import orthogonal_rows, pivoted_qr


def _gram_schmidt(A: Array) -> Array:
    """Orthonormal rows, each along the part of A's row that the earlier ones leave."""
    Q, R = lax.platform_dependent(
        A.T,
        cpu=lambda A: tuple(jnp.linalg.qr(A)),
        default=lambda A: pivoted_qr(A, in_order=True)[:2],
    )
    return jnp.where(jnp.diagonal(R)[:, None] < 0, -Q.T, Q.T)


def _principal_rows(A: Array) -> Array:
    """Σ Vᵀ for A = U Σ Vᵀ, in any order and with any signs."""
    return lax.platform_dependent(
        A, cpu=lambda A: cross(jnp.linalg.eigh(dot(A, A.T))[1], A), default=orthogonal_rows
    )


gram_schmidt, principal_rows = (
    Operation(f, lambda A: A, kernel=lambda A: {}, over_batch=in_turn_on_cpu(f))
    for f in (_gram_schmidt, _principal_rows)
)
