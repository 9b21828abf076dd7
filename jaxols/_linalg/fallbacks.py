"""Rare, careful work that a healthy batch does not pay for."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxols._linalg.arithmetic import dot, finite
from jaxols._linalg.axes import varying
from jaxols._linalg.batching import by_platform, fused, one_at_a_time
from jaxols._linalg.slopes import with_slope_of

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
        return _merge(needed, careful(*args), value)

    # Rematerialized, or a healthy gradient would fill this branch's intermediates with zeros.
    either = jax.checkpoint(_if_needed(fused(_if_needed(replace), loop=loop)), prevent_cse=False)
    return either(*varying((needed, value, args)))


def _at_most_once(needed: Array, f: Callable[[T], T], value: T) -> T:
    """A `cond` copies whatever it passes through, where a loop that runs at most once does not."""
    state = anywhere(needed), value
    return lax.while_loop(lambda s: s[0], lambda s: (s[0] & False, f(s[1])), state)[1]


def redo(needed: Array, value: T, careful: Callable[..., T], *args: Any) -> T:
    """`rescue` for large values without a derivative; `careful` takes `value` first."""

    def replace(needed: Array, value: T, args: Any) -> T:
        return _merge(needed, careful(value, *args), value)

    each = one_at_a_time(_if_needed(replace))

    def in_place(needed: Array, value: T, args: Any) -> T:
        return _at_most_once(needed, lambda value: each(needed, value, args), value)

    return by_platform(*varying((needed, value, args)), cpu=in_place, default=_if_needed(each))


def cleaned(X: Array) -> tuple[Array, Array]:
    """`finite(X)`, and whether X was so already. On a CPU, such an X is read but not rewritten."""
    fixed = lax.stop_gradient(X)
    # A product finds a bad value far sooner than a search does; these sums cannot overflow.
    sums = dot(fixed, jnp.full(X.shape[1], 0.5 / max(X.shape[1], 1), X.dtype))
    valid = jnp.all(jnp.isfinite(sums))
    value = by_platform(
        valid,
        fixed,
        cpu=lambda valid, X: _at_most_once(~valid, finite, X),
        default=lambda _, X: finite(X),
    )
    return with_slope_of(value, finite(X)), valid
