"""A derivative rule that takes care over just the problems that need it, in either direction.

A loop of unknown length has no transpose. So the choice stays one step while JAX transposes it,
and becomes a loop only when it is lowered.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

from jaxols._runtime.batch import Batch
from jaxols._runtime.primitive import Operation
from jaxols._runtime.rescue import either, redo

T = TypeVar("T")
Rule = Callable[..., Any]


def _choose(witness: Array, needed: Array, args: Any, *, rule: Rule, like: Rule) -> Any:
    """The form for higher derivatives, and for a batch that shares the witness."""
    return (), either(needed, lambda: rule(*args, careful=True), lambda: rule(*args, careful=False))


def _over_batch(
    batch: Batch,
    witness: Array,
    needed: Array,
    args: Any,
    *,
    rule: Rule,
    like: Rule,
    only: Rule,
    cpu: bool,
) -> list[Array]:
    careful, quick = (only(functools.partial(rule, careful=c)) for c in (True, False))
    if not batch.shape:
        return lax.cond(needed, lambda: careful(*args), lambda: quick(*args))
    return redo(batch, needed, batch.vectorize(quick, *args), args, careful=careful, cpu=cpu)


def _transpose(
    linear: tuple[bool, ...],
    cotangents: list[Array | None],
    witness: Array,
    needed: Array,
    args: Any,
    *,
    rule: Rule,
    like: Rule,
) -> list[Array]:
    linear = linear[2:]

    def moving(args: Any, cotangents: Any) -> list[Array]:
        return list(itertools.compress(jax.tree.leaves(args), linear))

    def backward(args: Any, cotangents: list[Array | None], *, careful: bool) -> list[Array]:
        leaves, tree = jax.tree.flatten(args)

        def forward(*tangents: Array) -> list[Array | None]:
            given = iter(tangents)
            moved = (next(given) if m else a for a, m in zip(leaves, linear, strict=True))
            found = jax.tree.leaves(rule(*jax.tree.unflatten(tree, moved), careful=careful))
            return [None if c is None else a for a, c in zip(found, cotangents, strict=True)]

        return list(jax.linear_transpose(forward, *moving(args, cotangents))(cotangents))

    return _operation(witness, needed, (args, cotangents), rule=backward, like=moving)[1]


_operation = Operation(
    _choose,
    lambda witness, needed, args, rule, like: ((), like(*args)),
    transpose=_transpose,
    over_batch=_over_batch,
    staged=True,
    selective=True,
)


def _first(first: T, *_: Any) -> T:
    return first


def with_care_if(
    needed: Array, witness: Array, rule: Callable[..., T], results: T, *args: Any
) -> T:
    """`rule(results, *args, careful=needed)`, which is shaped like `results`.

    The rule must be linear in any tangents among `args`. Problems that share the `witness` share
    most of its work too, and so all take care if one does.
    """
    return _operation(witness, needed, (results, *args), rule=rule, like=_first)[1]
