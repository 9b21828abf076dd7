"""The inverse square root of a symmetric matrix, with a derivative at repeated eigenvalues."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._jax.arithmetic import cross, dot, finite, nonzero
from jaxols._jax.batch import in_turn_on_cpu
from jaxols._jax.operation import Operation
from jaxols._linalg.decompositions import singular

_JACOBI = 24  # the order above which LAPACK is quicker than the kernel's rotations


class InverseRoot(NamedTuple):
    root: Array  # the pseudoinverse of the square root
    null: Array  # projects on the null space
    values: Array  # of `root + null`; these and the vectors are constants to differentiation
    vectors: Array


def _inverse_root(K: Array, floor: Array, B: Array | None) -> InverseRoot:
    values, V = jnp.linalg.eigh(finite(K))
    s = jnp.sqrt(jnp.where(values > floor, values, 0))
    if B is not None:
        s, V = singular(jnp.vstack([s[:, None] * V.T, B]))
    inverse = jnp.where(s > 0, 1 / nonzero(s), 0)
    root, null = (dot(V * a[None], V.T) for a in (inverse, (s == 0).astype(s.dtype)))
    return InverseRoot(root, null, 1 / nonzero(s), V)


def _tangent(found: InverseRoot, args: Any, dargs: Any) -> InverseRoot:
    """At constant rank. Y = root + null squares to an inverse, so dY solves Y dY + dY Y = d(Y²)."""
    (_, _, B), (change, _, dB) = args, dargs
    change = (change + change.T) / 2
    if B is not None:
        change += cross(B, dB) + cross(dB, B)
    turn = dot(found.root, found.root, change, found.null)
    dnull, Y = -turn - turn.T, found.root + found.null
    y, V = lax.stop_gradient((found.values, found.vectors))
    dY = lax.custom_linear_solve(
        lambda X: dot(Y, X) + dot(X, Y),
        -dot(Y, Y, change + dnull, Y, Y),
        lambda _, C: dot(V, dot(V.T, C, V) / (y[:, None] + y[None]), V.T),
        symmetric=True,
    )
    return InverseRoot(dY - dnull, dnull, jnp.zeros_like(y), jnp.zeros_like(V))


_operation = Operation(
    _inverse_root,
    lambda K, floor, B: InverseRoot(K, K, jax.ShapeDtypeStruct(K.shape[:1], K.dtype), K),  # type: ignore[arg-type]
    tangent=_tangent,
    kernel=lambda K, floor, B: {} if len(K) <= _JACOBI else None,
    over_batch=in_turn_on_cpu(_inverse_root),
)


def inverse_root(K: Array, floor: Array, B: Array | None = None) -> InverseRoot:
    """Of K + BᵀB, of full rank if B is given. K's eigenvalues below `floor` count as zero."""
    return _operation(K, floor, B)
