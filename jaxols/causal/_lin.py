"""Lin's estimator, which without covariates is the difference in means."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxols._factor.problem import with_ones
from jaxols._ols.fitting import fit
from jaxols._ols.result import View
from jaxols._runtime.sharding import program
from jaxols.causal._checks import check_flag, check_study, report
from jaxols.causal._effect import Data, Effect, Fault, Study, functional


@functools.partial(program, static_argnums=1)
def _lin(study: Study, penalize_all: bool) -> tuple[Effect, Array]:
    data = Data(study)
    X, center = data.X, data.mean(data.X)
    # A free intercept makes centering the same as predicting at the mean, and the rank is then
    # judged at the scale at which X was rounded.
    if penalize_all:
        X, center = with_ones(X - center[None], True), jnp.zeros_like(center)
    point = jnp.append(center, jnp.ones(1, X.dtype))

    def arm(member: Array) -> tuple[Array, Array, dict[Fault, Array]]:
        weights = jnp.where(member, data.weights, 0)
        found = fit(X, data.y, intercept=not penalize_all, weights=weights, ridge=data.ridge)
        return functional(View(found), point)

    means, shifts, faults = jax.vmap(arm)(jnp.stack([data.treated == 0, data.treated == 1]))
    faults = {**jax.tree.map(jnp.any, faults), Fault.DETERMINED: data.determined()}
    return data.jackknifed(means[1] - means[0], shifts[1] - shifts[0], faults)


def difference_in_means(y: Any, treated: Any, *, alpha: Any = 0.05, weights: Any = None) -> Effect:
    """The weighted mean of y where `treated` is 1, minus that where it is 0.

    Without weights the squared standard error is `s₁² / (n₁ - 1) + s₀² / (n₀ - 1)`, a little
    above Neyman's. It estimates the average effect if treatment was randomized.

    Example:
        >>> effect = jaxols.causal.difference_in_means([1.0, 3.0, 6.0, 8.0], [0, 0, 1, 1])
        >>> print(f"{effect.estimate:.1f} {effect.standard_error:.1f}")
        5.0 2.0
    """
    study = check_study(None, y, treated, weights, 0.0, alpha)
    return report(study, *_lin(study, False))


def lin(
    X: Any,
    y: Any,
    treated: Any,
    *,
    alpha: Any = 0.05,
    weights: Any = None,
    ridge: Any = 0.0,
    penalize_all: bool = False,
) -> Effect:
    """Lin's estimator for a randomized experiment: `a₁ - a₀`, from `y ~ a + (X - x̄) b` in each arm.

    x̄ is the weighted mean of the whole sample, and the jackknife holds it fixed, so that the
    standard error is HC3 in the regression on treatment, centered covariates and their
    interactions. X may have any shape and rank: each arm's b has the smallest norm, or the
    penalty `ridge`. `penalize_all=True` puts the intercepts in that norm too, which is the
    paper's OLS(full); it shrinks the effect when X is wide. It is not identified where
    `regression_adjustment` is not.

    Example:
        >>> X = [[0.0], [1.0], [2.0], [1.0], [2.0], [3.0]]
        >>> y, treated = [0.0, 1.0, 2.0, 3.0, 4.0, 5.0], [0, 0, 0, 1, 1, 1]
        >>> print(f"{jaxols.causal.lin(X, y, treated).estimate:.1f}")
        2.0
    """
    study = check_study(X, y, treated, weights, ridge, alpha)
    return report(study, *_lin(study, check_flag(penalize_all)))
