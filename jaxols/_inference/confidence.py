"""Confidence intervals for the mean response."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxols._fit.result import Fit, View, check_new_rows, per_row
from jaxols._inference import critical
from jaxols._inference.methods import check_method
from jaxols._inference.sandwich import Sandwich
from jaxols._inputs.faults import Checked, Fault, checked, clear, provided, warning
from jaxols._inputs.labels import Groups
from jaxols._jax.arithmetic import dot
from jaxols._jax.batch import over_new_rows
from jaxols._jax.blocks import blockwise
from jaxols._leave_out.column_algebra import beyond_rows, beyond_span, missed


class Interval(NamedTuple):
    """The two ends of an interval.

    Attributes:
        lower: The lower end.
        upper: The upper end.
    """

    lower: Array
    upper: Array


def _half_length(sandwich: Sandwich, alpha: Array, dist: str) -> tuple[Array, list[Fault]]:
    if dist == "normal":
        return critical.normal_quantile(alpha) * sandwich.errors, []
    df, no_freedom = sandwich.degrees_of_freedom()
    return critical.t_quantile(alpha, jnp.maximum(df, 1)) * sandwich.errors, [no_freedom]


def _not_estimable(view: View, x: Array, a: Array) -> Fault:
    hidden = beyond_rows(view, x, a) | beyond_span(view, x)
    return warning(
        hidden[:, None] & view.overdetermined(),
        "The mean at a row of X_new is not estimable: the row is not a combination of X's rows, as "
        "at an empty cell. Its interval depends on how X is coded, unless bound= is given.",
    )


@blockwise
@functools.partial(checked, static_argnums=(4, 6))
def _confidence_interval(
    fit: Fit,
    X_new: Array,
    alpha: Array,
    bound: Array | None,
    method: type[Sandwich],
    groups: Groups | None,
    dist: str,
) -> Checked[Interval]:
    view = View(fit)
    (rows, good), (alpha, valid) = view.new_rows(X_new), critical.valid_alpha(alpha)
    sandwich = method(view, groups, rows.T)
    (lone, rests), noiseless, hidden = sandwich.resting(), sandwich.noiseless(), []
    if bound is None:
        half, errors = _half_length(sandwich, alpha, dist)
        hidden = [_not_estimable(view, rows.T, sandwich.a)]
    else:
        (bound, allowed), errors = critical.valid_bound(bound), []
        bias = bound * missed(view, rows.T, sandwich.a, view.new_diagonal(X_new))
        half, valid = critical.bias_aware(alpha, sandwich.errors, bias[:, None]), valid & allowed
        half = jnp.where(beyond_span(view, rows.T)[:, None], jnp.inf, half)
    center, half = dot(rows, view.coef), half + sandwich.slack()

    def interval(ok: Array) -> Interval:
        return Interval(*(per_row(view.result(center + a, ok), X_new) for a in (-half, half)))

    ok = good & valid & sandwich.defined & clear(errors)
    faults = provided(view.ok, [*sandwich.faults(), *errors, *hidden, lone, noiseless])
    return Checked(interval(ok), faults, interval(ok & ~rests & clear([*hidden, noiseless])))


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

    The default method takes `weights` for precisions. With sampling weights it covers as little as
    64%: use `method="cr2", dist="t"`.

    With more rows than columns and no ridge, a warning says if x is not estimable, or rests on one
    row or cluster. Another says if the rows that x rests on show no noise. When traced, an interval
    that would then mislead is NaN.

    Example:
        >>> fit = jaxols.fit([[1.0], [1.0], [1.0]], [0.0, 0.0, 3.0])
        >>> for dist in "normal", "t":
        ...     print("{:.2f} {:.2f}".format(*jaxols.confidence_interval(fit, [1.0], dist=dist)))
        -0.96 2.96
        -3.30 5.30
    """
    chosen = check_method(fit, method, clusters, dist)
    if bound is not None and dist != "normal":
        raise ValueError("bound goes with dist='normal' only: leave one of the two out.")
    X_new = check_new_rows(fit, X_new, None if bound is None else "bound=")
    alpha = critical.check_alpha(alpha, fit.coef)
    bound = critical.check_bound(bound, fit.coef)
    return over_new_rows(lambda x: _confidence_interval(fit, x, alpha, bound, *chosen, dist), X_new)
