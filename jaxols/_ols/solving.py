"""The compiled programs behind `factor` and `fit`."""

from typing import TypeVar

import jax
from jax import Array

from jaxols import _inputs
from jaxols._design.design import Design, design_from
from jaxols._design.solution import factorize_and_solve, solve
from jaxols._factor.factorize import factorize
from jaxols._factor.problem import Problem, Status
from jaxols._ols.options import explain
from jaxols._ols.result import Fit, fit_from

Result = TypeVar("Result", Design, Fit)


@jax.jit
def factor_problem(problem: Problem) -> Design:
    return design_from(factorize(problem))


@jax.jit
def fit_design(design: Design, y: Array) -> Fit:
    return fit_from(design, solve(design, y))


@jax.jit
def fit_problem(problem: Problem, y: Array) -> Fit:
    factors, solution = factorize_and_solve(problem, y)
    return fit_from(design_from(factors), solution)


def checked(result: Result, problem: Problem, y: Array | None = None) -> Result:
    """Raise for a bad value, unless inside a transformation."""
    if not _inputs.traced(problem, y, result) and int(result.status) == Status.BAD_INPUT:
        explain(problem)
        _inputs.check_values("y", y)
    return result
