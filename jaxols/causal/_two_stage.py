"""Two-stage least squares."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxols._ols.fitting import fit
from jaxols._ols.result import View
from jaxols._runtime.arithmetic import accuracy, dot, finite, nonzero, norms
from jaxols._runtime.sharding import program
from jaxols.causal._checks import check_study, report
from jaxols.causal._effect import Data, Effect, Fault, Study


@program
def _two_stage_least_squares(study: Study) -> tuple[Effect, Array]:
    """With d the treatment, the estimate is dᵀ(R₀ - R₁)y / dᵀ(R₀ - R₁)d.

    R₀ gives residuals on the covariates, and R₁ on the instruments too. Without row i, any aᵀRb
    falls by a's residual there times b's leave-one-out residual, at any rank.
    """
    assert study.instruments is not None
    data = Data(study)
    d = data.treated - data.mean(data.treated)
    unit = nonzero(norms(jnp.sqrt(data.weights) * d, 0))
    both = jnp.column_stack([d / unit, data.y])
    short, long = (
        View(fit(X, both, intercept=True, weights=data.given_weights))
        for X in (data.X, jnp.column_stack([data.X, finite(study.instruments)]))
    )
    r0, r1 = (view.residuals(view.scaled_y) for view in (short, long))
    falls0, falls1 = r0[:, :1] * short.loo.weighted, r1[:, :1] * long.loo.weighted
    explained = r0 - r1
    products = dot(explained[:, 0], explained)
    noise = accuracy(d.dtype)
    relevant = products[0] > noise**2
    slope = products[1:] / jnp.where(relevant, products[0], 1)

    falls = falls0 - falls1
    left = products[0] - falls[:, :1]
    defined = left > noise * (products[0] + jnp.abs(falls0[:, :1]) + jnp.abs(falls1[:, :1]))
    shifts = (falls[:, 1:] - falls[:, :1] * slope[None]) / jnp.where(defined & relevant, left, 1)
    faults = {
        Fault.OVERFLOW: ~(short.ok & long.ok),
        Fault.INTERPOLATES: long.interpolates(),
        Fault.REDUNDANT: long.design.rank <= short.design.rank,
        Fault.IRRELEVANT: ~relevant,
        Fault.ESSENTIAL_ROW: ~defined.all(),
    }
    return data.jackknifed(slope / unit, shifts / unit, faults)


def two_stage_least_squares(
    X: Any, y: Any, treated: Any, instruments: Any, *, alpha: Any = 0.05, weights: Any = None
) -> Effect:
    """The coefficient τ in `y ~ a + τ d + X b`, with d the fit of `treated ~ 1 + X + instruments`.

    `treated` may be a dose. `instruments` is `(n,)` or `(n, k)`, and X is None if there are no
    covariates; both may be rank-deficient. The jackknife leaves each row out of both stages.
    The interval assumes that the instruments are valid and strong; with many, use `jackknife_iv`.

    The effect is undefined if the first stage interpolates, if the instruments all lie in the
    span of X and the intercept, or if they explain none of `treated`.

    Example:
        >>> offered, treated = [0, 0, 0, 0, 1, 1, 1, 1], [0, 0, 0, 0, 0, 0, 1, 1]
        >>> y = [1.0, 2.0, 1.0, 2.0, 1.0, 2.0, 4.0, 5.0]
        >>> effect = jaxols.causal.two_stage_least_squares(None, y, treated, offered)
        >>> print(f"{effect.estimate:.1f}")
        3.0
    """
    study = check_study(X, y, treated, weights, 0.0, alpha, instruments=instruments)
    return report(study, *_two_stage_least_squares(study))
