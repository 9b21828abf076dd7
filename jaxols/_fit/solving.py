"""The compiled programs behind `factor` and `fit`."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxols import _inputs
from jaxols._fit import dual
from jaxols._fit.design import Design
from jaxols._fit.one_step import factorize_and_solve
from jaxols._fit.options import explain
from jaxols._fit.refits import with_rank
from jaxols._fit.result import Fit, Result, labels_of, solved
from jaxols._fit.solution import solve
from jaxols._inputs import names
from jaxols._jax.arithmetic import column_noise, nan_unless
from jaxols._jax.compiling import program
from jaxols._linalg.factorize import factorize
from jaxols._linalg.problem import Problem, Status


@program
def factor_problem(problem: Problem) -> Design:
    return with_rank(factorize(problem), problem)


@program
def fit_design(design: Design, y: Array) -> Fit:
    return solved(design, solve(design, y), design._factors.X)


@program
def fit_problem(problem: Problem, y: Array) -> Fit:
    factors, solution = factorize_and_solve(problem, y)
    return solved(with_rank(factors, problem), solution, problem.X)


def _at_ridge(fit: Fit, ridge: Array | None) -> Fit:
    problem = dataclasses.replace(fit.design._factors.problem("auto"), ridge=ridge)
    return fit_problem(problem, nan_unless(fit.ok, fit._y))


def without_ridge(fit: Fit) -> Fit:
    """For inference on the true coefficients, which a ridge would bias."""
    return fit if fit.design._factors.ridge is None else _at_ridge(fit, None)


def without_ridge_if_tall(fit: Fit) -> Fit:
    """The same, where there are more rows of positive weight than columns."""
    f = fit.design._factors
    if f.ridge is None or f.wide or not f.columns.penalized.size:
        return fit
    return _at_ridge(
        fit, None if f.root is None else jnp.where(f.count <= f.columns.width, f.ridge, 0)
    )


def _warn_of_flat_columns(result: Design | Fit, problem: Problem) -> None:
    """float32 takes a column for a constant if it varies only in its last digits."""
    X, columns = np.asarray(problem.X), problem.columns
    X = X if problem.weights is None else X[np.asarray(problem.weights) > 0]
    if int(result.rank) >= min(len(X), columns.width):
        return
    noise = column_noise(X.dtype, widened=True) if columns.intercept else float(problem.rtol)
    spread, mean = X.std(0, dtype=float), np.abs(X.mean(0, dtype=float))
    flat = (X.max(0) > X.min(0)) & (spread < 4 * noise * mean)
    if flat.any():
        j, named = flat.argmax(), names.decode(labels_of(result).columns)
        _inputs.warn(
            f"Column {named[j] if named else int(j)!r} of X varies by {spread[j]:.2g} about a mean "
            f"of {mean[j]:.3g}, which float32 cannot tell from a constant, and the fit has lost "
            "rank. Subtract the mean before rounding to float32, or use float64."
        )


def explained(result: Result, problem: Problem, y: Array | None = None) -> Result:
    """Raise for a bad value and warn of too few digits, unless inside a transformation."""
    if _inputs.traced(problem, y, result.status):
        return result
    status = int(result.status)
    if status == Status.BAD_INPUT or (status == Status.UNTRUSTED and problem.columns.dual):
        explain(problem)
        _inputs.check_values("y", y)
    if status == Status.UNTRUSTED and problem.may_repair:
        raise ValueError(dual.UNDER_ROUNDING)
    if status == Status.STABLE and problem.X.dtype == np.float32 and not problem.columns.dual:
        _warn_of_flat_columns(result, problem)
    return result
