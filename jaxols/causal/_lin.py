"""Lin's estimator, which without covariates is the difference in means."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxols._inputs.faults import Checked, checked, error
from jaxols._inputs.precision import in_data_precision
from jaxols._jax.blocks import blockwise
from jaxols._leave_out.column_algebra import beyond_rows, beyond_span
from jaxols._linalg.problem import with_ones
from jaxols.causal._effect import (
    Effect,
    Jackknife,
    combined_freedom,
    freedom_terms,
    functional,
    jackknifed,
)
from jaxols.causal._study import Data, Study, check_flag, check_study


@blockwise
@functools.partial(checked, static_argnums=1)
def _lin(study: Study, penalize_all: bool) -> Checked[Effect]:
    data = Data(study)
    X, center, (n, p) = data.X, data.mean(data.X), data.X.shape
    # A free intercept makes centering the same as predicting at the mean, and the rank is then
    # judged at the scale at which X was rounded.
    if penalize_all:
        X, center = with_ones(X - center[None], True), jnp.zeros_like(center)
    point = jnp.append(center, jnp.ones(1, X.dtype))

    def arm(member: Array) -> tuple[Jackknife, tuple[Array, ...], Array]:
        weights, hidden = jnp.where(member, data.weights, 0), jnp.bool_(False)
        view = data.adjust(weights, X, intercept=not penalize_all)
        if 0 < p < n:
            hidden = beyond_rows(view, point[:, None], view.solve_transposed(point[:, None]))[0]
        hidden &= (view.count > p) & (view.ridge == 0)
        found, sandwich = functional(view, data.groups, point)
        return found, freedom_terms(sandwich), hidden | beyond_span(view, point[:, None])[0]

    arms, terms, hidden = jax.vmap(arm)(jnp.stack([data.treated == 0, data.treated == 1]))
    difference = Jackknife(
        arms.estimate[1] - arms.estimate[0],
        arms.falls[1] - arms.falls[0],
        arms.ok.all(),
        arms.defined.all(),
        combined_freedom(data.groups, *terms),
    )
    unseen = error(
        hidden.any(),
        "The effect is not identified: an arm cannot predict at the mean of X, as when some block "
        "or level of a factor has no row in that arm. Drop that level's rows, merge it with "
        "another, or use regression_adjustment.",
    )
    return jackknifed(data, difference, [data.determined(), unseen])


@in_data_precision
def difference_in_means(
    y: Any, treated: Any, *, alpha: Any = 0.05, weights: Any = None, clusters: Any = None
) -> Effect:
    """The weighted mean of y where `treated` is 1, minus that where it is 0.

    Without weights the squared standard error is `s₁² / (n₁ - 1) + s₀² / (n₀ - 1)`, a little
    above Neyman's. It estimates the average effect if treatment was randomized. With `clusters`, a
    label for each row, the jackknife leaves out a cluster at a time.

    Example:
        >>> effect = jaxols.causal.difference_in_means([1.0, 3.0, 6.0, 8.0], [0, 0, 1, 1])
        >>> print(f"{effect.estimate:.1f} {effect.standard_error:.1f}")
        5.0 2.0
    """
    study = check_study(None, y, treated, weights, 0.0, alpha, clusters)
    return _lin(study, False)


@in_data_precision
def lin(
    X: Any,
    y: Any,
    treated: Any,
    *,
    alpha: Any = 0.05,
    weights: Any = None,
    ridge: Any = 0.0,
    penalize_all: bool = False,
    clusters: Any = None,
) -> Effect:
    """Lin's estimator for a randomized experiment: `a₁ - a₀`, from `y ~ a + (X - x̄) b` in each arm.

    x̄ is the weighted mean of the whole sample, and the jackknife holds it fixed, so that the
    standard error is HC3 in the regression on treatment, centered covariates and their
    interactions. X may have any shape and rank: each arm's b has the smallest norm, or the
    penalty `ridge`. `penalize_all=True` puts the intercepts in that norm too, which is the
    paper's OLS(full); it shrinks the effect when X is wide. With `clusters`, a label for each row,
    the jackknife leaves out a cluster at a time.

    It is not identified where `regression_adjustment` is not. Nor is it, without a ridge, if an arm
    has more rows than X has columns and yet cannot predict at x̄, as when it lacks a factor's level.

    Example:
        >>> X = [[0.0], [1.0], [2.0], [1.0], [2.0], [3.0]]
        >>> y, treated = [0.0, 1.0, 2.0, 3.0, 4.0, 5.0], [0, 0, 0, 1, 1, 1]
        >>> print(f"{jaxols.causal.lin(X, y, treated).estimate:.1f}")
        2.0
    """
    study = check_study(X, y, treated, weights, ridge, alpha, clusters)
    return _lin(study, check_flag(study, penalize_all))
