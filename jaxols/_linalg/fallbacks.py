"""Rare, careful work that a healthy batch does not pay for."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxols._linalg.axes import varying
from jaxols._linalg.batching import by_platform, fused, one_at_a_time

T = TypeVar("T")


@custom_vmap
def anywhere(flag: Array) -> Array:
    """Whether `flag` holds in any problem of the batch. Unbatched, so it can drive a `cond`."""
    return flag


@anywhere.def_vmap
def _anywhere_rule(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(flag)), False


def _if_needed(f: Callable[..., T]) -> Callable[..., T]:
    """`f(needed, value, args)` if any problem needs it, and `value` if none does."""
    return lambda *given: lax.cond(anywhere(given[0]), f, lambda _, value, __: value, *given)


def _merge(needed: Array, better: T, value: T) -> T:
    return jax.tree.map(lambda new, old: jnp.where(needed, new, old), better, value)


def rescue(needed: Array, value: T, careful: Callable[..., T], *args: Any, loop: bool = False) -> T:
    """`careful(*args)` where `needed`, and `value` elsewhere.

    Both must be finite on problems that do not use them, or gradients become NaN.
    """

    def replace(needed: Array, value: T, args: Any) -> T:
        # Rematerialized, or a healthy gradient would allocate this branch's intermediates.
        return _merge(needed, jax.checkpoint(careful)(*args), value)

    return _if_needed(fused(_if_needed(replace), loop=loop))(*varying((needed, value, args)))


def redo(needed: Array, value: T, careful: Callable[..., T], *args: Any) -> T:
    """`rescue` for large values without a derivative; `careful` takes `value` first."""

    def replace(needed: Array, value: T, args: Any) -> T:
        return _merge(needed, careful(value, *args), value)

    each = one_at_a_time(_if_needed(replace))

    def in_place(needed: Array, value: T, args: Any) -> T:
        # A `cond` copies whatever it passes through, where a loop that runs at most once does not.
        def once(state: tuple[Array, T]) -> tuple[Array, T]:
            return state[0] & False, each(needed, state[1], args)

        return lax.while_loop(lambda state: state[0], once, (anywhere(needed), value))[1]

    return by_platform(*varying((needed, value, args)), cpu=in_place, default=_if_needed(each))
