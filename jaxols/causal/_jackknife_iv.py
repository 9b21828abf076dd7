"""The unbiased jackknife instrumental variables estimator, UJIVE (Kolesár, 2013)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxols import _inputs
from jaxols._design.directions import loo_rows, sum_over_pairs
from jaxols._design.leave_one import shortcut
from jaxols._ols.fitting import fit
from jaxols._ols.result import View
from jaxols._runtime.arithmetic import accuracy, dot, finite, nonzero, norms, sqrt, squares
from jaxols._runtime.sharding import program
from jaxols.causal._checks import check_study, report
from jaxols.causal._effect import Data, Effect, Fault, Study


def _off_diagonal(view: View) -> tuple[Array, Array]:
    """U and V for which the leave-one-out matrix is U Vᵀ, off its diagonal."""
    F, u, z = loo_rows(view, shortcut(view, view.scaled_y))
    return z - u[:, None] * F, F


@program
def _jackknife_iv(study: Study) -> tuple[Effect, Array, Array]:
    """Also whether the estimate rests on the part of y that X explains."""
    assert study.instruments is not None
    data = Data(study)
    unit = nonzero(norms(jnp.sqrt(data.weights) * (data.treated - data.mean(data.treated)), 0))
    short, long = (
        View(fit(X, data.treated / unit, intercept=True, weights=data.given_weights))
        for X in (data.X, jnp.column_stack([data.X, finite(study.instruments)]))
    )
    d, y = short.scaled_y, short.weigh(data.y)
    g = short.loo.weighted - long.loo.weighted
    strength = jnp.sum(g * d)
    relevant = jnp.abs(strength) > accuracy(d.dtype) ** 2
    strength = jnp.where(relevant, strength, 1)
    slope = dot(g[:, 0], y) / strength

    e = short.residuals(y - d * slope[None])
    size = nonzero(norms(e, 0))
    (U0, V0), (U1, V1), e = _off_diagonal(short), _off_diagonal(long), e / size[None]
    U, V, w = jnp.hstack([U0, -U1]), jnp.hstack([V0, V1]), e * long.loo.weighted
    variance = squares(g * e, 0) + sum_over_pairs(U, V, jnp.zeros_like(g[:, 0]), w)
    error = size * sqrt(jnp.abs(variance))
    faults = {
        Fault.OVERFLOW: ~(short.ok & long.ok),
        Fault.SATURATED: short.interpolates(),
        Fault.REDUNDANT: long.design.rank <= short.design.rank,
        Fault.IRRELEVANT: ~relevant | data.determined(),
        Fault.NEGATIVE_VARIANCE: jnp.any(variance < 0),
    }
    # The estimate misses by gᵀ(y - τd) / gᵀd, and the variance allows only for X's residuals.
    drift = jnp.abs(dot(g[:, 0], e)) * size
    drifts = jnp.any(drift > 2 * error + accuracy(d.dtype) * norms(y, 0) * norms(g, 0))
    return *data.effect(slope / unit, error / jnp.abs(strength) / unit, faults), drifts


def jackknife_iv(
    X: Any, y: Any, treated: Any, instruments: Any, *, alpha: Any = 0.05, weights: Any = None
) -> Effect:
    """`two_stage_least_squares` without the bias that many instruments give it.

    The instrument g = Kd is the leave-one-out prediction of `treated` from the instruments and X,
    minus that from X alone, each with an intercept. The estimate is `gᵀy / gᵀd`. With e the
    residuals of `y - estimate * d` on X, and w their products with the first stage's leave-one-out
    residuals, the variance is `(Σ g_i² e_i² + Σ K_ij K_ji w_i w_j) / (gᵀd)²`.

    The interval assumes valid instruments that are strong together. g is orthogonal to X only on
    average, so the estimate moves a little with the means of y and `treated`: a warning says when
    that is more than two standard errors.

    Example:
        >>> offered, treated = [0, 0, 0, 0, 1, 1, 1, 1], [0, 0, 0, 0, 0, 1, 1, 1]
        >>> y = [1.0, 2.0, 1.0, 2.0, 1.0, 5.0, 4.0, 5.0]
        >>> print(f"{jaxols.causal.jackknife_iv(None, y, treated, offered).estimate:.1f}")
        2.9
    """
    study = check_study(X, y, treated, weights, 0.0, alpha, instruments=instruments)
    effect, fault, drifts = _jackknife_iv(study)
    if not _inputs.traced(drifts) and effect.ok and drifts:
        _inputs.warn(
            "The part of y that X and the intercept explain moves this estimate by more than two "
            "standard errors, which the interval does not allow for. Pass y and treated as their "
            "residuals on X and the intercept, from jaxols.partial_out."
        )
    return report(study, effect, fault)
