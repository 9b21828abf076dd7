"""Generalized least squares."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols import _inputs
from jaxols._fit.labeling import labeling_of
from jaxols._fit.options import explain, prepare
from jaxols._fit.result import Fit, labeled
from jaxols._fit.solution import as_matrix
from jaxols._fit.solving import fit_problem
from jaxols._inputs import frames, index
from jaxols._inputs.checks import Host
from jaxols._inputs.faults import Checked, checked, error
from jaxols._inputs.precision import in_data_precision
from jaxols._jax.arithmetic import dot, epsilon, finite, nan_unless
from jaxols._jax.compiling import program
from jaxols._linalg.problem import Problem, is_valid, sanitize
from jaxols._linalg.whitener import whitener

# Cholesky is backward stable, so it may go on until the matrix is close to singular.
_SINGULAR = 0.01


@program
def positive_definite(noise_cov: Array) -> Array:
    S = lax.stop_gradient(noise_cov)
    if S.ndim < 2:
        return jnp.all(jnp.isfinite(S) & (S > 0))
    root = jnp.sqrt(jnp.diag(S))
    symmetric = jnp.all(jnp.abs(S - S.T) <= epsilon(S.dtype) ** 0.5 * jnp.outer(root, root))
    return jnp.isfinite(S).all() & symmetric & whitener(finite(S), limit=_SINGULAR)[1]


@checked
def _check_definite(S: Array) -> Checked[None]:
    indefinite = error(
        ~positive_definite(S),
        "noise_cov is not symmetric and positive definite, to working precision. Pass positive "
        "variances, or add a small multiple of the identity to a singular matrix.",
    )
    return Checked(None, [indefinite])


def in_order_of_rows(noise_cov: Any, digest: Host, n: int) -> bool | Array:
    """As `index.in_order`, along both axes."""
    if frames.is_a(noise_cov, "pandas", "DataFrame"):
        across, down = (index.of_labels(axis) for axis in noise_cov.axes)
        if np.array_equal(across[1], down[1]) and not np.array_equal(across, down):
            raise ValueError("noise_cov has its columns in another order than its rows.")
    return index.in_order("noise_cov", noise_cov, digest, n)


def check_noise_cov(noise_cov: Any, X: Array, digest: Host) -> Array:
    """For the rows of X, whose index has this digest."""
    S, n = _inputs.like("noise_cov", noise_cov, X), len(X)
    if S.shape not in ((), (n,), (n, n)):
        raise ValueError(f"noise_cov must be a scalar, ({n},) or ({n}, {n}); got shape {S.shape}.")
    _inputs.check_values("noise_cov", S)
    if not _inputs.traced(S):
        _check_definite(S)
    aligned = in_order_of_rows(noise_cov, digest, n)
    return S if aligned is True else nan_unless(aligned, S)


@program
def _gls(problem: Problem, y: Array, noise_cov: Array) -> Fit:
    X, root, _ = sanitize(problem)
    valid = is_valid(problem) & positive_definite(noise_cov) & jnp.isfinite(y).all()
    data, weights = jnp.hstack([X, as_matrix(finite(y))]), None
    if root is not None:
        data, weights = root[:, None] * data, (root > 0).astype(X.dtype)
    if noise_cov.ndim < 2:
        data /= jnp.sqrt(jnp.where(valid, noise_cov, 1)).reshape(-1, 1)
    else:
        # Deleted rows are cut loose first, or whitening would mix them into the others.
        used = valid if root is None else valid & jnp.outer(root > 0, root > 0)
        S = jnp.where(used, noise_cov, jnp.eye(len(X), dtype=X.dtype))
        data = dot(whitener(S, limit=_SINGULAR)[0], data)
    p = X.shape[1]
    whitened = dataclasses.replace(problem, X=data[:, :p], weights=weights)
    return fit_problem(whitened, nan_unless(valid, data[:, p:].reshape(y.shape)))


@in_data_precision
def gls(X: Any, y: Any, noise_cov: Any, **options: Any) -> Fit:
    """The fit to whitened data, which minimizes `(y - X b)ᵀ Σ⁻¹ (y - X b)`.

    `noise_cov` is Σ: one variance, a variance for each row, or a positive definite matrix. With
    Σ = L Lᵀ, the fit is to `L⁻¹X` and `L⁻¹y`, the intercept's column included, and its residuals
    and leave-out statistics refer to those whitened rows. `predict` takes ordinary rows.
    `options` are those of `factor`; weights scale the rows before the whitening.

    Example:
        >>> print(jaxols.gls([[1.0], [1.0]], [0.0, 4.0], [1.0, 3.0]).coef.round(3))
        [1.]
    """
    _inputs.check_aligned(X=X, y=y, noise_cov=noise_cov, weights=options.get("weights"))
    rows, response = _inputs.floats(X=X, y=y)
    problem = prepare(rows, X, **options)
    _inputs.check_response("y", response, len(rows))
    if not _inputs.traced(problem, response):
        explain(problem)
        _inputs.check_values("y", response)
    labeling = labeling_of(X, rows.shape[1], options.get("weights"), y)
    noise_cov = check_noise_cov(noise_cov, rows, labeling.fit_index)
    return labeled(_gls(problem, response, noise_cov), labeling)
