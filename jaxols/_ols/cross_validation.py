"""Out-of-fold residuals, and choosing a ridge by them."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxols import _inputs
from jaxols._design.ridge_path import at_ridge, spectrum
from jaxols._design.solution import as_matrix
from jaxols._inputs.faults import Checked, checked, error
from jaxols._inputs.gram import Gram, rows_of
from jaxols._inputs.labels import Groups, from_folds
from jaxols._ols import fitting
from jaxols._ols.groups import leave_groups
from jaxols._ols.leave_one_out import check_leak, loo_residuals
from jaxols._ols.result import Fit, View, check_fit, labeled, labels_of
from jaxols._ols.solving import fit_design, fit_problem
from jaxols._runtime.arithmetic import dot, nan_unless, squares
from jaxols._runtime.sharding import program


@program
def _cv_residuals(fit: Fit, groups: Groups) -> Array:
    view = View(fit)
    held = leave_groups(view, groups)
    return view.result(held.residuals, held.defined[:, None])


def cv_residuals(fit: Fit, folds: Any) -> Float[Array, "n *targets"]:
    """Each `y[i]` minus its prediction from a fit to the other folds, without refitting.

    `folds` is a count of contiguous folds, or a label for each row. Traced labels work, but
    are slower than fixed ones. A fold without which the unpenalized columns lose rank gets NaN.

    Example:
        >>> fit = jaxols.fit([[1.0]] * 4, [1.0, 3.0, 5.0, 9.0])
        >>> print(jaxols.cv_residuals(fit, 2).round(3))
        [-6. -4.  3.  7.]
    """
    check_fit(fit)
    return _cv_residuals(fit, from_folds(folds, len(fit._y), labels_of(fit).fit_index))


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


@functools.partial(checked, static_argnums=3)
def _ridge_cv(base: Fit, penalties: Array, groups: Groups | None, solver: str) -> Checked[RidgeCV]:
    view = View(base)
    # A Gram matrix may be singular to rounding, so it is never factored without its ridge.
    refitting = view.dual or view.refits_are_cheap(len(penalties))
    found = None if refitting else spectrum(base.design)
    valid = jnp.isfinite(penalties) & (penalties >= 0)
    penalties = jnp.where(valid, penalties, 0)

    def refit(penalty: Array) -> Fit:
        return fit_problem(
            dataclasses.replace(view.factors.problem(solver), ridge=penalty), base._y
        )

    @jax.checkpoint
    def score(penalty: Array) -> Array:
        fit = (
            fit_design(at_ridge(base.design, found, penalty), base._y) if found else refit(penalty)
        )
        e = as_matrix(loo_residuals(fit) if groups is None else _cv_residuals(fit, groups))
        e = jnp.where(view.live[:, None], e, 0)
        defined = ~jnp.isnan(e).any()
        mean = dot(view.root**2, jnp.where(defined, e, 0) ** 2) / squares(view.root)
        return nan_unless(defined, mean)

    scores = nan_unless(valid[:, None] & base.ok, lax.map(score, penalties))
    overall = jnp.mean(lax.stop_gradient(scores), axis=1)
    best = jnp.argmin(jnp.where(jnp.isnan(overall), jnp.inf, overall))
    chosen = ~jnp.isnan(overall[best])
    penalty = nan_unless(chosen, penalties[best])  # a NaN fails the fit too
    fit = refit(penalty)
    fit = dataclasses.replace(fit, status=jnp.where(base.ok, fit.status, base.status))
    no_score = error(
        base.ok & ~chosen,
        "No penalty has a score: the unpenalized columns lose rank without some row or fold. "
        "Penalize the columns that so few rows determine, or choose other folds.",
    )
    return Checked(RidgeCV(view.result(scores), penalty, fit), [no_score])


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
    base = fitting.fit(X, y, **options)
    penalties = _inputs.like("penalties", penalties, base.coef)
    if penalties.ndim != 1 or not penalties.size:
        raise ValueError(f"penalties must be a nonempty vector, but has shape {penalties.shape}.")
    _inputs.check_values("penalties", penalties, nonnegative=True)
    if folds is None:
        check_leak(base)
    labeling = labels_of(base)
    groups = None if folds is None else from_folds(folds, len(base._y), labeling.fit_index)
    result = _ridge_cv(base, penalties, groups, options.get("solver", "auto"))
    return result._replace(fit=labeled(result.fit, labeling))
