"""Factoring anew, for the deletions at which a shortcut doubts its own result."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxols._design.design import design_from
from jaxols._design.operators import Operators
from jaxols._factor.factorize import factorize
from jaxols._factor.problem import Problem
from jaxols._runtime.batch import varying
from jaxols._runtime.rescue import for_each

T = TypeVar("T")


def without_rows(problem: Problem, dropped: Array) -> Problem:
    weights = jnp.ones_like(problem.X[:, 0]) if problem.weights is None else problem.weights
    return dataclasses.replace(problem, weights=jnp.where(dropped, 0, weights))


def without_row(problem: Problem, row: Array) -> Problem:
    return without_rows(problem, lax.iota(jnp.int32, len(problem.X)) == row)


def without_column(problem: Problem, column: Array) -> Problem:
    dropped = lax.iota(jnp.int32, problem.X.shape[1]) == column
    return dataclasses.replace(problem, X=jnp.where(dropped[None], 0, problem.X))


def factored(problem: Problem) -> Operators:
    return Operators(design_from(factorize(problem)))


@custom_vmap
def _pooled(needed: Array, witness: Array) -> Array:
    """`needed` in any problem of a batch that shares the `witness`, and so can share its refits."""
    return needed


@_pooled.def_vmap
def _pooled_rule(
    size: int, batched: list[bool], needed: Array, witness: Array
) -> tuple[Array, bool]:
    return (needed, batched[0]) if batched[1] else (_pooled(needed.any(0), witness), False)


def redo_each(
    ops: Operators,
    doubtful: Array,
    most: int,
    values: T,
    refit: Callable[[Problem, Array], T],
    rows: Callable[[Array], Array] | None = None,
) -> T:
    """`values`, with `refit(problem, i)` in place of entry i wherever that is `doubtful`.

    At most `most` are. Given `rows`, a refit is shaped like `values`, and its `rows(i)` are used.
    A problem that needs no refit on some turn is made invalid, which costs nothing to factor and
    gives finite results.
    """
    if ops.dual:  # its errors are those of K's own rounding, which a refit would share
        return values
    doubtful &= ops.design.ok
    problem, last = ops.factors.problem("svd"), len(doubtful) - 1

    def one(i: Array) -> T:
        rtol = jnp.where(i <= last, problem.rtol, -1)
        return refit(dataclasses.replace(problem, rtol=rtol), jnp.minimum(i, last))

    def replace(values: T, i: Array, found: T) -> T:
        used, i = (i <= last) & doubtful[jnp.minimum(i, last)], jnp.minimum(i, last)
        if rows is not None:
            mask = (used & rows(i))[:, None]
            return jax.tree.map(lambda a, new: jnp.where(mask, new, a), values, found)
        return jax.tree.map(lambda a, new: a.at[i].set(jnp.where(used, new, a[i])), values, found)

    needed = _pooled(doubtful, ops.design.status)
    return for_each(needed, most, one, replace, varying(values, problem, doubtful))
