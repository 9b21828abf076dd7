"""The compiled programs behind `factor` and `fit`."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxols import _inputs
from jaxols._linalg.arithmetic import dot, finite, nan_unless
from jaxols._linalg.batching import block_size, fused
from jaxols._linalg.design import Design, Status
from jaxols._linalg.factoring import build
from jaxols._linalg.operators import Operators
from jaxols._ols.options import Problem, explain, sanitize
from jaxols._ols.result import Fit, as_matrix, scaled_loo

Result = TypeVar("Result", Design, Fit)


def _design(problem: Problem) -> Design:
    arguments, valid = sanitize(problem)
    design = build(*arguments, problem.options, problem.solver)
    status = jnp.where(valid, design.status, int(Status.BAD_INPUT))
    return dataclasses.replace(design, status=status)


@jax.jit
def factor_problem(problem: Problem) -> Design:
    return fused(_design, block=block_size(problem.X))(problem)


@jax.jit
def fit_design(design: Design, y: Array) -> Fit:
    ops, clean = Operators(design), as_matrix(finite(y))
    coef = ops.solve(ops.weigh(clean))
    residuals = ops.unweigh(ops.residuals(ops.weigh(clean)), clean - dot(ops.X, coef))
    status = jnp.where(design.ok & ~jnp.isfinite(coef).all(), int(Status.OVERFLOW), design.status)
    status = jnp.where(jnp.isfinite(y).all(), status, int(Status.BAD_INPUT))
    intercept = coef[-1] if design._options.intercept else jnp.zeros_like(coef[-1])
    ok = status <= int(Status.STABLE)
    coef, intercept, residuals = (
        nan_unless(ok, a[..., 0] if y.ndim == 1 else a) for a in (coef, intercept, residuals)
    )
    # Done now, while the factor is in the cache, so that a batch need not store its factors for
    # later. Under jit it is dropped unless used.
    loo = scaled_loo(design, ops.weigh(clean))
    return Fit(coef, intercept, residuals, status, design, finite(y), loo)


@jax.jit
def fit_problem(problem: Problem, y: Array) -> Fit:
    # Fused, so that each problem of a batch is solved while it is still in the cache.
    def solve(problem: Problem, y: Array) -> Fit:
        return fit_design(_design(problem), y)

    return fused(solve, vectorize_last=True, block=block_size(problem.X))(problem, y)


def run(program: Callable[..., Result], problem: Problem, *y: Array) -> Result:
    """Run a program, and raise for a bad value unless inside a transformation."""
    if _inputs.traced(problem, y):
        return program(problem, *y)
    # Choosing the route here compiles the stable one only for the data that needs it.
    for solver in ("cholesky", "svd") if problem.solver == "auto" else (problem.solver,):
        result = program(dataclasses.replace(problem, solver=solver), *y)
        if _inputs.traced(result):  # fixed data, but inside someone's jit
            return program(problem, *y)
        if (status := int(result.status)) != Status.UNTRUSTED:
            break
    if status == Status.BAD_INPUT:
        explain(problem)
        for response in y:
            _inputs.check_values("y", response)
    return result
