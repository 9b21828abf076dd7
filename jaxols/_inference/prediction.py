"""Prediction intervals that assume only exchangeable rows."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols import _inputs
from jaxols._fit.loo_map import by_leverage, shortcut
from jaxols._fit.result import Fit, View, check_leak, check_new_rows, labels_of, per_row
from jaxols._inference import quantiles
from jaxols._inference.confidence import Interval
from jaxols._inference.conformal import crossings, unequal_weights
from jaxols._inference.critical import check_alpha
from jaxols._inference.exact_fits import outward
from jaxols._inputs.faults import Checked, checked, clear
from jaxols._inputs.labels import Groups, from_folds
from jaxols._inputs.precision import in_data_precision
from jaxols._jax.arithmetic import dot
from jaxols._jax.batch import over_new_rows
from jaxols._jax.blocks import blockwise
from jaxols._leave_out.column_algebra import beyond_span
from jaxols._leave_out.groups import leave_groups

_BLOCK = 2**19  # held-out predictions in memory at once


@blockwise
@functools.partial(checked, static_argnums=(3, 4))
def _prediction_interval(
    fit: Fit, X_new: Array, depths: Array, most: int, method: str, groups: Groups | None
) -> Checked[Interval]:
    view = View(fit, holds_out=True)
    depth, live = depths[view.count], view.live[:, None, None]
    if groups is None:
        loo = view.loo
        errors, ok = view.unweigh(loo.weighted, view.y), loo.defined.all()
    else:
        held = leave_groups(view, groups)
        errors, ok = held.residuals, held.defined.all()
    errors = jnp.abs(errors)[:, None]
    faults = [unequal_weights(view)] if method == "conformal" and view.weighted else []
    if method == "conformal":
        before, ok = by_leverage(view, shortcut, view.scaled_y), clear(faults)

    def quantile(values: Array) -> Array:
        return quantiles.largest(jnp.where(live, values, -jnp.inf), jnp.maximum(depth, 1), most)

    margin = quantile(errors)

    @jax.checkpoint
    def reach(rows: Array, diagonal: Array) -> tuple[Array, Array]:
        """How far the interval extends below and above the full fit's prediction."""
        if method == "conformal":
            t, tied = crossings(view, before, rows, diagonal)
            tied |= beyond_span(view, rows.T)[None, :, None]
            return quantile(jnp.where(tied, jnp.inf, -t)), quantile(jnp.where(tied, jnp.inf, t))
        if groups is None:
            falls = view.solve_transposed(rows.T)[:, :, None] * loo.weighted[:, None]
        else:
            falls = dot(rows[None], held.shifts)[groups.of_row]
        if method == "minmax":
            below, above = (jnp.max(jnp.where(live, a, -jnp.inf), 0) for a in (falls, -falls))
            return below + margin, above + margin
        return quantile(errors + falls), quantile(errors - falls)

    (rows, good), diagonal = view.new_rows(X_new), view.new_diagonal(X_new)
    center, t = dot(rows, view.coef), len(rows)
    count = -(-t * view.y.size // _BLOCK)
    if method == "jackknife" or t == 0:
        below = above = margin
    elif count == 1:
        below, above = reach(rows, diagonal)
    else:
        size = -(-t // count)
        blocks = jnp.pad(rows, ((0, -t % size), (0, 0))).reshape(-1, size, view.p)
        each = blocks, jnp.pad(diagonal, (0, -t % size)).reshape(-1, size)
        below, above = (a.reshape(-1, a.shape[-1])[:t] for a in lax.map(lambda a: reach(*a), each))
    ends = (
        jnp.where(depth > 0, center - outward(view, rows, below), -jnp.inf),
        jnp.where(depth > 0, center + outward(view, rows, above), jnp.inf),
    )
    ok = good & ok & (depth >= 0)
    if not view.factors.may_repair:  # an order statistic would pass over the NaN of a row in doubt
        ok &= ~jnp.isnan(errors).any()
    return Checked(Interval(*(per_row(view.result(end, ok), X_new) for end in ends)), faults)


@in_data_precision
def prediction_interval(
    fit: Fit, X_new: Any, *, alpha: Any = 0.05, method: str = "jackknife+", folds: Any = None
) -> Interval:
    """An interval for a new response, assuming only that the rows are exchangeable.

    With `m_i` the prediction without row i, `e_i` that row's absolute held-out residual, and
    `q` the order statistic of rank `ceil((1 - alpha)(n + 1))`, the upper end is:

    | `method` | Upper end | Guaranteed coverage |
    |---|---|---|
    | `"jackknife+"` | `q(m_i + e_i)` | `1 - 2 alpha`, and usually `1 - alpha` |
    | `"jackknife"` | `predict(fit, x) + q(e_i)` | none; it can fail near n = p |
    | `"minmax"` | `max(m_i) + q(e_i)` | `1 - alpha`, and usually much more |
    | `"cv+"` | `q(m_i + e_i)`, without i's fold | about `1 - 2 alpha` |

    The lower end mirrors it. Both are infinite when the rank exceeds n. `"cv+"` needs `folds`,
    as in `cv_residuals`. Weights shape the fits; each row of positive weight counts once in `q`.
    These four are from Barber, Candès, Ramdas and Tibshirani (2021).

    `"conformal"` is full conformal prediction (Vovk, Gammerman and Shafer), in closed form, and
    covers with probability at least `1 - alpha`. It keeps each response whose studentized residual,
    in the fit that includes it, is in neither `alpha / 2` tail of all n + 1. It is infinite if
    `alpha (n + 1) < 2`, and can be if x leaves the row space of an X that does not interpolate.
    Positive weights must be equal.

    Every end is rounded outward, so that a response that ties with it, as counts do, is covered.

    Example:
        >>> fit = jaxols.fit([[1.0], [1.0], [1.0]], [0.0, 0.0, 3.0])
        >>> lower, upper = jaxols.prediction_interval(fit, [1.0], alpha=0.25)
        >>> print(f"{lower:.1f} {upper:.1f}")
        -3.0 3.0
    """
    _inputs.check_choice(
        "method", method, ("jackknife+", "jackknife", "minmax", "cv+", "conformal")
    )
    X_new = check_new_rows(fit, X_new, "method='conformal'" if method == "conformal" else None)
    n = len(fit._y)
    check_alpha(alpha, fit.coef)
    if (method == "cv+") != (folds is not None):
        raise ValueError(
            "folds and method='cv+' go together: pass both, as in method='cv+', folds=10, "
            "or neither."
        )
    check_leak(fit)
    depths = quantiles.depths(alpha, np.arange(n + 1))
    if method == "conformal":
        depths //= 2
    most = n if _inputs.traced(depths) else max(int(depths[-1]), 1)
    groups = None if folds is None else from_folds(folds, n, labels_of(fit).fit_index)
    return over_new_rows(
        lambda rows: _prediction_interval(fit, rows, depths, most, method, groups), X_new
    )
