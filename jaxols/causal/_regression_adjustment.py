"""The treatment's coefficient in one regression with the covariates."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxols._inference.critical import check_bound, valid_bound
from jaxols._inputs.faults import Checked, checked
from jaxols._inputs.precision import in_data_precision
from jaxols._jax.blocks import blockwise
from jaxols._leave_out.column_algebra import bias_per_norm
from jaxols._linalg.problem import with_ones
from jaxols.causal._effect import Effect, functional, jackknifed
from jaxols.causal._study import Data, Study, check_flag, check_study


@blockwise
@functools.partial(checked, static_argnums=1)
def _regression_adjustment(
    study: Study, penalize_all: bool, bound: Array | None
) -> Checked[Effect]:
    bound, valid = (None, True) if bound is None else valid_bound(bound)
    data = Data(study, valid)
    if data.dual:  # treated is one more covariate
        view, place = data.adjust(data.given_weights, jnp.column_stack([data.X, data.treated])), -2
    else:
        X = with_ones(jnp.column_stack([data.treated, data.X]), penalize_all)
        options = {"intercept": False} if penalize_all else {"unpenalized": (0,)}
        view, place = data.adjust(data.given_weights, X, **options), 0
    x = jnp.zeros((view.p, 1), data.X.dtype).at[place].set(1)
    found, sandwich = functional(view, data.groups, x[:, 0])
    gap = bias_per_norm(view, x, sandwich.a, 0 * x[0])
    bias = jnp.where(gap > 0, jnp.inf, 0 * gap) if bound is None else bound * gap
    return jackknifed(data, found._replace(df=sandwich.freedom()[0]), [data.determined()], bias)


@in_data_precision
def regression_adjustment(
    X: Any,
    y: Any,
    treated: Any,
    *,
    alpha: Any = 0.05,
    weights: Any = None,
    ridge: Any = 0.0,
    penalize_all: bool = False,
    bound: Any = None,
    clusters: Any = None,
) -> Effect:
    """The coefficient τ in `y ~ a + τ treated + X b`: a constant effect, if only X confounds.

    X may have any shape and rank: b has the smallest norm, or the penalty `ridge`, so τ takes
    whatever `treated` and X could both explain. `penalize_all=True` puts a and τ in that norm
    too, which is the paper's OLS(full). With a wide X or a ridge some confounding remains, and
    the data cannot tell how much, so the interval's ends are infinite. `bound=C` allows for the
    worst bias of any penalized coefficients with a norm of at most C, as in `confidence_interval`;
    `bound=0` ignores the bias, as the paper does.
    With `clusters`, a label for each row, the jackknife leaves those out.

    With no ridge and more rows than columns, the effect is not identified if X and the intercept
    reproduce `treated`: that is an error, or NaN and `ok=False` when traced.

    Example:
        >>> X = [[0.0], [1.0], [2.0], [1.0], [2.0], [3.0]]
        >>> y, treated = [0.0, 1.0, 2.0, 3.0, 4.0, 5.0], [0, 0, 0, 1, 1, 1]
        >>> print(f"{jaxols.causal.regression_adjustment(X, y, treated).estimate:.1f}")
        2.0
    """
    study = check_study(X, y, treated, weights, ridge, alpha, clusters)
    flag, bound = check_flag(study, penalize_all), check_bound(bound, study.y)
    return _regression_adjustment(study, flag, bound)
