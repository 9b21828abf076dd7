"""The inverse of a Cholesky factor, with an estimate of its own error."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._jax.arithmetic import accuracy, dot, epsilon, squares
from jaxols._jax.batch import in_turn_on_cpu
from jaxols._jax.operation import Operation


class Whitener(NamedTuple):
    """C = L⁻¹ for K = LLᵀ, or zeros if that cannot be trusted."""

    C: Array
    trusted: Array


def inflation(scale: Array, C: Array) -> Array:
    """The sum of the variance inflation factors, when K's diagonal has the given scale.

    It bounds the condition number of K once equilibrated; Cholesky is blind to diagonal scaling.
    """
    return jnp.sum(scale * squares(C, 0))


def _whitener(K: Array, scale: Array | None, *, limit: float) -> Whitener:
    L = lax.linalg.cholesky(K, symmetrize_input=False)
    C = lax.linalg.triangular_solve(L, jnp.eye(len(K), dtype=K.dtype), left_side=True, lower=True)
    trusted = 2 * epsilon(K.dtype) * inflation(jnp.diag(K) if scale is None else scale, C) < limit
    return Whitener(jnp.where(trusted, C, 0), trusted)


def _whitener_tangent(found: Whitener, args: Any, dargs: Any, *, limit: float) -> Whitener:
    change = dot(found.C, dargs[0], found.C.T)
    change = (change + change.T) / 2
    return found._replace(C=-dot(jnp.tril(change) - jnp.diag(jnp.diag(change)) / 2, found.C))


_operation = Operation(
    _whitener,
    lambda K, scale, limit: Whitener(K, jax.ShapeDtypeStruct((), bool)),  # type: ignore[arg-type]
    tangent=_whitener_tangent,
    kernel=lambda K, scale, limit: {"limit": limit},
    over_batch=in_turn_on_cpu(_whitener),
)


def whitener(K: Array, scale: Array | None = None, *, limit: float | None = None) -> Whitener:
    """The inverse of the Cholesky factor of K, from its lower triangle.

    `scale` is the size of what K's diagonal was computed from, if that is larger. `limit`
    is the rounding error to allow, and defaults to the dtype's accuracy.
    """
    return _operation(K, scale, limit=limit or accuracy(K.dtype))
