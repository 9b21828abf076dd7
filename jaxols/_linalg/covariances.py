"""A covariance that users give: a number, a vector for a diagonal one, or a matrix.

One that is known is checked and decomposed on the host, and so never again in a compiled loop.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols import _inputs
from jaxols._inputs.checks import Host
from jaxols._jax.arithmetic import default_rtol, dot, epsilon, finite, sqrt
from jaxols._jax.compiling import once
from jaxols._linalg.roots import inverse_root
from jaxols._linalg.whitener import whitener


def rounding_of(S: Host) -> np.dtype:
    return np.dtype(
        np.float32 if jnp.issubdtype(S.dtype, jnp.floating) and S.itemsize < 8 else float
    )


def _correlations(S: Any, xp: Any) -> tuple[Any, Any]:
    """With the standard deviations that they were divided by."""
    sizes = xp.sqrt(xp.where(xp.diag(S) > 0, xp.diag(S), 1))
    return S / sizes[:, None] / sizes[None], sizes


def check_covariance(name: str, value: Any, shapes: tuple[tuple[int, ...], ...]) -> Host:
    """It has one of these `shapes`, and is semidefinite unless traced."""
    S = _inputs.numbers(name, value)
    if S.shape not in shapes:
        raise ValueError(f"{name} must have shape {' or '.join(map(str, shapes))}; got {S.shape}.")
    _inputs.check_values(name, S, nonnegative=S.ndim < 2)
    if S.ndim == 2 and not _inputs.traced(S):
        C, slack = _correlations(np.asarray(S, float), np)[0], epsilon(rounding_of(S)) ** 0.5
        if np.abs(C - C.T).max(initial=0) > slack:
            raise ValueError(f"{name} is not symmetric, so it is no covariance.")
        try:
            np.linalg.cholesky(C + slack * np.eye(len(C)))
        except np.linalg.LinAlgError:
            least = np.linalg.eigvalsh(np.asarray(S, float))[0]
            raise ValueError(
                f"{name} is not positive semidefinite: its least eigenvalue is {least:.3g}."
            ) from None
    return S


@once
def _is_semidefinite(S: Array) -> Array:
    S = lax.stop_gradient(S)
    if S.ndim < 2:
        return jnp.all(jnp.isfinite(S) & (S >= 0))
    C, slack = _correlations(finite(S), jnp)[0], epsilon(S.dtype) ** 0.5
    definite = whitener(C + slack * jnp.eye(len(C), dtype=S.dtype), limit=np.inf).trusted
    return jnp.isfinite(S).all() & jnp.all(jnp.abs(C - C.T) <= slack) & definite


class Covariance(NamedTuple):
    """Finite, and arbitrary unless `valid`."""

    values: Array
    valid: Array

    @staticmethod
    def of(S: Host, dtype: Any) -> "Covariance":
        """From the result of `check_covariance`."""
        values = _inputs.cast(S, dtype)
        if not _inputs.traced(S):
            return Covariance(values, np.True_)  # type: ignore[arg-type]
        return Covariance(finite(values), _is_semidefinite(values))

    def times(self, A: Array) -> Array:
        return dot(self.values, A) if self.values.ndim == 2 else self.values.reshape(-1, 1) * A


@once
def _traced_root(S: Array) -> Array:
    if S.ndim < 2:
        return sqrt(jnp.abs(S))
    C, sizes = _correlations(S, jnp)
    floor = default_rtol(S.dtype, len(S)) * lax.stop_gradient(jnp.abs(C).sum(0).max())
    return dot(C, inverse_root(C, floor).root) * sizes[None]


def square_root(S: Host, dtype: Any) -> Array:
    """R with RᵀR = S, of the same rank, or a vector for a diagonal S. NaN if there is none."""
    if _inputs.traced(S) or S.ndim < 2:
        given = Covariance.of(S, dtype)
        return jnp.where(given.valid, _traced_root(given.values), jnp.nan)
    C, sizes = _correlations(np.asarray(S, float), np)
    values, V = np.linalg.eigh(C)
    floor = default_rtol(rounding_of(S), len(S)) * np.abs(C).sum(0).max()
    return _inputs.cast(V * np.sqrt(np.where(values > floor, values, 0)) @ V.T * sizes, dtype)
