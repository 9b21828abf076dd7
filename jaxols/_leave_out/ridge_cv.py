"""Choosing a ridge by cross-validation."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols import _inputs
from jaxols._fit import centering, dual
from jaxols._fit.deferring import defers
from jaxols._fit.fitting import Posed, fit_posed, pose
from jaxols._fit.operators import Operators
from jaxols._fit.result import Fit, fit_from, labeled
from jaxols._fit.solution import HeldOut, Solution, as_matrix
from jaxols._fit.solving import factor_problem, fit_problem
from jaxols._inputs.gram import rows_of
from jaxols._inputs.labels import Groups, from_folds
from jaxols._inputs.precision import in_data_precision
from jaxols._jax.arithmetic import finite, nan_unless
from jaxols._jax.blocks import blockwise
from jaxols._jax.compiling import program
from jaxols._jax.repair import repair
from jaxols._leave_out import ridge_search
from jaxols._leave_out.ridge_path import Responses
from jaxols._linalg.problem import Problem, Status


class RidgeCV(NamedTuple):
    """The outcome of `ridge_cv`.

    Attributes:
        scores: The mean squared held-out residual at each penalty, weighted as the fit is.
        penalty: The first penalty with the lowest score; NaN if no score is defined. With
            `per_response`, one for each response.
        fit: The fit at that penalty.
    """

    scores: Array
    penalty: Array
    fit: Fit


def _unridged_leaks(problem: Problem, y: Array) -> Array:
    return fit_problem(problem, y)._leaks


def _leaks(problem: Problem, y: Array) -> Array:
    """Data that gives its rows away without a ridge would favor the smallest penalty."""
    if problem.columns.intercept:
        return jnp.bool_(False)
    problem, y = lax.stop_gradient((problem, y))
    suspect = centering.is_centered(problem, y)
    return repair(suspect, jnp.bool_(False), _unridged_leaks, problem, y, rare=problem.may_repair)


def _one_model(problem: Problem, y: Array, penalty: Array, found: Responses) -> Fit:
    """Its design has the rank and the names, and is refused wherever one ridge is assumed."""
    ridge = finite(penalty).max() if problem.columns.dual else None  # K may need one
    design = factor_problem(dataclasses.replace(problem, ridge=ridge, solver="auto"))
    good = design.ok & ~jnp.isnan(penalty).any() & jnp.isfinite(found.coef).all()
    coef, residuals, held_out = (nan_unless(good, a.T) for a in found)
    ops, defined = Operators(design), ~jnp.isnan(found.held_out).any(0)
    unused = jnp.zeros(0, y.dtype)
    loo = HeldOut(held_out, ops.weigh(finite(held_out)), defined, unused, unused, unused)
    intercept = coef[-1] if ops.intercept else nan_unless(good, jnp.zeros_like(coef[-1]))
    status = jnp.where(good, design.status, int(Status.BAD_INPUT))
    solution = Solution(coef, intercept, residuals, status, finite(y), loo)
    return fit_from(dataclasses.replace(design, _ridges=penalty), solution, jnp.bool_(False))


class _Choice(NamedTuple):
    scores: Array
    penalty: Array
    leaks: Array
    fit: Fit | None  # whole if each response has a penalty, and otherwise at most in outline


@blockwise
@functools.partial(program, static_argnums=(4, 5))
def _choose(
    problem: Problem,
    y: Array,
    penalties: Array,
    groups: Groups | None,
    per_response: bool,
    outline: bool,
) -> _Choice:
    valid, Y = jnp.isfinite(penalties) & (penalties >= 0), as_matrix(y)
    penalties, usable = jnp.where(valid, penalties, 0), dual.is_gram(problem)
    problem = dataclasses.replace(problem, known=True)
    found = ridge_search.spectrum_if_worthwhile(problem, Y, len(penalties), groups)
    leaks, scores = _leaks(problem, Y), ridge_search.scores(found, problem, Y, penalties, groups)
    scores = nan_unless(valid[:, None] & usable & ~leaks, scores)
    merit = lax.stop_gradient(scores if per_response else jnp.mean(scores, axis=1))
    best = jnp.argmin(jnp.where(jnp.isnan(merit), jnp.inf, merit), axis=0)
    penalty, fit = nan_unless(~jnp.isnan(merit).all(0), penalties[best]), None
    if per_response:
        fit = _one_model(problem, y, penalty, ridge_search.fits(found, problem, y, penalties, best))
    elif outline and found is not None:
        fit = ridge_search.fit_in_outline(found, y, penalties[best])
    return _Choice(scores[:, 0] if y.ndim == 1 else scores, penalty, leaks, fit)


def _explain(posed: Posed, penalties: Array, leaks: Array) -> None:
    """Raise for whatever has left no score."""
    fit_posed(posed._replace(problem=dataclasses.replace(posed.problem, ridge=penalties.max())))
    raise ValueError(
        centering.MESSAGE
        if leaks
        else "No penalty has a score: the unpenalized columns lose rank without some row or fold. "
        "Penalize the columns that so few rows determine, or choose other folds."
    )


@in_data_precision
def ridge_cv(
    X: Any, y: Any, penalties: Any, *, folds: Any = None, per_response: bool = False, **options: Any
) -> RidgeCV:
    """Choose `ridge` among `penalties` by cross-validation.

    The score is `sum(w * e**2) / sum(w)` for the leave-one-out residuals e, or those of `folds`
    as in `cv_residuals`. A penalty of zero scores the minimum-norm fit exactly, and one under a
    `Gram`'s rounding scores NaN. `options` are those of `factor`, except `ridge`. One
    decomposition serves every penalty for which it is accurate, and the others are refitted.

    Several responses get a column of scores each, and share the penalty that is best on average.
    With `per_response=True` each has its own. The fit is then still one model, with its `coef` and
    `residuals`, and serves `predict`, `loo_residuals` and `press`. Any other statistic raises
    `TypeError`: fit the responses that it is wanted for at their own penalty.

    Example:
        >>> X, Y = [[1.0], [2.0], [3.0]], [[1.0, 1.0], [2.0, -1.0], [3.0, 0.5]]
        >>> print(jaxols.ridge_cv(X, Y, [10.0, 0.0, 1.0], per_response=True).penalty)
        [ 0. 10.]
    """
    if "ridge" in options:
        raise TypeError("ridge_cv chooses ridge itself: put the candidates in penalties.")
    if not isinstance(per_response, bool | np.bool_):
        raise TypeError(f"per_response must be a static True or False; got {per_response!r}.")
    _inputs.check_aligned(X=rows_of(X), y=y, folds=folds, weights=options.get("weights"))
    problem, response, labeling, _ = posed = pose(X, y, **options)
    penalties = _inputs.like("penalties", penalties, response)
    if penalties.ndim != 1 or not penalties.size:
        raise ValueError(f"penalties must be a nonempty vector, but has shape {penalties.shape}.")
    _inputs.check_values("penalties", penalties, nonnegative=True)
    groups = None if folds is None else from_folds(folds, len(response), labeling.fit_index)
    each = bool(per_response) and response.ndim == 2
    scores, penalty, leaks, fit = _choose(
        problem, response, penalties, groups, each, defers(problem)
    )
    if not _inputs.traced(penalty) and np.isnan(penalty).any():
        _explain(posed, penalties, leaks)
    if each:
        assert fit is not None
        return RidgeCV(scores, penalty, labeled(fit, labeling))
    best = dataclasses.replace(problem, ridge=penalty, known=True)
    return RidgeCV(scores, penalty, fit_posed(posed._replace(problem=best), fit))
