"""Two-stage least squares.

Let d be the treatment, R₀ the residual matrix of the covariates with an intercept, and R₁ that of
these and the instruments. The estimate is dᵀ(R₀ - R₁)y / dᵀ(R₀ - R₁)d. Without the rows S, a form
aᵀRb falls by (Ra)_S times b's held-out residuals, so two fits give the whole jackknife.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxols._fit.result import View
from jaxols._inputs.faults import Checked, checked
from jaxols._inputs.precision import in_data_precision
from jaxols._jax.arithmetic import accuracy, dot, nonzero, norms
from jaxols._jax.blocks import blockwise
from jaxols._leave_out.groups import leave_groups, occupied
from jaxols.causal._effect import Effect, Jackknife, jackknifed
from jaxols.causal._first_stage import stage_faults, strength_faults, with_instruments
from jaxols.causal._study import Data, Study, check_study


def _held_out(data: Data, view: View) -> Array:
    """The residuals without each row, or without each row's cluster, in scaled rows."""
    if data.groups is None:
        return view.loo.weighted
    return view.weigh(leave_groups(view, data.groups).residuals)


@blockwise
@checked
def _two_stage_least_squares(study: Study) -> Checked[Effect]:
    """With d the treatment, the estimate is dᵀ(R₀ - R₁)y / dᵀ(R₀ - R₁)d.

    R₀ gives residuals on the covariates, and R₁ on the instruments too. Without some rows, any aᵀRb
    falls by a's residuals there times b's held-out residuals, at any rank.
    """
    data = Data(study)
    both = jnp.column_stack([data.treated, data.y])
    short, long = (data.regress(X, both) for X in (data.X, with_instruments(study, data)))
    units = nonzero(norms(short.factors.off_span(short.scaled_y), 0))[None]
    r0, r1 = (view.scaled_residuals / units for view in (short, long))
    falls0 = data.total(r0[:, :1] * _held_out(data, short) / units)
    falls1 = data.total(r1[:, :1] * _held_out(data, long) / units)
    products, noise = dot((r0 - r1)[:, 0], r0 - r1), accuracy(both.dtype)
    relevant = products[0] > noise**2
    slope = products[1:] / jnp.where(relevant, products[0], 1)

    falls = falls0 - falls1
    left = products[0] - falls[:, :1]
    defined = left > noise * (products[0] + jnp.abs(falls0[:, :1]) + jnp.abs(falls1[:, :1]))
    falls = (falls[:, 1:] - falls[:, :1] * slope[None]) / jnp.where(defined & relevant, left, 1)
    several = data.groups is None or occupied(short, data.groups) > 1
    scale = units[:, 1:] / units[:, :1]
    found = Jackknife(slope * scale[0], falls * scale, long.ok, defined.all() & several)
    faults = [*stage_faults(short, long), *strength_faults(data, short, long, relevant)]
    return jackknifed(data, found, faults)


@in_data_precision
def two_stage_least_squares(
    X: Any,
    y: Any,
    treated: Any,
    instruments: Any,
    *,
    alpha: Any = 0.05,
    weights: Any = None,
    clusters: Any = None,
) -> Effect:
    """The coefficient τ in `y ~ a + τ d + X b`, with d the fit of `treated ~ 1 + X + instruments`.

    `treated` may be a dose. `instruments` is `(n,)` or `(n, k)`, and X is None if there are no
    covariates; both may be rank-deficient. The jackknife leaves each row out of both stages, or
    each cluster if `clusters` holds a label for each row.
    The interval assumes that the instruments are valid and strong; with many, use `jackknife_iv`.

    The effect is undefined if the instruments all lie in the span of X and the intercept, or if
    they explain none of `treated`, or all of it, as when the first stage interpolates.

    Example:
        >>> offered, treated = [0, 0, 0, 0, 1, 1, 1, 1], [0, 0, 0, 0, 0, 0, 1, 1]
        >>> y = [1.0, 2.0, 1.0, 2.0, 1.0, 2.0, 4.0, 5.0]
        >>> effect = jaxols.causal.two_stage_least_squares(None, y, treated, offered)
        >>> print(f"{effect.estimate:.1f}")
        3.0
    """
    study = check_study(X, y, treated, weights, 0.0, alpha, clusters, instruments=instruments)
    return _two_stage_least_squares(study)
