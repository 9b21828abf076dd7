"""From a `Gram` to a problem, and the checks that K is a Gram matrix."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from jaxols import _inputs
from jaxols._inputs.faults import Checked, checked, error
from jaxols._jax.arithmetic import default_rtol
from jaxols._linalg.from_gram import is_semidefinite, is_symmetric
from jaxols._linalg.problem import Problem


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


@checked
def check(problem: Problem) -> Checked[None]:
    faults = [
        error(
            ~is_symmetric(problem),
            "K is not symmetric, beyond rounding. To fit, it must hold the products of the same "
            "rows in the same order along both axes.",
        ),
        error(
            ~is_semidefinite(problem),
            "K is not positive semidefinite, beyond rounding, so no features have it as their Gram "
            "matrix. It must hold similarities, and not distances. If it was stored with fewer "
            "digits, raise rtol.",
        ),
    ]
    return Checked(None, faults)
