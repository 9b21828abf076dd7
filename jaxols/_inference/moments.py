"""Exact moments of the fit under a known model, `y = X beta + noise`."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxols import _inputs
from jaxols._fit.design import Design
from jaxols._fit.gls import check_noise_cov, positive_definite
from jaxols._fit.operators import Operators
from jaxols._fit.result import Fit, design_of, labels_of, needs_columns
from jaxols._fit.solving import fit_design
from jaxols._inference.noise import noise_variance
from jaxols._inputs import names
from jaxols._inputs.memory import check_fits
from jaxols._inputs.precision import in_data_precision
from jaxols._jax.arithmetic import dot, finite, nan_unless, with_slope_of
from jaxols._jax.compiling import program


@program
def _noiseless_fit(design: Design, beta: Array) -> Fit:
    y = dot(Operators(design).X, finite(beta))
    return fit_design(design, nan_unless(jnp.isfinite(beta).all(), y))


@program
def mean_coef(design: Design, beta: Array) -> Array:
    ops, fit = Operators(design), _noiseless_fit(design, beta)
    # Going through X beta would round away the coefficients of small columns.
    everything = fit.ok & (design.rank == ops.p) & (ops.ridge == 0)
    return with_slope_of(jnp.where(everything, beta, fit.coef), finite(fit.coef))


def check_beta(design: Design, beta: Any) -> Array:
    needs_columns(design, "beta")
    ops = Operators(design)
    beta, p = names.coefs_like("beta", beta, labels_of(design).columns, ops.X, ops.intercept), ops.p
    if beta.ndim not in (1, 2) or len(beta) != p:
        raise ValueError(
            f"beta must be shaped like coef, ({p},) or ({p}, m) with any intercept last, "
            f"but has shape {beta.shape}."
        )
    _inputs.check_values("beta", beta)
    return beta


@in_data_precision
def identified_coef(design: Design | Fit, beta: Any) -> Float[Array, "p *targets"]:
    """The mean of `coef` when the true coefficients are `beta`: `X† X beta`.

    This is the part of `beta` that X can see, and what the intervals for `coef` target.

    Example:
        >>> print(jaxols.identified_coef(jaxols.factor([[1.0, 1.0]]), [3.0, 1.0]).round(3))
        [2. 2.]
    """
    design = design_of(design)
    return mean_coef(design, check_beta(design, beta))


@in_data_precision
def noise_variance_bias(design: Design | Fit, beta: Any) -> Float[Array, "*targets"]:
    """The exact bias of `noise_variance`, `|M X beta|² / |M|²_F`.

    It is zero, at any rank, with no ridge and more rows of positive weight than columns.

    Example:
        >>> design = jaxols.factor([[1.0, 0.0], [0.0, 1.0]])
        >>> print(f"{jaxols.noise_variance_bias(design, [1.0, 3.0]):.1f}")
        5.0
    """
    design = design_of(design)
    return noise_variance(_noiseless_fit(design, check_beta(design, beta)))


@program
def _exact_covariance(design: Design, noise_cov: Array) -> Array:
    ops, valid = Operators(design), positive_definite(noise_cov)
    A, noise_cov = ops.columns() * ops.root[None], finite(noise_cov)
    spread = dot(A, noise_cov) if noise_cov.ndim == 2 else A * noise_cov.reshape(1, -1)
    out = dot(spread, A.T)
    return nan_unless(design.ok & valid, (out + out.T) / 2)


@in_data_precision
def exact_covariance(design: Design | Fit, noise_cov: Any) -> Float[Array, "p p"]:
    """The covariance of `coef`, `X† Σ X†ᵀ`, for noise of known covariance Σ in y's units.

    `noise_cov` is one variance, a variance for each row, or a positive definite matrix.

    Example:
        >>> print(jaxols.exact_covariance(jaxols.factor([[1.0], [1.0]]), 3.0).round(3))
        [[1.5]]
    """
    design = design_of(design)
    ops = Operators(design)
    check_fits("exact_covariance", (ops.p, ops.p), ops.X, "standard_errors")
    return _exact_covariance(design, check_noise_cov(noise_cov, ops.X, labels_of(design).fit_index))
