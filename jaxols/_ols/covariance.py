"""The jackknife, and the other estimates of the coefficients' covariance."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxols import _inputs
from jaxols._design.rank_loss import can_lose_part, lost_with_essential_rows, unaffected
from jaxols._factor.arithmetic import dot, nonzero, norms, sqrt
from jaxols._inputs.labels import Groups, from_labels
from jaxols._inputs.memory import check_fits
from jaxols._ols.groups import leave_groups, occupied
from jaxols._ols.leave_one_out import check_leak
from jaxols._ols.noise import check_has_residuals, variance
from jaxols._ols.result import Fit, View, check_fit, labels_of

METHODS = ("hc3", "homoskedastic", "classical", "hc0", "hc1", "hc2")


def _survive_each_row(view: View) -> Array:
    """For each coefficient, whether it is defined without any one row."""
    if not can_lose_part(view):
        return view.loo.defined.all()
    return unaffected(view, lost_with_essential_rows(view, view.loo.defined)) & (view.count > 1)


def _each(defined: Array, view: View) -> Array:
    """A column with a flag for each coefficient."""
    return jnp.broadcast_to(defined, view.p)[:, None]


@jax.jit
def _jackknife_coef(fit: Fit) -> Array:
    view = View(fit)
    loo, n = view.loo, view.count.astype(view.y.dtype)
    estimate = view.coef + (n - 1) / n * view.solve(loo.weighted)
    return view.result(estimate, _each(_survive_each_row(view), view))


def jackknife_coef(fit: Fit) -> Float[Array, "p *targets"]:
    """The jackknife estimate `n * coef - (n - 1) * mean(loo_coefs)`.

    Example:
        >>> fit = jaxols.fit([[1.0, 0.0], [0.0, 1.0]], [2.0, 4.0])
        >>> print(jaxols.jackknife_coef(fit).round(3))
        [3. 6.]
    """
    check_leak(fit)
    return _jackknife_coef(fit)


def _has_residuals(view: View) -> Array:
    return ~view.interpolates() | (view.ridge > 0)


def _correction(view: View, groups: Array) -> Array:
    """HC1's factor, which is n / (n - rank) when each row is a group; not positive if undefined."""
    g, n, rank = (a.astype(view.y.dtype) for a in (groups, view.count, view.design.rank))
    return jnp.where(n > rank, g / nonzero(g - 1) * (n - 1) / nonzero(n - rank), 0)


def _row_variances(view: View, method: str) -> tuple[Array, Array]:
    """The middle of the sandwich, a column for each response, and whether it is defined."""
    if method in ("homoskedastic", "classical"):
        noise, defined = variance(view, "residual" if method == "classical" else "loo")
        return jnp.broadcast_to(noise, view.y.shape), defined
    r, loo = view.residuals(view.scaled_y), view.loo
    if method == "hc3":
        return loo.weighted**2, _survive_each_row(view)
    if method == "hc2":  # r² / (1 - h), with its limit of zero at a leverage of one
        return jnp.abs(r * loo.weighted), _has_residuals(view)
    if method == "hc1":
        return _correction(view, view.count) * r**2, ~view.interpolates()
    return r**2, _has_residuals(view)


def _cluster_shifts(view: View, method: str, groups: Groups) -> tuple[Array, Array]:
    """Each cluster's pull on the coefficients, and whether it is defined."""
    if method == "hc3":
        held = leave_groups(view, groups)
        return held.shifts, held.ok & unaffected(view, held.lost)
    pulls = view.columns().T[:, :, None] * view.residuals(view.scaled_y)[:, None]
    shifts, count = jax.ops.segment_sum(pulls, groups.of_row, groups.size), occupied(view, groups)
    if method == "hc1":
        return jnp.sqrt(_correction(view, count)) * shifts, (count > 1) & ~view.interpolates()
    return shifts, (count > 1) & _has_residuals(view)


