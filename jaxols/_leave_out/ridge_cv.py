"""Choosing a ridge by cross-validation."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols import _inputs
from jaxols._fit import centering
from jaxols._fit.fitting import fit_posed, pose
from jaxols._fit.operators import refits_are_cheap
from jaxols._fit.result import Fit, View, labeled
from jaxols._fit.solution import as_matrix
from jaxols._fit.solving import fit_design, fit_problem
from jaxols._inputs.faults import Checked, checked, error
from jaxols._inputs.gram import Gram, rows_of
from jaxols._inputs.labels import Groups, from_folds
from jaxols._inputs.precision import in_data_precision
from jaxols._jax import native
from jaxols._jax.arithmetic import dot, nan_unless, squares
from jaxols._jax.batch import Batch, in_turn_on_cpu
from jaxols._jax.blocks import blockwise
from jaxols._jax.operation import Operation
from jaxols._jax.repair import repair
from jaxols._leave_out.folds import out_of_fold
from jaxols._leave_out.ridge_path import at_ridge, spectrum
from jaxols._leave_out.rows import loo_residuals
from jaxols._leave_out.tridiagonal_path import press_path
from jaxols._linalg.problem import Problem, Status


class RidgeCV(NamedTuple):
    """The outcome of `ridge_cv`.

    Attributes:
        scores: The mean squared held-out residual at each penalty, weighted as the fit is.
        penalty: The first penalty with the lowest score; NaN if no score is defined.
        fit: The fit at that penalty.
    """

    scores: Array
    penalty: Array
    fit: Fit


def _scores(
    problem: Problem, y: Array, penalties: Array, groups: Groups | None
) -> tuple[Array, Array, Array]:
    """By penalty and response, the status of the problem's own fit, and whether any fit leaks."""
    view = View(base := fit_problem(problem, y))
    # A Gram matrix may be singular to rounding, so it is never factored without its ridge.
    refitting = view.dual or refits_are_cheap(len(penalties), view.n, view.p)
    found, known = (
        None if refitting else spectrum(base.design),
        view.factors.problem(problem.solver),
    )

    @jax.checkpoint
    def score(penalty: Array) -> tuple[Array, Array]:
        if found:
            fit = fit_design(at_ridge(base.design, found, penalty), base._y)
        else:
            fit = fit_problem(dataclasses.replace(known, ridge=penalty), base._y)
        e = as_matrix(loo_residuals(fit) if groups is None else out_of_fold(fit, groups))
        e = jnp.where(view.live[:, None], e, 0)
        defined = ~jnp.isnan(e).any()
        mean = dot(view.root**2, jnp.where(defined, e, 0) ** 2) / squares(view.root)
        return nan_unless(defined, mean), fit._leaks

    scores, leaks = lax.map(score, penalties)
    return scores, base.status, base._leaks | leaks.any()


def _by_shortcut(problem: Problem, y: Array, penalties: Array, groups: None) -> Any:
    view = View(base := fit_problem(problem, y))
    press, accurate = press_path(view, view.scaled_y, penalties)
    found = press / squares(view.root), base.status, base._leaks
    return repair(base.ok & ~accurate, found, _scores, problem, y, penalties, groups)


def _over_batch(batch: Batch, *args: Any, cpu: bool) -> Any:
    return in_turn_on_cpu(_by_shortcut if cpu else _scores)(batch, *args, cpu=cpu)


def _shapes(problem: Problem, y: Array, penalties: Array, groups: None) -> Any:
    shape = (len(penalties), *(y.shape[1:] or (1,)))
    return jax.ShapeDtypeStruct(shape, y.dtype), *(
        jax.ShapeDtypeStruct((), t) for t in (jnp.int32, bool)
    )


# The shortcut is for a CPU, and for values alone: it has no derivative.
_wide_scores = Operation(_scores, _shapes, over_batch=_over_batch, repairs=True)


