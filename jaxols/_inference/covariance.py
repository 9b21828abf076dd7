"""The jackknife, and the other estimates of the coefficients' covariance."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxols._fit.result import Fit, View, check_leak
from jaxols._inference.methods import check_method, survive_each_row
from jaxols._inference.sandwich import Sandwich
from jaxols._inputs.faults import Checked, checked
from jaxols._inputs.labels import Groups
from jaxols._inputs.memory import check_fits
from jaxols._inputs.precision import in_data_precision
from jaxols._jax.blocks import blockwise
from jaxols._jax.compiling import program


@program
def _jackknife_coef(fit: Fit) -> Array:
    view = View(fit, holds_out=True)
    loo, n = view.loo, view.count.astype(view.y.dtype)
    estimate = view.coef + (n - 1) / n * view.solve(loo.weighted)
    return view.result(estimate, jnp.reshape(survive_each_row(view), (-1, 1)))


@in_data_precision
def jackknife_coef(fit: Fit) -> Float[Array, "p *targets"]:
    """The jackknife estimate `n * coef - (n - 1) * mean(loo_coefs)`.

    Example:
        >>> fit = jaxols.fit([[1.0, 0.0], [0.0, 1.0]], [2.0, 4.0])
        >>> print(jaxols.jackknife_coef(fit).round(3))
        [3. 6.]
    """
    check_leak(fit)
    return _jackknife_coef(fit)


@blockwise
@functools.partial(checked, static_argnums=1)
def _covariance(fit: Fit, method: type[Sandwich], groups: Groups | None) -> Checked[Array]:
    sandwich = method(view := View(fit, method.holds_out), groups)
    return Checked(view.result(*sandwich.covariance()), sandwich.faults())


@blockwise
@functools.partial(checked, static_argnums=1)
def _standard_errors(fit: Fit, method: type[Sandwich], groups: Groups | None) -> Checked[Array]:
    sandwich = method(view := View(fit, method.holds_out), groups)
    return Checked(view.result(sandwich.errors, sandwich.defined), sandwich.faults())


@in_data_precision
def covariance(
    fit: Fit, *, method: str | None = None, clusters: Any = None
) -> Float[Array, "p p *targets"]:
    """Estimate the covariance of `coef` as `X† diag(s) X†ᵀ`.

    | `method` | `s` |
    |---|---|
    | `"cr2"`, the default | `loo_residuals**2` over their variances at unit noise: HC2, any rank |
    | `"hc3"` | `loo_residuals**2`: the jackknife, which is conservative when p > n |
    | `"kss"` | `(y - mean(y)) * loo_residuals`: unbiased for any variances, but can be negative |
    | `"homoskedastic"` | `noise_variance(fit)` |
    | `"classical"` | `noise_variance(fit, method="residual")` |
    | `"hc0"`, `"hc1"`, `"hc2"` | `residuals**2`; times `n / (n - rank)`; over `1 - leverage` |

    The last four are undefined when the fit interpolates, and `"kss"` if any leverage is one: an
    error, or NaN when traced. A negative variance is NaN, with a warning.
    `"hc3"` is NaN for an unpenalized coefficient that is undefined without some row or cluster,
    such as a dummy for it. All describe the spread of `coef` about its mean, `identified_coef`,
    and not about the true coefficients.

    `clusters` holds a label for each row. `"hc3"` then sums the outer products of the changes in
    `coef` without each cluster, with no `(G - 1) / G` factor. `"hc0"` is the usual clustered
    sandwich, and `"hc1"` multiplies it by `G (n - 1) / ((G - 1) (n - rank))`. `"cr2"` is Bell and
    McCaffrey's (2002) with more rows than columns and no ridge; otherwise its form is our own.
    Weights are precisions, so it equals clubSandwich's on rows scaled by √w, and not its default.

    A coefficient may rest on one row or cluster, as a dummy for it does. That noise cannot be
    estimated, so `"cr2"` and `"hc0"` to `"hc2"` give NaN for that coefficient alone. `"hc3"` counts
    the whole coefficient as noise.

    Example:
        >>> fit = jaxols.fit([[1.0], [1.0], [1.0]], [0.0, 0.0, 3.0])
        >>> print(jaxols.covariance(fit).round(3))
        [[1.]]
    """
    chosen = check_method(fit, method, clusters)
    check_fits("covariance", (len(fit.coef), *fit.coef.shape), fit.coef, "standard_errors")
    return _covariance(fit, *chosen)


@in_data_precision
def standard_errors(
    fit: Fit, *, method: str | None = None, clusters: Any = None
) -> Float[Array, "p *targets"]:
    """`sqrt(diag(covariance(fit)))`, without forming the matrix.

    Example:
        >>> fit = jaxols.fit([[1.0], [1.0], [1.0]], [0.0, 0.0, 3.0])
        >>> print(jaxols.standard_errors(fit, method="classical").round(3))
        [1.]
    """
    return _standard_errors(fit, *check_method(fit, method, clusters))
