"""A fit's squared error in the mean response at a new row, given its design."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxols import _inputs
from jaxols._fit.design import Design
from jaxols._fit.gls import in_order_of_rows
from jaxols._fit.operators import Operators
from jaxols._fit.result import Fit, design_of, labels_of
from jaxols._fit.solution import as_matrix
from jaxols._inference.moments import check_beta, mean_coef
from jaxols._inputs import frames, names
from jaxols._inputs.precision import in_data_precision
from jaxols._jax.arithmetic import finite, nan_unless
from jaxols._jax.compiling import program
from jaxols._linalg.covariances import Covariance, check_covariance


class Risk(NamedTuple):
    """The mean of `(x·coef - x·β)²` over the noise and a new row x, with an entry for each β.

    Attributes:
        bias: The squared bias.
        variance: The variance.
        total: Their sum. It leaves out the new row's own noise.
    """

    bias: Array
    variance: Array
    total: Array


@program
def _exact_risk(design: Design, beta: Array, noise: Covariance, rows: Covariance) -> Risk:
    ops, mean = Operators(design), mean_coef(design, beta)
    p = ops.p - ops.intercept

    def forms(B: Array, C: Array) -> Array:
        """bᵀ Σ c for each pair of columns. An intercept's one has a mean square of one."""
        return jnp.sum(B[:p] * rows.times(C[:p]), axis=0) + jnp.sum(B[p:] * C[p:], axis=0)

    miss, A = as_matrix(finite(mean) - finite(beta)), ops.columns() * ops.root[None]
    bias, variance = forms(miss, miss).reshape(beta.shape[1:]), forms(noise.times(A.T).T, A).sum()
    ok = noise.valid & rows.valid & ~jnp.isnan(mean).any(0)
    return Risk(*(nan_unless(ok, a) for a in (bias, variance, bias + variance)))


def _by_name(covariance: Any, codes: Any) -> Any:
    """A labeled covariance, in the order of X's columns."""
    if frames.is_a(covariance, "pandas", "Series"):
        return names.in_order_of("covariance", covariance.to_frame().T, codes).to_numpy()[0]
    if not frames.is_a(covariance, "pandas", "DataFrame"):
        return covariance
    return names.in_order_of(
        "covariance", names.in_order_of("covariance", covariance, codes).T, codes
    )


@in_data_precision
def exact_risk(design: Design | Fit, beta: Any, noise_cov: Any, *, covariance: Any = None) -> Risk:
    """The squared bias and the variance of a fit to this design, when `y = X beta + noise`.

    With A the map from y to `coef` and β* = `identified_coef(design, beta)`, they are
    `(β* - β)ᵀ Σ (β* - β)` and `tr(Σ A Ω Aᵀ)`. So a study needs no draws of noise and no test set.

    Args:
        design: The result of `factor` or `fit`, with any options and at any rank.
        beta: The true coefficients, shaped like `coef`, with any intercept last.
        noise_cov: Ω: one variance, a variance for each row, or a matrix.
        covariance: Σ, that of a new row with mean zero, without the intercept: a matrix, a vector
            for a diagonal one, or None for the identity.

    A covariance that is not semidefinite is an error, or NaN when traced.

    Example:
        >>> risk = jaxols.exact_risk(jaxols.factor([[2.0, 0.0]]), [1.0, 3.0], 1.0)
        >>> print("{:.2f} {:.2f} {:.2f}".format(*risk))
        9.00 0.25 9.25
    """
    design = design_of(design)
    beta, ops, labels = check_beta(design, beta), Operators(design), labels_of(design)
    n, p = ops.n, ops.p - ops.intercept
    noise = Covariance.of(check_covariance("noise_cov", noise_cov, ((), (n,), (n, n))), beta.dtype)
    noise = noise._replace(valid=noise.valid & in_order_of_rows(noise_cov, labels.fit_index, n))
    if covariance is not None and not _inputs.traced(labels.columns):
        covariance = _by_name(covariance, labels.columns)
    given = np.ones(p) if covariance is None else covariance
    rows = Covariance.of(check_covariance("covariance", given, ((p,), (p, p))), beta.dtype)
    return _exact_risk(design, beta, noise, rows)
