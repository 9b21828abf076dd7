"""Confidence intervals for the mean response."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxols._fit.result import Fit, View, check_new_rows, per_row
from jaxols._fit.solving import without_ridge_if_tall
from jaxols._inference import critical
from jaxols._inference.methods import check_dist, check_method
from jaxols._inference.missed_signal import missed_signal
from jaxols._inference.sandwich import Sandwich
from jaxols._inputs.faults import Checked, Fault, checked, clear, provided, unanswered
from jaxols._inputs.labels import Groups
from jaxols._inputs.precision import in_data_precision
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


_NOT_ESTIMABLE = (
    "The mean at a row of X_new is not estimable: the row is not a combination of X's rows, as "
    "at an empty cell. It has no interval, unless bound= is given."
)
_NOISELESS = (
    "A standard error is zero but for rounding, as y does not vary in the rows or clusters that "
    "decide it. That is no sign of precision, so there is no interval: pool them with others."
)


def _quantile(sandwich: Sandwich, alpha: Array, dist: str) -> tuple[Array, list[Fault]]:
    if dist == "normal":
        return critical.normal_quantile(alpha), []
    df, no_freedom = sandwich.degrees_of_freedom()
    return critical.t_quantile(alpha, jnp.maximum(df, 1)), [no_freedom]


@blockwise
@functools.partial(checked, static_argnums=(4, 6, 7))
def _confidence_interval(
    fit: Fit,
    X_new: Array,
    alpha: Array,
    bound: Array | None,
    method: type[Sandwich],
    groups: Groups | None,
    dist: str,
    unbiased: bool,
) -> Checked[Interval]:
    """With `unbiased`, it allows for the bias of a ridge or of a wide X with no `bound`."""
    given = View(fit, method.holds_out)
    view = View(without_ridge_if_tall(fit), method.holds_out) if unbiased else given
    (rows, good), (alpha, valid) = view.new_rows(X_new), critical.valid_alpha(alpha)
    sandwich = method(view, groups, x := rows.T)
    quantile, errors = _quantile(sandwich, alpha, dist)
    half, gaps = quantile * sandwich.errors, [sandwich.rests(), (sandwich.noiseless, _NOISELESS)]
    if bound is None:
        hidden = beyond_span(view, x) | (not view.wide and beyond_rows(view, x, sandwich.a))
        hidden &= view.overdetermined()
        gaps.insert(0, (hidden[:, None], _NOT_ESTIMABLE))
    else:
        bound, allowed = critical.valid_bound(bound)
        bias = bound * missed(view, x, sandwich.a, view.new_diagonal(X_new))
        half, valid = critical.bias_aware(alpha, half, bias[:, None]), valid & allowed
        half = jnp.where(beyond_span(view, x)[:, None], jnp.inf, half)
    if unbiased:
        half = jnp.maximum(half, missed_signal(view, X_new, sandwich.a, alpha, groups))
    center, half = dot(rows, view.coef), half + sandwich.slack()
    ends = center - half, center + half
    if view.fit is not fit:
        prediction = dot(rows, given.coef)
        ends = jnp.minimum(ends[0], prediction), jnp.maximum(ends[1], prediction)

    faults = [*errors, *(fault for gap in gaps for fault in unanswered(*gap))]
    ok = given.ok & good & valid & sandwich.defined & clear(faults)
    interval = Interval(*(per_row(view.result(end, ok), X_new) for end in ends))
    return Checked(interval, provided(view.ok, [*sandwich.faults(), *faults]))


@in_data_precision
def confidence_interval(
    fit: Fit,
    X_new: Any,
    *,
    alpha: Any = 0.05,
    method: str | None = None,
    clusters: Any = None,
    dist: str | None = None,
    bound: Any = None,
) -> Interval:
    """An interval for the mean response `x·β`.

    By default it is `x·coef`, give or take a t quantile times its `"cr2"` standard error, by rows
    or in `clusters`. That allows for unequal variances and sampling weights. Two cases add a bias:

    - **At least as many columns as rows.** The held-out errors may be noise, or signal that the fit
      missed. The interval takes them for each in turn, and keeps the longer result. It covers on
      average over new rows that are like the old ones, and not at each x. For a coefficient, or a
      row unlike the data's, give `bound`. A `Gram`'s new rows need their `diagonal`.
    - **A ridge, with more rows than columns.** The interval is that of the fit without the ridge,
      widened to hold the prediction.

    `bound=C` states that the true penalized coefficients have a norm of at most C. The interval
    then covers `x·β` at each x, for every such β (Armstrong, Kolesár and Kwon). That is exact at a
    known noise level, and approximate here. C cannot be learned from the data: show the interval
    against C, with `jax.vmap`. It is infinite if x asks for an unpenalized coefficient that is not
    identified.

    A `method` that is named, as in `covariance`, allows for no bias without `bound`. It targets
    `x·β*`, where β* = `identified_coef(design, β)`; the paper's is `"homoskedastic"`. It takes
    normal quantiles unless `dist="t"`. The degrees of freedom are Satterthwaite's for
    `"homoskedastic"`, `"cr2"`, `"hc2"` and `"hc3"`, and otherwise `n - rank`, or the number of
    clusters less one. Derivatives hold them fixed.

    With more rows than columns, x has no interval if it is not estimable, if it rests on one row or
    cluster, or if its rows show no noise. Its ends are NaN, with a warning unless traced. If that
    is so of every x, it is an error.

    Example:
        >>> fit = jaxols.fit([[1.0], [1.0], [1.0]], [0.0, 0.0, 3.0])
        >>> print("{:.2f} {:.2f}".format(*jaxols.confidence_interval(fit, [1.0])))
        -3.30 5.30
    """
    chosen, dist = check_method(fit, method, clusters), check_dist(dist, method)
    needs = "bound=" if bound is not None else "The default interval" if method is None else None
    X_new, alpha = check_new_rows(fit, X_new, needs), critical.check_alpha(alpha, fit.coef)
    options = critical.check_bound(bound, fit.coef), *chosen, dist, method is None and bound is None
    return over_new_rows(lambda x: _confidence_interval(fit, x, alpha, *options), X_new)
