"""The eigenvectors of a design's smaller Gram matrix, which invert it at every ridge."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._jax.arithmetic import by_rows, cross, dot, epsilon, finite, nonzero
from jaxols._jax.batch import in_turn_on_cpu
from jaxols._jax.operation import Operation
from jaxols._linalg.factors import Factors
from jaxols._linalg.from_gram import projected_gram
from jaxols._linalg.problem import Problem, is_valid
from jaxols._linalg.routes import projected_columns


def _eigh(K: Array) -> tuple[Array, Array]:
    V, values = lax.linalg.eigh(finite(K), symmetrize_input=False)
    return values, V


def _shapes(K: Any) -> Any:
    return jax.ShapeDtypeStruct(K.shape[:1], K.dtype), K


eigenvectors = Operation(_eigh, _shapes, over_batch=in_turn_on_cpu(_eigh))


class Spectrum(NamedTuple):
    """With S = diag(1 / (values + ridge)): G = U S Uᵀ if wide, and the hat matrix of Z if tall."""

    factors: Factors  # all but the inverse
    values: Array
    U: Array
    back: Array  # to the penalized coefficients: Z if wide, and the eigenvectors if tall
    noise: Array  # the error in the values; infinite if the design cannot be served at all
    cutoff: Array  # a least eigenvalue above this keeps the rank full

    def error(self, ridge: Array) -> Array:
        """The relative error of the inverse at each ridge."""
        least = self.values[0] + ridge
        return jnp.where(least > self.cutoff, self.noise / nonzero(least), jnp.inf)


def spectrum(problem: Problem) -> Spectrum:
    """It is a constant to differentiation."""
    problem = lax.stop_gradient(problem)
    if problem.columns.dual:
        (f, K, offset), trusted = projected_gram(problem), jnp.bool_(True)
        Z = K[:0]
    else:
        (f, Z, trusted), offset = projected_columns(problem), jnp.zeros_like(problem.rtol)
        K = by_rows(Z, Z) if f.wide else cross(Z, Z)
        if (null := f.expected_null()) is not None:  # a typical eigenvalue in place of the zeros
            K += null.projector() * (jnp.trace(K) / nonzero(len(K) - null.size).astype(K.dtype))
    values, V = eigenvectors(K)
    top, eps = values[-1], epsilon(K.dtype)
    safe = float(jnp.finfo(K.dtype).tiny) / eps**2
    trusted &= is_valid(problem) & jnp.isfinite(K).all() & (safe < top) & (top < 1 / safe)
    noise = jnp.where(trusted, 2 * eps * top + offset, jnp.inf)
    cutoff = top * (f.rtol * len(K)) ** (1 if problem.columns.dual else 2)
    U, back = (f.off_span(V), Z) if f.wide else (dot(Z, V), V)
    return Spectrum(f, values, U, back, noise, cutoff)
