"""Factoring anew, for the deletions at which a shortcut doubts its own result."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._fit.design import Design, design_from
from jaxols._fit.operators import Operators
from jaxols._jax.arithmetic import nan_unless
from jaxols._jax.primitive import is_float
from jaxols._linalg.factorize import factorize
from jaxols._linalg.factors import Factors
from jaxols._linalg.problem import Problem

T = TypeVar("T")


def without_rows(problem: Problem, dropped: Array, least_rank: Array) -> Problem:
    weights = jnp.ones_like(problem.X[:, 0]) if problem.weights is None else problem.weights
    if problem.ridge is not None:  # with which the rank may have been counted as full
        least_rank = jnp.where(problem.ridge > 0, 0, least_rank)
    return dataclasses.replace(
        problem, weights=jnp.where(dropped, 0, weights), least_rank=least_rank.astype(weights.dtype)
    )


def problem_without(ops: Operators, dropped: Array) -> Problem:
    """Each row takes at most one from the rank, and one with a leverage below one takes none."""
    f, rows = ops.factors, dropped & ops.live
    least = f.rank - jnp.sum(rows, dtype=jnp.int32) + jnp.any(rows & (f.null_diagonal > 0))
    return without_rows(problem_of(ops), dropped, least)


def without_row(ops: Operators, row: Array) -> Operators:
    return factored(problem_without(ops, lax.iota(jnp.int32, ops.n) == row))


def without_column(problem: Problem, column: Array) -> Problem:
    dropped = lax.iota(jnp.int32, problem.X.shape[1]) == column
    return dataclasses.replace(problem, X=jnp.where(dropped[None], 0, problem.X))


def problem_of(ops: Operators) -> Problem:
    """For a refit. What is in doubt is seldom easy, so it goes straight to the stable route."""
    return ops.factors.problem("svd")


def factored(problem: Problem) -> Operators:
    return Operators(design_from(factorize(problem)))


def ranked(ops: Operators) -> Operators:
    """With X's own rank and pseudoinverse, which a fit with a ridge may have done without."""
    if ops.factors.ridge is None or ops.dual:
        return ops
    found = factorize(dataclasses.replace(ops.factors.problem("auto"), ranked=True))
    status = jnp.where(ops.design.ok, found.status, ops.design.status)
    found = dataclasses.replace(found, status=status, may_repair=ops.factors.may_repair)
    return Operators(design_from(found))


def with_projector(ops: Operators) -> Operators:
    """With N and G. A wide design always has them, as its ridge can count as further columns."""
    return ops if ops.wide else ranked(ops)


def with_rank(f: Factors, problem: Problem) -> Design:
    """The design that users get. Under `jit`, its rank costs nothing unless it is read."""
    if f.ridge is None or f.columns.dual or problem.ranked or problem.solver == "svd":
        return design_from(f)
    unridged = lax.stop_gradient(dataclasses.replace(problem, ridge=None, solver="auto"))
    return dataclasses.replace(design_from(f), rank=jnp.where(f.ok, factorize(unridged).rank, 0))


def refit_each(
    ops: Operators,
    doubtful: Array,
    values: T,
    refit: Callable[..., T],
    *args: Any,
    owners: Array | None = None,
) -> T:
    """`values`, with `refit(ops, i, *args)` for each doubtful i, as in `repair`.

    Where the solver allows no repairs, those entries are NaN.
    """
    if ops.dual:  # its errors are those of K's own rounding, which a refit would share
        return values
    if ops.factors.may_repair:
        return ops.repair(doubtful, values, refit, *args, owners=owners, design=ops.design.status)
    sure = ~(doubtful if owners is None else doubtful[owners]) | ~ops.design.ok
    return jax.tree.map(lambda a: jax.vmap(nan_unless)(sure, a) if is_float(a) else a, values)
