"""Treatment effects, with jackknife standard errors in closed form.

Every estimator returns an `Effect`. `y` is `(n,)`, or `(n, m)` for several responses. `treated`
may be traced, so that thousands of randomizations run under one `jax.vmap`. A weight of zero
deletes its row. Invalid input raises `ValueError`; inside a transformation it gives NaN and
`ok=False` for that problem alone.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxols import _causal, _inputs
from jaxols._causal import Effect, Fault, Study
from jaxols._ols.confidence import check_alpha
from jaxols._ols.options import explain, prepare

__all__ = [
    "Effect",
    "difference_in_means",
    "lin",
    "regression_adjustment",
    "two_stage_least_squares",
]

_MESSAGES = {
    Fault.NO_TREATED: "The treated arm is empty: treated is 0 in every row of positive weight. "
    "An effect needs rows in both arms.",
    Fault.NO_CONTROL: "The control arm is empty: treated is 1 in every row of positive weight. "
    "An effect needs rows in both arms.",
    Fault.CONSTANT: "treated is the same in every row of positive weight, so there is nothing "
    "to compare. An effect needs at least two levels of treatment.",
    Fault.INTERPOLATES: "The first stage interpolates: the instruments, X and the intercept have "
    "one dimension for each row, so they reproduce treated and two-stage least squares is "
    "ordinary least squares. Use fewer columns, or regression_adjustment if treated is exogenous.",
    Fault.REDUNDANT: "Every instrument is constant, a covariate or a combination of covariates, "
    "so none is excluded from the second stage. Remove an instrument from X, or add another.",
    Fault.IRRELEVANT: "The instruments explain none of treated once X is adjusted for, so the "
    "effect is not identified. Use other instruments, or drop covariates that determine treated.",
    Fault.OVERFLOW: "The effect does not fit in the dtype. Rescale the data, or use float64.",
    Fault.ESSENTIAL_ROW: "The jackknife standard error is undefined, as the effect cannot be "
    "estimated without one of the rows: an arm has a single row, or an instrument acts through "
    "one. The estimate stands, with ok=False; an interval needs more rows.",
}


def _study(X: Any, y: Any, treated: Any, weights: Any, ridge: Any, alpha: Any) -> Study:
    """Check shapes and types. An X of None has no columns."""
    _inputs.check_aligned(X=X, y=y, treated=treated, weights=weights)
    if X is None:
        (y,) = _inputs.floats(y=y)
        if y.ndim == 0 or len(y) == 0:
            raise ValueError(f"y must have one entry for each row, but has shape {y.shape}.")
        X = jnp.zeros((len(y), 0), y.dtype)
    else:
        X, y = _inputs.floats(X=X, y=y)
    problem = prepare(X, intercept=True, weights=weights, ridge=ridge)
    _inputs.check_response("y", y, len(X))
    treated = _inputs.like("treated", treated, y)
    _inputs.check_vector("treated", treated, len(X))
    return Study(problem, y, treated, check_alpha(alpha, y))


def _check_flag(penalize_all: Any) -> bool:
    if not isinstance(penalize_all, bool | np.bool_):
        raise TypeError(f"penalize_all must be a static True or False; got {penalize_all!r}.")
    return bool(penalize_all)


def _explain_values(study: Study) -> None:
    explain(study.problem)
    for name in ("y", "treated", "instruments"):
        _inputs.check_values(name, getattr(study, name))
    treated = np.asarray(study.treated)
    i = np.argmax((treated != 0) & (treated != 1))
    raise ValueError(
        f"treated[{i}] is {treated[i]}, but treated must be 0 or 1 (False or True). "
        "Compare two arms at a time, with weights of zero for the other rows."
    )


def _report(study: Study, effect: Effect, fault: Array) -> Effect:
    """Say what went wrong, unless a transformation leaves only the flag."""
    if _inputs.traced(study, effect) or effect.ok:
        return effect
    found = Fault(int(fault))
    if found == Fault.BAD_VALUE:
        _explain_values(study)
    if found != Fault.ESSENTIAL_ROW:
        raise ValueError(_MESSAGES[found])
    _inputs.warn(_MESSAGES[found])
    return effect


def difference_in_means(y: Any, treated: Any, *, alpha: Any = 0.05, weights: Any = None) -> Effect:
    """The weighted mean of y where `treated` is 1, minus that where it is 0.

    Without weights the squared standard error is `s₁² / (n₁ - 1) + s₀² / (n₀ - 1)`, a little
    above Neyman's. It estimates the average effect if treatment was randomized.

    Example:
        >>> effect = jaxols.causal.difference_in_means([1.0, 3.0, 6.0, 8.0], [0, 0, 1, 1])
        >>> print(f"{effect.estimate:.1f} {effect.standard_error:.1f}")
        5.0 2.0
    """
    study = _study(None, y, treated, weights, 0.0, alpha)
    return _report(study, *_causal.lin(study, False))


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
    paper's OLS(full); it shrinks the effect when X is wide.

    Example:
        >>> X = [[0.0], [1.0], [2.0], [1.0], [2.0], [3.0]]
        >>> y, treated = [0.0, 1.0, 2.0, 3.0, 4.0, 5.0], [0, 0, 0, 1, 1, 1]
        >>> print(f"{jaxols.causal.lin(X, y, treated).estimate:.1f}")
        2.0
    """
    study = _study(X, y, treated, weights, ridge, alpha)
    return _report(study, *_causal.lin(study, _check_flag(penalize_all)))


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

    Example:
        >>> X = [[0.0], [1.0], [2.0], [1.0], [2.0], [3.0]]
        >>> y, treated = [0.0, 1.0, 2.0, 3.0, 4.0, 5.0], [0, 0, 0, 1, 1, 1]
        >>> print(f"{jaxols.causal.regression_adjustment(X, y, treated).estimate:.1f}")
        2.0
    """
    study = _study(X, y, treated, weights, ridge, alpha)
    return _report(study, *_causal.regression_adjustment(study, _check_flag(penalize_all)))


def two_stage_least_squares(
    X: Any, y: Any, treated: Any, instruments: Any, *, alpha: Any = 0.05, weights: Any = None
) -> Effect:
    """The coefficient τ in `y ~ a + τ d + X b`, with d the fit of `treated ~ 1 + X + instruments`.

    `treated` may be a dose. `instruments` is `(n,)` or `(n, k)`, and X is None if there are no
    covariates; both may be rank-deficient. The jackknife leaves each row out of both stages.
    The interval assumes that the instruments are valid and strong.

    The effect is undefined if the first stage interpolates, if the instruments all lie in the
    span of X and the intercept, or if they explain none of `treated`.

    Example:
        >>> offered, treated = [0, 0, 0, 0, 1, 1, 1, 1], [0, 0, 0, 0, 0, 0, 1, 1]
        >>> y = [1.0, 2.0, 1.0, 2.0, 1.0, 2.0, 4.0, 5.0]
        >>> effect = jaxols.causal.two_stage_least_squares(None, y, treated, offered)
        >>> print(f"{effect.estimate:.1f}")
        3.0
    """
    _inputs.check_aligned(X=X, y=y, treated=treated, instruments=instruments, weights=weights)
    study = _study(X, y, treated, weights, 0.0, alpha)
    Z = _inputs.like("instruments", instruments, study.y)
    _inputs.check_response("instruments", Z, len(study.y))
    if not Z.size:
        raise ValueError("instruments has no columns, and at least one is needed.")
    study = study._replace(instruments=Z)
    return _report(study, *_causal.two_stage_least_squares(study))
