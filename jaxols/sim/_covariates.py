"""Models of covariates: the paper's two, and Gaussian rows with any covariance."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxols import _inputs
from jaxols._jax.arithmetic import dot, squares
from jaxols._linalg.covariances import check_covariance, square_root
from jaxols._linalg.orthogonal import gram_schmidt, principal_rows
from jaxols.sim._arguments import as_count, as_key
from jaxols.sim._normal import normal


def standard_normal(key: jax.Array, n: int, p: int, *, dtype: DTypeLike | None = None) -> jax.Array:
    """An `(n, p)` design of independent standard normal entries.

    Entries are drawn in float32 and then widened to `dtype` (by default JAX's float). That is
    cheaper, and gives the same design in both precisions, but no entry lies beyond about 5.4
    standard deviations. Draw noise with `jax.random.normal`.

    Example:
        >>> import jax
        >>> from jaxols import sim
        >>> sim.standard_normal(jax.random.key(0), 25, 200).shape
        (25, 200)
    """
    shape = (as_count("n", n), as_count("p", p))
    return normal(as_key(key), shape, _float_dtype(dtype))


def gaussian(
    key: jax.Array, n: int, covariance: Any, *, dtype: DTypeLike | None = None
) -> jax.Array:
    """An `(n, p)` design of independent normal rows, with mean zero and this covariance.

    `covariance` is a `(p, p)` matrix of any rank, or a vector for a diagonal one. One that is not
    semidefinite is an error, or NaN when traced. A constant one is factored once for a run. The
    underlying draws are those of `standard_normal`.

    Example:
        >>> import jax
        >>> from jaxols import sim
        >>> print(sim.gaussian(jax.random.key(0), 100_000, [1.0, 9.0]).std(0).round(1))
        [1. 3.]
    """
    shape, dtype = _inputs.numbers("covariance", covariance).shape, _float_dtype(dtype)
    if not shape or not shape[0]:
        raise ValueError(f"covariance must have shape (p,) or (p, p); got {shape}.")
    R = square_root(check_covariance("covariance", covariance, (shape[:1], shape[:1] * 2)), dtype)
    draws = standard_normal(key, n, len(R), dtype=dtype)
    return dot(draws, R) if R.ndim == 2 else draws * R[None]


def spiked(
    key: jax.Array,
    n: int,
    p: int,
    *,
    spikes: int = 10,
    strength: tuple[float, float] = (10, 20),
    scale: ArrayLike = 1.0,
    dtype: DTypeLike | None = None,
) -> jax.Array:
    """An `(n, p)` design `X = U Σ^½` from the spiked model, for `n <= p`; `gaussian` has no limit.

    `U` is uniform among matrices with orthonormal rows, and `Σ = scale² (I + sum(λ v vᵀ))`.
    Each spike has its own direction `v`, uniform on the sphere, and its own `λ`, uniform between
    the two ends of `strength`. Every key draws new spikes. Rows have length about `scale`, where
    those of `standard_normal` have length about `√p`.

    `scale` may be traced; the other options may not. The underlying draws are made in float32,
    and the arithmetic is done in `dtype` (by default JAX's float).

    Example:
        >>> import jax
        >>> from jaxols import sim
        >>> X = sim.spiked(jax.random.key(0), 3, 50, spikes=0, scale=2.0)
        >>> print(f"{(X[0] ** 2).sum():.2f}")
        4.00
    """
    n, p, spikes = as_count("n", n), as_count("p", p), as_count("spikes", spikes, minimum=0)
    if n > p:
        raise ValueError(f"The spiked model has orthonormal rows, so needs n <= p; got {n=}, {p=}.")
    low, high = _strength_range(strength)
    dtype = _float_dtype(dtype)
    scale = _as_scale(scale, dtype)

    normal_key, strength_key = jax.random.split(as_key(key))
    draws = normal(normal_key, (spikes + n, p), dtype)
    U = gram_schmidt(draws[spikes:])
    if spikes == 0:
        return scale * U
    strengths = jax.random.uniform(strength_key, (spikes, 1), jnp.float32, low, high).astype(dtype)
    B = jnp.sqrt(strengths) * _unit_rows(draws[:spikes])
    # (I + BᵀB)^½ = I + Bᵀ f(BBᵀ) B with f(s) = 1 / (1 + √(1 + s)): no p-by-p array is needed,
    # and nothing is divided by an eigenvalue, so the spikes may be dependent.
    C = principal_rows(B)
    C /= jnp.sqrt(1 + jnp.sqrt(1 + squares(C, 1)))[:, None]
    return scale * (U + dot(dot(U, C.T), C))


def _unit_rows(A: jax.Array) -> jax.Array:
    return A / jnp.linalg.norm(A, axis=1, keepdims=True)


def _float_dtype(dtype: DTypeLike | None) -> np.dtype:
    widest = np.dtype(jnp.result_type(float))
    chosen = widest if dtype is None or dtype is float else np.dtype(dtype)
    if chosen not in (np.float32, np.float64):
        raise TypeError(f"dtype must be float32 or float64, got {chosen}.")
    if chosen.itemsize > widest.itemsize:
        raise ValueError(
            'dtype is float64, but x64 is off. Call jax.config.update("jax_enable_x64", True).'
        )
    return chosen


def _strength_range(strength: Any) -> tuple[float, float]:
    try:
        low, high = map(float, strength)
    except (TypeError, ValueError):
        raise TypeError(
            f"strength must be a pair of numbers (low, high), not traced, got {strength!r}."
        ) from None
    if not 0 <= low <= high < math.inf:
        raise ValueError(f"strength must be finite with 0 <= low <= high, got {strength!r}.")
    return low, high


def _as_scale(scale: Any, dtype: np.dtype) -> jax.Array:
    if np.ndim(scale) != 0:
        raise ValueError(f"scale must be a scalar, got shape {np.shape(scale)}.")
    if not isinstance(scale, jax.core.Tracer) and not 0 <= float(scale) < math.inf:
        raise ValueError(f"scale must be finite and not negative, got {scale}.")
    scale = jnp.asarray(scale, dtype)
    return jnp.where(jnp.isfinite(scale) & (scale >= 0), scale, jnp.nan)