@functools.partial(jax.jit, static_argnums=1)
def _covariance(fit: Fit, method: str, groups: Groups | None) -> Array:
    view = View(fit)
    if groups is None:
        A, (middle, defined) = view.columns(), _row_variances(view, method)
        each = jax.vmap(lambda w: dot(A * w[None], A.T), 1, 2)(middle)
    else:
        shifts, defined = _cluster_shifts(view, method, groups)
        each = jax.vmap(lambda s: dot(s.T, s), 2, 2)(shifts)
    defined = _each(defined, view)
    return view.result((each + each.swapaxes(0, 1)) / 2, defined[None] & defined[:, None])


@functools.partial(jax.jit, static_argnums=1)
def _standard_errors(fit: Fit, method: str, groups: Groups | None) -> Array:
    view = View(fit)
    if groups is None:
        A, (middle, defined) = view.columns(), _row_variances(view, method)
        size = nonzero(norms(A, 1))[:, None]  # or squares could leave the dtype's range
        return view.result(size * sqrt(dot((A / size) ** 2, middle)), _each(defined, view))
    shifts, defined = _cluster_shifts(view, method, groups)
    size = nonzero(norms(shifts, 0))
    return view.result(
        size * sqrt(jnp.sum((shifts / size[None]) ** 2, axis=0)), _each(defined, view)
    )


def _check(fit: Fit, method: str, clusters: Any) -> Groups | None:
    check_fit(fit)
    _inputs.check_choice("method", method, METHODS)
    if method in ("hc3", "homoskedastic"):
        check_leak(fit)
    else:
        check_has_residuals(fit, method, "hc3", ridge_helps=method in ("hc0", "hc2"))
    if clusters is None:
        return None
    if method not in ("hc0", "hc1", "hc3"):
        raise ValueError(f"method={method!r} takes no clusters. Use 'hc3', 'hc1' or 'hc0'.")
    return from_labels("clusters", clusters, len(fit._y), labels_of(fit).fit_index)


def covariance(
    fit: Fit, *, method: str = "hc3", clusters: Any = None
) -> Float[Array, "p p *targets"]:
    """Estimate the covariance of `coef` as `X† diag(s) X†ᵀ`.

    | `method` | `s` |
    |---|---|
    | `"hc3"` | `loo_residuals**2`: the jackknife, which is conservative when p > n |
    | `"homoskedastic"` | `noise_variance(fit)` |
    | `"classical"` | `noise_variance(fit, method="residual")` |
    | `"hc0"`, `"hc1"`, `"hc2"` | `residuals**2`; times `n / (n - rank)`; over `1 - leverage` |

    The last four are undefined when the fit interpolates: an error, or NaN when traced.
    `"hc3"` is NaN for an unpenalized coefficient that is undefined without some row or cluster,
    such as a dummy for it. All describe the spread of `coef` about its mean, `identified_coef`,
    and not about the true coefficients.

    `clusters` holds a label for each row. `"hc3"` then sums the outer products of the changes in
    `coef` without each cluster, with no `(G - 1) / G` factor. `"hc0"` is the usual clustered
    sandwich, and `"hc1"` multiplies it by `G (n - 1) / ((G - 1) (n - rank))`.

    Example:
        >>> fit = jaxols.fit([[1.0], [1.0], [1.0]], [0.0, 0.0, 3.0])
        >>> print(jaxols.covariance(fit).round(3))
        [[1.5]]
    """
    groups = _check(fit, method, clusters)
    check_fits("covariance", (len(fit.coef), *fit.coef.shape), fit.coef, "standard_errors")
    return _covariance(fit, method, groups)


def standard_errors(
    fit: Fit, *, method: str = "hc3", clusters: Any = None
) -> Float[Array, "p *targets"]:
    """`sqrt(diag(covariance(fit)))`, without forming the matrix.

    Example:
        >>> fit = jaxols.fit([[1.0], [1.0], [1.0]], [0.0, 0.0, 3.0])
        >>> print(jaxols.standard_errors(fit, method="classical").round(3))
        [1.]
    """
    return _standard_errors(fit, method, _check(fit, method, clusters))
