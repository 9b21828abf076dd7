"""From a `Gram` to a problem, and the checks that K is a Gram matrix."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from jaxols import _inputs
from jaxols._factor.gram import is_semidefinite, is_symmetric
from jaxols._factor.problem import Problem
from jaxols._inputs.faults import Checked, Fault, checked, clear, error
from jaxols._runtime.arithmetic import default_rtol, finite


def as_dual(problem: Problem, K: Any, *, default: bool) -> Problem:
    """The problem for [K, covariates]. By `default`, its cutoff is for K's own precision."""
    n, columns, rtol = len(problem.X), problem.columns, problem.rtol
    if columns.free[: len(columns.free) - columns.intercept]:
        raise ValueError("unpenalized names X's own columns. Pass them as the Gram's covariates.")
    stored = _inputs.numbers("K", K).dtype
    if default and jnp.issubdtype(stored, jnp.floating) and stored.itemsize < rtol.dtype.itemsize:
        single = stored.itemsize == 4  # halves have no digits to spare for the root of n
        rtol = _inputs.like(
            "rtol", default_rtol(stored, n) if single else jnp.finfo(stored).eps, rtol
        )
    columns = columns._replace(free=tuple(range(n, columns.width)), dual=True)
    return dataclasses.replace(problem, columns=columns, rtol=rtol)


def faults(problem: Problem, *, thorough: bool) -> list[Fault]:
    n, weights = len(problem.X), problem.weights
    K = finite(problem.X[:, :n])
    K = K if weights is None else jnp.where(jnp.outer(weights > 0, weights > 0), K, 0)
    return [
        error(
            ~is_symmetric(K, problem.rtol),
            "K is not symmetric, beyond rounding. To fit, it must hold the products of the same "
            "rows in the same order along both axes.",
        ),
        error(
            thorough and ~is_semidefinite(K, problem.rtol),
            "K is not positive semidefinite, beyond rounding, so no features have it as their Gram "
            "matrix. It must hold similarities, and not distances. If it was stored with fewer "
            "digits, raise rtol.",
        ),
    ]


def validated(problem: Problem) -> Problem:
    """The problem, made invalid if its K is not a Gram matrix. Refits need not check again."""
    if not problem.columns.dual:
        return problem
    # The factorization finds a negative eigenvalue itself, unless a ridge or T hides it.
    valid = clear(faults(problem, thorough=problem.ridge is not None or bool(problem.columns.free)))
    return dataclasses.replace(problem, rtol=jnp.where(valid, problem.rtol, -1))


@checked
def check(problem: Problem) -> Checked[None]:
    return Checked(None, faults(problem, thorough=True))
