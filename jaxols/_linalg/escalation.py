"""The three tries of a fit in plain JAX. A problem goes on to the next only if it must.

1. One Cholesky pass in the data's own dtype, and the plainest formulas. Most problems end here.
2. Cholesky with more care: in float64 if the data is float32, and otherwise in several passes.
3. The stable route, in float64 too. This is the fit's repair.

A program holds as many of them as its `Effort` says.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxols._jax.batch import Batch, in_turn_on_cpu, redo
from jaxols._jax.primitive import is_float
from jaxols._jax.removal import Effort, effort_if
from jaxols._linalg.factors import Factors
from jaxols._linalg.problem import Problem, Status


class Outcome(NamedTuple):
    results: Any  # `Factors`, or a tuple that starts with them
    doubtful: Array


class Tries(NamedTuple):
    """Each takes a problem and any other arguments. `stable` also gets the status so far."""

    quick: Callable[..., Outcome]
    thorough: Callable[..., Outcome]
    stable: Callable[..., Any]


class _Kept(NamedTuple):
    """Only what is wanted, as nothing else should be stored for a whole batch."""

    results: list[Array]
    status: Array
    doubtful: Array


def _as_dtype(dtype: Any, tree: Any) -> Any:
    return jax.tree.map(lambda a: a.astype(dtype) if is_float(a) else a, tree)


def escalate(
    batch: Batch,
    tries: Tries,
    wanted: Any,
    problem: Problem,
    *others: Array,
    effort: Effort,
    cpu: bool,
    widen: bool,
) -> list[Array]:
    """The `wanted` results of a batch of problems, and last the effort that they needed."""
    dtype, args = problem.X.dtype, (problem, *others)

    def widest(problem: Problem, *others: Array) -> tuple[Any, ...]:
        if not (widen and dtype == np.float32):
            return problem, *others
        return _as_dtype(np.float64, (dataclasses.replace(problem, widened=True), *others))

    def kept(results: Any) -> list[Array]:
        leaves = itertools.compress(jax.tree.leaves(results), jax.tree.leaves(wanted))
        return _as_dtype(dtype, list(leaves))

    def summary(outcome: Outcome) -> _Kept:
        factors = outcome.results if isinstance(outcome.results, Factors) else outcome.results[0]
        return _Kept(kept(outcome.results), factors.status, outcome.doubtful)

    def quick(*args: Any) -> _Kept:
        return summary(tries.quick(*args))

    def thorough(_: _Kept, *args: Any) -> _Kept:
        return summary(tries.thorough(*widest(*args)))

    def stable(found: _Kept, *args: Any) -> _Kept:
        return found._replace(results=kept(tries.stable(*widest(*args), found.status)))

    def only_stable(*args: Any) -> list[Array]:
        return kept(tries.stable(*widest(*args), jnp.int32(Status.UNTRUSTED)))

    if problem.solver == "svd":
        return [*in_turn_on_cpu(only_stable)(batch, *args, cpu=cpu), jnp.int32(Effort.QUICK)]
    found = in_turn_on_cpu(quick)(batch, *args, cpu=cpu)
    later = [(Effort.THOROUGH, thorough), (Effort.WHOLE, stable)]
    for needed, careful in later if problem.may_repair else later[:1]:
        if effort < needed:
            return [*found.results, effort_if(found.doubtful, needed)]
        found = redo(batch, found.doubtful, found, careful, *args, cpu=cpu)
    return [*found.results, jnp.int32(Effort.QUICK)]
