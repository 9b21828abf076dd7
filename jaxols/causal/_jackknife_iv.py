"""The unbiased jackknife instrumental variables estimator, UJIVE (Kolesár, 2013)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxols._fit.fitting import fit
from jaxols._fit.result import View
from jaxols._inference.directions import loo_map
from jaxols._inference.pairs import Square, sum_over_pairs
from jaxols._inputs.faults import Checked, checked, warning
from jaxols._inputs.precision import in_data_precision
from jaxols._jax.arithmetic import accuracy, dot, nonzero, norms, sqrt, squares
from jaxols._jax.blocks import blockwise
from jaxols.causal._effect import Effect, effect
from jaxols.causal._first_stage import stage_faults, strength_faults, with_instruments
from jaxols.causal._study import Data, Study, check_study


def _cross_terms(short: View, long: View, w: Array) -> Array:
    """Σ K_ij K_ji w_i w_j, where K is the difference of the two leave-one-out maps."""
    M0, M1 = (loo_map(view, view.scaled_y) for view in (short, long))
    left, right = jnp.hstack([M0.left, -M1.left]), jnp.hstack([M0.right, M1.right])
    return sum_over_pairs(Square(left, right, M0.diagonal - M1.diagonal), w)


@blockwise
@checked
def _jackknife_iv(study: Study) -> Checked[Effect]:
    data = Data(study)
    long = data.regress(with_instruments(study, data), data.treated)
    lone = long.loo.has_leverage_one & long.live  # such a row has no prediction from the others
    both, kept = jnp.column_stack([data.treated, data.y]), jnp.where(lone, 0, data.weights)
    short = View(fit(data.X, both, intercept=True, weights=kept))
    units = nonzero(norms(short.factors.off_span(short.scaled_y), 0))[None]
    residuals, held_out = short.residuals(short.scaled_y) / units, short.loo.weighted / units
    first = jnp.where(lone[:, None], 0, long.loo.weighted) / units[:, :1]

    g = short.residuals(held_out[:, :1] - first)
    products = dot(g[:, 0], residuals)
    relevant = jnp.abs(products[0]) > accuracy(g.dtype) ** 2
    strength = jnp.where(relevant, products[0], 1)
    slope = products[1:] / strength

    e = held_out[:, 1:] - held_out[:, :1] * slope[None]
    variance = squares(g * e, 0) + _cross_terms(short, long, e * first)
    faults = [
        *stage_faults(short, long, lone.sum(dtype=jnp.int32)),
        *strength_faults(data, short, long, relevant),
        warning(
            jnp.any(variance < 0),
            "The estimated variance is negative, as it can be with weak instruments and few rows. "
            "The estimate stands, with ok=False.",
        ),
    ]
    scale = units[0, 1:] / units[0, 0]
    error = scale * sqrt(jnp.abs(variance)) / jnp.abs(strength)
    return effect(data, scale * slope, error, faults, (short.count - 1).astype(error.dtype))


@in_data_precision
def jackknife_iv(
    X: Any, y: Any, treated: Any, instruments: Any, *, alpha: Any = 0.05, weights: Any = None
) -> Effect:
    """`two_stage_least_squares` without the bias that many instruments give it.

    Kd is the leave-one-out prediction of `treated` from the instruments and X, minus that from X
    alone, each with an intercept. The instrument g is its residuals on X and the intercept, and the
    estimate is `gᵀy / gᵀd`. That last step is ours: it makes X the controls of the second stage,
    and frees the estimate of the origins of y and `treated`. Rows of leverage one in the first
    stage have no such prediction, and get weight zero throughout, as in Kolesár's ManyIV.

    With e the leave-one-out residuals of `y - estimate * d` on X, and w their products with those
    of the first stage, the variance is `(Σ g_i² e_i² + Σ K_ij K_ji w_i w_j) / (gᵀd)²`. The interval
    assumes valid instruments that are strong together. The effect is undefined where
    `two_stage_least_squares` is.

    Example:
        >>> offered, treated = [0, 0, 0, 0, 1, 1, 1, 1], [0, 0, 0, 0, 0, 1, 1, 1]
        >>> y = [1.0, 2.0, 1.0, 2.0, 1.0, 5.0, 4.0, 5.0]
        >>> print(f"{jaxols.causal.jackknife_iv(None, y, treated, offered).estimate:.1f}")
        2.9
    """
    study = check_study(X, y, treated, weights, 0.0, alpha, instruments=instruments)
    return _jackknife_iv(study)
