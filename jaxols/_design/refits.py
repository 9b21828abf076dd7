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
from jaxols._runtime.arithmetic import accuracy
from jaxols._runtime.batch import anywhere, varying

T = TypeVar("T")


def too_large(error: Array, size: Array | float = 1) -> Array:
    """Whether an estimated error calls for a refit. The margin is for the estimate's own error."""
    return ~(error <= accuracy(error.dtype) / 4 * size)


def without_row(problem: Problem, row: Array) -> Operators:
    n = len(problem.X)
    weights = jnp.ones(n, problem.X.dtype) if problem.weights is None else problem.weights
    weights = jnp.where(lax.iota(jnp.int32, n) == row, 0, weights)
    return Operators(design_from(factorize(dataclasses.replace(problem, weights=weights))))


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
    ops: Operators, doubtful: Array, most: int, values: T, refit: Callable[[Problem, Array], T]
) -> T:
    """`values`, with `refit(problem, i)` in place of entry i wherever that is `doubtful`.

    At most `most` are. A problem that needs no refit on some turn is made invalid, which costs
    nothing to factor and gives finite results.
    """
    doubtful &= ops.design.ok
    problem, size = ops.factors.problem("svd"), len(doubtful)
    needed, places = _pooled(doubtful, ops.design.status), lax.iota(jnp.int32, size)

    def one(i: Array) -> T:
        skipped = dataclasses.replace(problem, rtol=jnp.where(i < size, problem.rtol, -1))
        return varying(refit(skipped, jnp.minimum(i, size - 1)), values, problem, i)

    def blank(i: Array) -> T:
        return varying(jax.tree.map(lambda a: jnp.zeros_like(a[0]), values), problem, i)

    @jax.checkpoint
    def turn(last: Array, _: None) -> tuple[Array, T]:
        i = jnp.min(jnp.where(needed & (places > last), places, size))
        return i, lax.cond(anywhere(i < size), one, blank, i)

    def mend() -> T:
        found = lax.scan(turn, varying(jnp.int32(-1), needed), length=most)[1]
        slots = jnp.clip(jnp.cumsum(needed, dtype=jnp.int32) - 1, 0, most - 1)

        def merged(old: Array, new: Array) -> Array:
            return jnp.where(doubtful.reshape(-1, *[1] * (old.ndim - 1)), new[slots], old)

        return varying(jax.tree.map(merged, values, found), values)

    values = varying(values, problem, doubtful)
    return jax.checkpoint(
        lambda: lax.cond(anywhere(needed.any()), mend, lambda: values), prevent_cse=False
    )()