def _scoring(problem: Problem, count: int, groups: Groups | None) -> Callable[..., Any]:
    n, columns = len(problem.X), problem.columns
    suits = groups is None and columns.wide(n) and n > 1 and not columns.dual and native.in_use()
    if not suits or refits_are_cheap(count, n, columns.width):
        return _scores
    return _wide_scores


@blockwise
@checked
def _choose(
    problem: Problem, y: Array, penalties: Array, groups: Groups | None
) -> Checked[tuple[Array, Array, Array]]:
    """The scores, the best penalty or NaN, and the status without it."""
    valid = jnp.isfinite(penalties) & (penalties >= 0)
    penalties = jnp.where(valid, penalties, 0)
    scores, status, leaks = _scoring(problem, len(penalties), groups)(problem, y, penalties, groups)
    ok = status <= int(Status.STABLE)
    scores = nan_unless(valid[:, None] & ok & ~leaks, scores)
    overall = jnp.mean(lax.stop_gradient(scores), axis=1)
    best = jnp.argmin(jnp.where(jnp.isnan(overall), jnp.inf, overall))
    chosen = ~jnp.isnan(overall[best])
    no_score = error(
        ok & ~chosen,
        "No penalty has a score: the unpenalized columns lose rank without some row or fold. "
        "Penalize the columns that so few rows determine, or choose other folds.",
    )
    found = scores[:, 0] if y.ndim == 1 else scores, nan_unless(chosen, penalties[best]), status
    return Checked(found, [error(leaks, centering.MESSAGE), no_score])


@in_data_precision
def ridge_cv(X: Any, y: Any, penalties: Any, *, folds: Any = None, **options: Any) -> RidgeCV:
    """Choose `ridge` among `penalties` by cross-validation.

    One factorization of X serves them all, unless X is so small that refitting is quicker, or is a
    `Gram`.

    The score is `sum(w * e**2) / sum(w)` for the leave-one-out residuals e, or those of `folds`
    as in `cv_residuals`. A penalty of zero scores the minimum-norm fit exactly. Several
    responses get a column of scores each and share the penalty that is best on average; `vmap`
    over them for a penalty each. `options` are those of `factor`, except `ridge`.

    Example:
        >>> X, y = [[1.0], [2.0], [3.0]], [1.0, 2.0, 3.0]
        >>> print(jaxols.ridge_cv(X, y, [10.0, 0.0, 1.0]).penalty)
        0.0
    """
    if "ridge" in options:
        raise TypeError("ridge_cv chooses ridge itself: put the candidates in penalties.")
    _inputs.check_aligned(X=rows_of(X), y=y, folds=folds, weights=options.get("weights"))
    if isinstance(X, Gram):
        given = jnp.asarray(_inputs.numbers("penalties", penalties))
        options |= {"ridge": jnp.max(jnp.where(jnp.isfinite(given), given, 0), initial=0)}
    problem, response, labeling, _ = posed = pose(X, y, **options)
    penalties = _inputs.like("penalties", penalties, response)
    if penalties.ndim != 1 or not penalties.size:
        raise ValueError(f"penalties must be a nonempty vector, but has shape {penalties.shape}.")
    _inputs.check_values("penalties", penalties, nonnegative=True)
    groups = None if folds is None else from_folds(folds, len(response), labeling.fit_index)
    scores, penalty, status = _choose(problem, response, penalties, groups)
    best = dataclasses.replace(problem, ridge=penalty, known=True)
    if _inputs.traced(status) or int(status) > Status.STABLE:
        if not _inputs.traced(status):
            fit_posed(posed)  # which names a bad value
        fit = labeled(fit_problem(best, response), labeling)  # a NaN fails it too
        status = jnp.where(status <= int(Status.STABLE), fit.status, status)
        return RidgeCV(scores, penalty, dataclasses.replace(fit, status=status))
    return RidgeCV(scores, penalty, fit_posed(posed._replace(problem=best)))
