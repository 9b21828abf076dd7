"""From a `Gram` to a problem, and the checks that K is a Gram matrix."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxols import _inputs
from jaxols._inputs.faults import Checked, checked, error
from jaxols._inputs.gram import Gram, heavy_count
from jaxols._jax.arithmetic import default_rtol
from jaxols._linalg.from_gram import is_semidefinite, is_symmetric, least_rtol
from jaxols._linalg.problem import Problem


def as_dual(problem: Problem, gram: Gram, *, default: bool) -> Problem:
    """The problem for a Gram's columns. By `default`, its cutoff is for K's own precision."""
    n, columns, rtol = len(problem.X), problem.columns, problem.rtol
    if columns.free[: len(columns.free) - columns.intercept]:
        raise ValueError("unpenalized names X's own columns. Pass them as the Gram's covariates.")
    stored = _inputs.numbers("K", gram.K).dtype
    if default and jnp.issubdtype(stored, jnp.floating) and stored.itemsize < rtol.dtype.itemsize:
        single = stored.itemsize == 4  # halves have no digits to spare for the root of n
        rtol = _inputs.like(
            "rtol", default_rtol(stored, n) if single else jnp.finfo(stored).eps, rtol
        )
    columns = columns._replace(free=tuple(range(n + heavy_count(gram), columns.width)), dual=True)
    return dataclasses.replace(problem, columns=columns, rtol=rtol, default_rtol=default)


def is_gram(problem: Problem) -> Array:
    """Whether a problem's K, if it has one, is the Gram matrix of any features."""
    return (
        is_symmetric(problem) & is_semidefinite(problem)
        if problem.columns.dual
        else jnp.bool_(True)
    )


UNDER_ROUNDING = (
    "The ridge is under the rounding of K, so K does not determine the fit. Center and scale the "
    "features before forming K, use float64, or raise the ridge."
)


def _not_semidefinite(problem: Problem) -> str:
    least, rtol = least_rtol(problem)
    return (
        f"K is not positive semidefinite: its least eigenvalue is {least:.3g}, so no features have "
        "it as their Gram matrix. It must hold similarities, and not distances. If that eigenvalue "
        f"is noise, as from few digits or from missing values, pass rtol={rtol:.2g}."
    )


@checked
def check(problem: Problem) -> Checked[None]:
    faults = [
        error(
            ~is_symmetric(problem),
            "K is not symmetric, beyond rounding. To fit, it must hold the products of the same "
            "rows in the same order along both axes.",
        ),
        error(~is_semidefinite(problem), _not_semidefinite),
    ]
    return Checked(None, faults)
