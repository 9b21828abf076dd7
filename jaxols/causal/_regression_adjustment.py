"""The treatment's coefficient in one regression with the covariates."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxols._factor.problem import with_ones
from jaxols._ols.fitting import fit
from jaxols._ols.result import View
from jaxols.causal._checks import check_flag, check_study, report
from jaxols.causal._effect import Data, Effect, Fault, Study, functional


@functools.partial(jax.jit, static_argnums=1)
def _regression_adjustment(study: Study, penalize_all: bool) -> tuple[Effect, Array]:
    data = Data(study)
    found = fit(
        with_ones(jnp.column_stack([data.treated, data.X]), penalize_all),
        data.y,
        intercept=not penalize_all,
        unpenalized=() if penalize_all else (0,),
        weights=data.given_weights,
        ridge=data.ridge,
    )
    first = jnp.zeros(len(found.coef), data.X.dtype).at[0].set(1)
    estimate, shifts, faults = functional(View(found), first)
    return data.effect(estimate, shifts, {**faults, Fault.DETERMINED: data.determined()})


def regression_adjustment(
    X: Any,
    y: Any,
    treated: Any,
    *,
    alpha: Any = 0.05,
    weights: Any = None,
    ridge: Any = 0.0,
    penalize_all: bool = False,
) -> Effect:
    """The coefficient τ in `y ~ a + τ treated + X b`: a constant effect, if only X confounds.

    X may have any shape and rank: b has the smallest norm, or the penalty `ridge`, so τ takes
    whatever `treated` and X could both explain. `penalize_all=True` puts a and τ in that norm
    too, which is the paper's OLS(full). With a wide X or a ridge some confounding remains. The
    interval does not allow for that bias, and can cover far less often than its level.

    With no ridge and more rows than columns, the effect is not identified if X and the intercept
    reproduce `treated`: that is an error, or NaN and `ok=False` when traced.

    Example:
        >>> X = [[0.0], [1.0], [2.0], [1.0], [2.0], [3.0]]
        >>> y, treated = [0.0, 1.0, 2.0, 3.0, 4.0, 5.0], [0, 0, 0, 1, 1, 1]
        >>> print(f"{jaxols.causal.regression_adjustment(X, y, treated).estimate:.1f}")
        2.0
    """
    study = check_study(X, y, treated, weights, ridge, alpha)
    return report(study, *_regression_adjustment(study, check_flag(penalize_all)))
