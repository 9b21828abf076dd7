"""The limit of the risk as n and p grow together (Hastie, Montanari, Rosset and Tibshirani, 2022).

The random design acts on β as a ridge of κ on Σ itself would. With S = Σ (Σ + κ)⁻¹, κ solves
κ (n - tr S) = ridge. Everything is computed in Σ's eigenvectors.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols import _inputs
from jaxols._fit.solution import as_matrix
from jaxols._inference.risk import Risk
from jaxols._inputs.checks import Host
from jaxols._inputs.precision import in_data_precision
from jaxols._jax.arithmetic import (
    cross,
    default_rtol,
    dot,
    finite,
    nan_unless,
    nonzero,
    squares,
    with_slope_of,
)
from jaxols._jax.batch import varying
from jaxols._jax.compiling import program
from jaxols._linalg.covariances import Covariance, check_covariance, rounding_of
from jaxols._linalg.spectrum import eigenvectors
from jaxols._linalg.whitener import whitener


class _Shrunk(NamedTuple):
    slack: Array  # n - tr S
    spare: Array  # n - tr S²
    d: Array  # tr S²
    missed: Array  # κ² βᵀ Σ (Σ + κ)⁻² β


def _shrink(n: Array, Sigma: Array, beta: Array, kappa: Array) -> _Shrunk:
    """For a Σ that is a vector, or a diagonal matrix whose derivative need not be diagonal."""
    if Sigma.ndim == 1:
        kept, lost = (jnp.where(Sigma > 0, a / nonzero(Sigma + kappa), 0) for a in (Sigma, kappa))
        both, d, left = kept * lost, kept**2, lost[:, None] * beta
    else:
        C = whitener(Sigma + jnp.diag(kappa + (jnp.diag(Sigma) == 0)), limit=np.inf).C
        S, T = dot(Sigma, cross(C, C)), kappa * cross(C, C)
        kept, lost, both, d, left = (
            jnp.diag(S),
            jnp.diag(T),
            jnp.sum(S * T, 1),
            squares(S, 1),
            dot(T, beta),
        )
    # A share near one is counted as one less what it loses, which does not cancel beside n.
    near = kept > 0.5
    whole = n - jnp.sum(near).astype(n.dtype)
    slack, spare = (whole + jnp.where(near, *a).sum() for a in ((lost, -kept), (lost + both, -d)))
    missed = jnp.sum(left * Covariance(Sigma, jnp.bool_(True)).times(left), axis=0)
    return _Shrunk(slack, spare, d.sum(), missed)


def _bisect(n: Array, values: Array, ridge: Array) -> Array:
    """κ, by its logarithm, as it can be as small as the n-th eigenvalue."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        kappa = jnp.exp(middle := (ends[0] + ends[1]) / 2)
        above = kappa * _shrink(n, values, values[:, None], kappa).slack > ridge
        return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

    bottom = jnp.full_like(n, np.log(jnp.finfo(n.dtype).tiny))
    kappa = jnp.exp(
        lax.fori_loop(
            0, 64, halve, varying((bottom, jnp.log(nonzero((ridge + values.sum()) / n))), values)
        )[1]
    )
    return jnp.where((ridge == 0) & (jnp.sum(values > 0).astype(n.dtype) <= n), 0, kappa)


@program
def _asymptotic_risk(n: Array, beta: Array, noise: Array, rows: Covariance, ridge: Array) -> Risk:
    numbers = jnp.stack([n, noise, ridge])
    ok = (
        rows.valid
        & jnp.all(jnp.isfinite(numbers) & (numbers >= 0))
        & (n > 0)
        & jnp.isfinite(beta).all(0)
    )
    n, noise, ridge = jnp.where(jnp.any(ok), numbers, 1)
    Sigma, B = rows.values, as_matrix(finite(beta))
    if Sigma.ndim == 2:
        values, V = eigenvectors(lax.stop_gradient(Sigma))
        seen = values > default_rtol(n.dtype, len(values)) * values[-1]
        values, turned = jnp.where(seen, values, 0), dot(V.T, Sigma, V) * jnp.outer(seen, seen)
        Sigma, B = with_slope_of(jnp.diag(values), turned), dot(V.T, B)
    kappa = _bisect(*lax.stop_gradient((n, Sigma if Sigma.ndim == 1 else values, ridge)))
    for _ in range(2):  # Newton's steps change nothing, and give κ three derivatives
        at = _shrink(n, Sigma, B, kappa)
        kappa -= (kappa * at.slack - ridge) / nonzero(at.spare)
    _, spare, d, missed = _shrink(n, Sigma, B, kappa)
    bias, variance = (a / nonzero(spare) for a in (n * missed.reshape(beta.shape[1:]), noise * d))
    return Risk(
        *(
            nan_unless(ok, jnp.where(spare > 0, a, jnp.inf))
            for a in (bias, variance, bias + variance)
        )
    )


def _diagonal(Sigma: Host, beta: Array) -> tuple[Host, Array]:
    """A known Σ is decomposed here, so that a search over the ridge need not do it again."""
    if Sigma.ndim == 1 or _inputs.traced(Sigma):
        return Sigma, beta
    values, V = np.linalg.eigh(np.asarray(Sigma, float))
    seen = values > default_rtol(rounding_of(Sigma), len(values)) * values[-1]
    return np.where(seen, values, 0), dot(_inputs.cast(V.T, beta.dtype), beta)


@in_data_precision
def asymptotic_risk(
    n: Any, beta: Any, noise_variance: Any, *, covariance: Any = None, ridge: Any = 0.0
) -> Risk:
    """The limit of `exact_risk` for n independent rows with mean zero, as n and p grow together.

    Let κ be the largest root of `κ = ridge / n + κ tr(Σ (Σ + κ)⁻¹) / n`, and
    `d = tr(Σ² (Σ + κ)⁻²)`. The squared bias is `κ² βᵀ Σ (Σ + κ)⁻² β / (1 - d / n)`, and the
    variance is `noise_variance * d / (n - d)` (Hastie, Montanari, Rosset and Tibshirani, 2022).
    Both are infinite if Σ has rank n and there is no ridge.

    `beta` is `(p,)` or `(p, m)`, with no intercept. `covariance` is Σ, as in `exact_risk`, and
    `ridge` is that of `fit`. Every argument may be traced and differentiated.

    Example:
        >>> risk = jaxols.asymptotic_risk(100, np.full(400, 0.05), 0.6)
        >>> print("{:.2f} {:.2f} {:.2f}".format(*risk))
        0.75 0.20 0.95
    """
    beta, *_ = _inputs.floats(
        beta=beta, **({} if covariance is None else {"covariance": covariance})
    )
    if beta.ndim not in (1, 2) or not len(beta):
        raise ValueError(f"beta must have shape (p,) or (p, m), but has shape {beta.shape}.")
    _inputs.check_values("beta", beta)
    p, numbers = len(beta), {"n": n, "noise_variance": noise_variance, "ridge": ridge}
    for name, value in numbers.items():
        if (given := _inputs.numbers(name, value)).ndim:
            raise ValueError(f"{name} must be a scalar, not of shape {given.shape}. Use jax.vmap.")
        _inputs.check_values(name, given, nonnegative=True)
    if not _inputs.traced(n) and n == 0:
        raise ValueError("n must be positive.")
    n, noise, ridge = (_inputs.like(*each, beta) for each in numbers.items())
    given = np.ones(p) if covariance is None else covariance
    Sigma, beta = _diagonal(check_covariance("covariance", given, ((p,), (p, p))), beta)
    return _asymptotic_risk(n, beta, noise, Covariance.of(Sigma, beta.dtype), ridge)
