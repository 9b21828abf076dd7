"""Scores and fits at several ridges: by the path where it is accurate, and otherwise by refits."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols._fit.design import design_from, outline_of
from jaxols._fit.error_bounds import too_large
from jaxols._fit.operators import refits_are_cheap
from jaxols._fit.result import Fit, View, fit_from
from jaxols._fit.solution import HeldOut, Solution, as_matrix
from jaxols._fit.solving import fit_problem
from jaxols._inputs.labels import Groups
from jaxols._jax.arithmetic import dot, finite, nan_unless, squares
from jaxols._jax.batch import varying
from jaxols._jax.operation import Operation
from jaxols._jax.repair import repair
from jaxols._leave_out.folds import out_of_fold
from jaxols._leave_out.ridge_path import Path, Responses
from jaxols._leave_out.rows import loo_residuals
from jaxols._linalg.problem import Problem, Status, weigh
from jaxols._linalg.spectrum import Spectrum, spectrum


def spectrum_if_worthwhile(
    problem: Problem, y: Array, count: int, groups: Groups | None
) -> Spectrum | None:
    """For `count` ridges. Traced folds have no sizes, and a Gram's heavy columns would blur it."""
    n, columns = len(problem.X), problem.columns
    suits = columns.penalized.size == n if columns.dual else columns.penalized.size > 0
    suits &= problem.solver != "svd" and (groups is None or groups.tables is not None)
    cheap = refits_are_cheap(count * (1 + y.shape[1] // min(n, columns.width)), n, columns.width)
    return spectrum(problem) if suits and not cheap else None


def _refit(problem: Problem, y: Array, ridge: Array) -> Fit:
    return fit_problem(dataclasses.replace(problem, ridge=ridge), y)


def _with_refits_for_derivatives(
    by_refits: Callable[..., Any], by_path: Callable[..., Any], shapes: Callable[..., Any]
) -> Callable[..., Any]:
    """`by_path`, given a spectrum. Eigenvectors have no derivative where eigenvalues repeat."""

    @functools.wraps(by_refits)
    def formula(_: Spectrum, *args: Any) -> Any:
        return by_refits(*args)

    def over_batch(batch: Any, *args: Any, cpu: bool) -> Any:
        return batch.vectorize(by_path, *args)

    operation = Operation(formula, shapes, over_batch=over_batch, repairs=True)
    return lambda found, *args: by_refits(*args) if found is None else operation(found, *args)


def _score(i: Array, problem: Problem, y: Array, ridges: Array, groups: Groups | None) -> Array:
    view = View(fit := _refit(problem, y, ridges[i]))
    e = jnp.where(
        view.live[:, None], loo_residuals(fit) if groups is None else out_of_fold(fit, groups), 0
    )
    defined = ~jnp.isnan(e).any() & fit.ok
    return nan_unless(
        defined, dot(view.root**2, jnp.where(defined, e, 0) ** 2) / squares(view.root)
    )


def _scores_by_refits(problem: Problem, y: Array, ridges: Array, groups: Groups | None) -> Array:
    score = jax.checkpoint(lambda i: _score(i, problem, y, ridges, groups))
    return lax.map(score, jnp.arange(len(ridges)))


def _scores_by_path(
    found: Spectrum, problem: Problem, y: Array, ridges: Array, groups: Groups | None
) -> Array:
    path, root = Path(found, y), found.factors.root
    totals, doubtful = lax.map(lambda ridge: path.press(ridge, groups), ridges[:, None])
    scores = totals / (len(y) if root is None else squares(root))
    args = problem, y, ridges, groups
    return repair(doubtful.any(1), scores, _score, *args, rare=problem.may_repair)


def _scores_shape(found: Any, problem: Problem, y: Any, ridges: Any, groups: Any) -> Any:
    return jax.ShapeDtypeStruct((*ridges.shape, y.shape[1]), y.dtype)


# The mean squared held-out residual, by ridge and response.
scores = _with_refits_for_derivatives(_scores_by_refits, _scores_by_path, _scores_shape)


def _responses(i: Array, problem: Problem, y: Array, ridges: Array) -> Responses:
    fit = _refit(problem, y, ridges[i])
    return Responses(fit.coef.T, fit.residuals.T, loo_residuals(fit).T)


def _fits_shapes(found: Any, problem: Problem, y: Any, *_: Any) -> Responses:
    sizes = problem.columns.width, *[y.shape[0]] * 2
    return Responses(*(jax.ShapeDtypeStruct((y.shape[1], size), y.dtype) for size in sizes))  # type: ignore[arg-type]


def _fits_by_refits(problem: Problem, y: Array, ridges: Array, choices: Array) -> Responses:
    @jax.checkpoint
    def step(found: Responses, i: Array) -> tuple[Responses, None]:
        chosen, new = (choices == i)[:, None], _responses(i, problem, y, ridges)
        return jax.tree.map(lambda a, b: jnp.where(chosen, a, b), new, found), None

    zeros = jax.tree.map(jnp.zeros_like, _fits_shapes(None, problem, y))
    start = varying(zeros, problem, y, ridges, choices)
    return lax.scan(step, start, jnp.arange(len(ridges), dtype=choices.dtype))[0]


def _fits_by_path(
    found: Spectrum, problem: Problem, y: Array, ridges: Array, choices: Array
) -> Responses:
    fits, doubtful = Path(found, finite(y)).fit(ridges[choices])
    doubtful = jnp.zeros(len(ridges), bool).at[choices].max(doubtful)
    args = problem, y, ridges
    return repair(doubtful, fits, _responses, *args, owners=choices, rare=problem.may_repair)


# Each response's fit, at the ridge that its entry of `choices` names.
fits = _with_refits_for_derivatives(_fits_by_refits, _fits_by_path, _fits_shapes)


def fit_in_outline(found: Spectrum, y: Array, ridge: Array) -> Fit:
    """The fit at one ridge, without factors. It is `UNTRUSTED` unless the path shows its rank."""
    f, path = found.factors, Path(found, as_matrix(y))
    (coef, residuals, held_out), doubtful = path.fit(ridge[None])
    trusted = ~(doubtful.any() | too_large(found.error(0 * ridge))) & jnp.isfinite(coef).all()
    status = jnp.where(trusted, np.int32(Status.CHOLESKY), np.int32(Status.UNTRUSTED))
    rank = f.count if f.wide else f.span.rank + len(found.values)
    f = outline_of(dataclasses.replace(f, status=status, rank=rank, ridge=ridge))
    weighted, never = weigh(f.root, held_out.T), jnp.zeros(len(y), bool)
    coef, residuals, held_out = (a[0] if y.ndim == 1 else a.T for a in (coef, residuals, held_out))
    loo = HeldOut(held_out, weighted, ~never, path.row_norms(ridge[None]), never | f.wide, never)
    intercept = coef[-1] if f.columns.intercept else jnp.zeros_like(coef[-1])
    solution = Solution(coef, intercept, residuals, status, y, loo)
    return fit_from(design_from(f), solution, jnp.bool_(False))
