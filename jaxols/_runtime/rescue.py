"""Rare, careful work that only the problems in need of it pay for."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._runtime.batch import ABREAST, Batch, anywhere, symbolic, varying
from jaxols._runtime.hope import skipped
from jaxols._runtime.primitive import Operation

T = TypeVar("T")
U = TypeVar("U")

_MOST_TURNS = 16  # for an accelerator, on which each turn costs hundreds of launches


def _rescue(needed: Array, value: T, args: Any, *, careful: Callable[..., T]) -> T:
    """The form that is differentiated, which a loop of unknown length could not be."""

    def replace() -> T:
        better = jax.tree.map(lambda new, old: jnp.where(needed, new, old), careful(*args), value)
        return varying(better, value)

    return either(needed, replace, lambda: value)


def _abreast(size: int) -> int:
    return ABREAST if symbolic(size) else min(size, max(ABREAST, -(-size // _MOST_TURNS)))


def redo(
    batch: Batch, needed: Array, value: T, args: Any, *, careful: Callable[..., T], cpu: bool
) -> T:
    """Loop over the problems in need. A CPU takes them singly, so that LAPACK sees no batch."""
    if not batch.shape:
        return lax.cond(needed, lambda: careful(*args), lambda: value)
    needed, value = jax.tree.map(batch.flatten, (needed, value))
    if not symbolic(batch.size) and batch.size == 1:  # the compiler would hoist it out of a loop
        needed, value = jax.tree.map(lambda a: a[0], (needed, value))
        value = lax.cond(needed, lambda: careful(*batch.pick(args, jnp.int32(0))), lambda: value)
        return jax.tree.map(lambda a: batch.unflatten(a[None]), value)
    queue, count = jnp.argsort(~needed), jnp.sum(needed, dtype=jnp.int32)
    abreast = 1 if cpu else _abreast(batch.size)

    def one(i: Array) -> T:
        return careful(*batch.pick(args, i))

    def step(turn: Array, value: T) -> T:
        if abreast == 1:
            return jax.tree.map(lambda a, new: a.at[queue[turn]].set(new), value, one(queue[turn]))
        chosen = queue[jnp.minimum(turn * abreast + lax.iota(jnp.int32, abreast), count - 1)]
        return jax.tree.map(lambda a, new: a.at[chosen].set(new), value, jax.vmap(one)(chosen))

    if batch.size != 0:
        value = lax.fori_loop(jnp.int32(0), -(-count // abreast), step, value)
    return jax.tree.map(batch.unflatten, value)


_operation = Operation(_rescue, lambda needed, value, args, careful: value, over_batch=redo)


def rescue(needed: Array, value: T, careful: Callable[..., T], *args: Any) -> T:
    """`careful(*args)` where `needed`, and `value` elsewhere.

    Both must be finite on problems that do not use them, or gradients become NaN.
    """
    return value if skipped(needed) else _operation(needed, value, args, careful=careful)


def only_if(needed: Array, careful: Callable[[], T], quick: Callable[[], T]) -> T:
    """`careful()` for the whole batch if any problem needs it, and otherwise `quick()`."""
    return quick() if skipped(needed) else lax.cond(anywhere(needed), careful, quick)


def either(needed: Array, careful: Callable[[], T], quick: Callable[[], T]) -> T:
    """`only_if`, rematerialized, or a gradient would fill the other branch's values with zeros."""
    return only_if(needed, *(jax.checkpoint(f, prevent_cse=False) for f in (careful, quick)))


def for_each(
    needed: Array, most: int, find: Callable[[Array], U], use: Callable[[T, Array, U], T], total: T
) -> T:
    """`total = use(total, i, find(i))` for each i that is `needed`, of which there are few or none.

    In a batch, a problem that has none left gets `len(needed)` for i. `find` must be finite there,
    and `use` must then leave the total as it is, whatever was found.
    """
    size, places = len(needed), lax.iota(jnp.int32, len(needed))

    def turn(state: tuple[T, Array], _: None) -> tuple[tuple[T, Array], None]:
        total, last = state
        i = jnp.min(jnp.where(needed & (places > last), places, size))
        return (varying(use(total, i, if_needed(i)), total), i), None

    @jax.checkpoint
    def if_needed(i: Array) -> U:
        found = jax.jit(find)  # so that it is traced once
        nothing = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), found.eval_shape(i))
        anew = jax.checkpoint(found, prevent_cse=False)  # or its branch hands on all that it made
        return lax.cond(
            anywhere(i < size), lambda: varying(anew(i), total), lambda: varying(nothing, total)
        )

    def loop() -> T:
        return lax.scan(turn, (total, varying(jnp.int32(-1), needed)), length=most)[0][0]

    return either(needed.any(), loop, lambda: total)
