"""A large fit outside any transformation, which leaves its factors until a statistic needs them.

Under `jit`, results that nothing reads are not computed. Here nobody knows yet what will be read,
and the factors cost as much again as the fit, and two more copies of X.
"""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxols._fit.design import deferred, outline_of
from jaxols._fit.result import Fit
from jaxols._fit.solving import factor_problem, fit_problem
from jaxols._jax import native
from jaxols._jax.compiling import outside, program
from jaxols._linalg.factors import Factors
from jaxols._linalg.problem import Problem, Status

_LARGE = 2**20  # entries of X
_allowed = contextvars.ContextVar("allowed", default=True)


@contextlib.contextmanager
def at_once() -> Iterator[None]:
    """For a caller who is sure to need the factors."""
    token = _allowed.set(False)
    try:
        yield
    finally:
        _allowed.reset(token)


@program
def _fit_in_outline(problem: Problem, y: Array) -> Fit:
    fit = fit_problem(dataclasses.replace(problem, one_pass=True, ranked=True), y)
    outline = outline_of(fit.design._factors)
    return dataclasses.replace(fit, design=dataclasses.replace(fit.design, _factors=outline))


def _kept(X: Array, given: Any) -> np.ndarray:
    """X as it is now. A view keeps JAX from donating it, but may be of the user's memory."""
    view = np.asarray(X)
    own = isinstance(given, np.ndarray) and not np.may_share_memory(view, given)
    return view if own or isinstance(given, Array) else view.copy()


def _factors(problem: Problem, sharding: Any) -> Factors:
    with jax.ensure_compile_time_eval(), jax.enable_x64(problem.X.dtype == np.float64):
        return factor_problem(jax.device_put(problem, sharding))._factors


def defers(problem: Problem) -> bool:
    X, plain = problem.X, problem.solver != "svd" and not problem.columns.dual
    large = outside() and X.size >= _LARGE and len(X.devices()) == 1
    return large and plain and _allowed.get() and native.in_use()


def fit_sparingly(problem: Problem, y: Array, given: Any, outline: Fit | None = None) -> Fit:
    """`fit_problem`, for an X that the user has `given`. Only the quickest route is taken twice."""
    if not defers(problem):
        return fit_problem(problem, y)
    X, fit = problem.X, outline or _fit_in_outline(problem, y)
    if int(fit.status) != Status.CHOLESKY:
        return fit_problem(problem, y)
    small = jax.tree.map(np.array, dataclasses.replace(problem, X=None))  # type: ignore[arg-type]
    kept = dataclasses.replace(small, X=_kept(X, given))  # type: ignore[arg-type]
    later = functools.partial(_factors, kept, X.sharding if X.committed else None)
    return dataclasses.replace(fit, design=deferred(fit.design, later))
