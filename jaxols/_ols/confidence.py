"""Confidence intervals for the mean response."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxols._design.leave_column import beyond_span, missed
from jaxols._inputs.labels import Groups
from jaxols._ols import critical
from jaxols._ols.result import Fit, View, check_new_rows, per_row
from jaxols._ols.sandwich import Sandwich, check_method, warn_if_negative
from jaxols._runtime.arithmetic import dot, lengths
from jaxols._runtime.batch import over_new_rows
from jaxols._runtime.sharding import program


class Interval(NamedTuple):
    """The two ends of an interval.

    Attributes:
        lower: The lower end.
        upper: The upper end.
    """

    lower: Array
    upper: Array


@functools.partial(program, static_argnums=(4, 5))
def _confidence_interval(
    fit: Fit,
    X_new: Array,
    alpha: Array,
    bound: Array | None,
    method: str,
    dist: str,
    groups: Groups | None,
) -> Interval:
    view = View(fit)
    rows, good = view.new_rows(X_new)
    sandwich = Sandwich(view, method, groups, rows.T)
    (error, defined), (alpha, valid) = sandwich.errors(), critical.valid_alpha(alpha)
    if bound is not None:
        bound, allowed = critical.valid_bound(bound)
        bias = bound * lengths(missed(view, rows.T, sandwich.a))
        half, valid = critical.bias_aware(alpha, error, bias[:, None]), valid & allowed
        half = jnp.where(beyond_span(view, rows.T)[:, None], jnp.inf, half)
    elif dist == "t":
        df = sandwich.freedom()
        half, valid = critical.t_quantile(alpha, jnp.maximum(df, 1)) * error, valid & (df > 0)
    else:
        half = critical.normal_quantile(alpha) * error
    center = dot(rows, view.coef)
    ends = (view.result(end, good & defined & valid) for end in (center - half, center + half))
    return Interval(*(per_row(end, X_new) for end in ends))


def confidence_interval(
    fit: Fit,
    X_new: Any,
    *,
    alpha: Any = 0.05,
    method: str = "homoskedastic",
    clusters: Any = None,
    dist: str = "normal",
    bound: Any = None,
) -> Interval:
    """An interval for the mean response: `x·coef`, give or take a multiple of its standard error.

    `method` and `clusters` are those of `covariance`. The interval targets `x·β*`, where
    β* = `identified_coef(design, β)` is the part of β that X can see. When p > n it does not cover
    `x·β` at its level, unless x lies near the span of X's rows.

    `dist="t"` allows for the error in the standard error. The degrees of freedom are
    Satterthwaite's for `"homoskedastic"`, `"cr2"`, `"hc2"` and `"hc3"`. For the others they are
    `n - rank`, or the number of clusters less one. Derivatives hold the degrees of freedom fixed.

    `bound=C` states that the true penalized coefficients have a norm of at most C, and widens the
    normal interval to cover `x·β` itself for every such β (Armstrong, Kolesár and Kwon). That is
    exact at a known noise level, and approximate here. C cannot be learned from the data: show the
    interval against C, with `jax.vmap`. It is infinite if x asks for an unpenalized coefficient
    that is not identified.

    Example:
        >>> fit = jaxols.fit([[1.0], [1.0], [1.0]], [0.0, 0.0, 3.0])
        >>> for dist in "normal", "t":
        ...     print("{:.2f} {:.2f}".format(*jaxols.confidence_interval(fit, [1.0], dist=dist)))
        -0.96 2.96
        -3.30 5.30
    """
    groups = check_method(fit, method, clusters, dist)
    if bound is not None and dist != "normal":
        raise ValueError("bound goes with dist='normal' only: leave one of the two out.")
    X_new, alpha = check_new_rows(fit, X_new), critical.check_alpha(alpha, fit.coef)
    bound = critical.check_bound(bound, fit.coef)
    interval = over_new_rows(
        lambda rows: _confidence_interval(fit, rows, alpha, bound, method, dist, groups), X_new
    )
    warn_if_negative(fit, method, interval.lower)
    return interval
