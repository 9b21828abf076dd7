"""Tracing a program without its rescues, for a caller who can see afterwards if one was needed."""

import contextvars
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")


class _Hope(NamedTuple):
    level: Any
    needs: list[Array]
    bold: bool  # whether the whole program is compiled too, so that a wrong guess costs little


_hope: contextvars.ContextVar[_Hope | None] = contextvars.ContextVar("hope", default=None)


def _current() -> _Hope | None:
    """Only at the program's own level: a flag could not leave a loop or a branch within it."""
    hope = _hope.get()
    return hope if hope and hope.level == get_opaque_trace_state() else None


def hoping() -> bool:
    return _current() is not None


def skipped(needed: Array) -> bool:
    """Whether to leave out work, in the hope that it is not `needed`."""
    if hope := _current():
        hope.needs.append(needed)
    return hope is not None


def spared(needed: Array) -> bool:
    """`skipped`, for work that is right in any case and not worth a branch or a second compile."""
    hope = _current()
    return hope is not None and hope.bold and skipped(needed.any())


def hopefully(f: Callable[..., T], *args: Any, bold: bool = False) -> tuple[T, Array | None]:
    """`f(*args)` with what can be `skipped` left out, and whether any of that was needed."""
    needs: list[Array] = []
    token = _hope.set(_Hope(get_opaque_trace_state(), needs, bold))
    try:
        return f(*args), jnp.stack(needs).any() if needs else None
    finally:
        _hope.reset(token)


def each_hopefully(f: Callable[..., T], *args: Any) -> T:
    """`jax.vmap(f)(*args)`, through which the hope reaches f."""
    if (hope := _current()) is None:
        return jax.vmap(f)(*args)
    found, needed = jax.vmap(lambda *each: hopefully(f, *each, bold=hope.bold))(*args)
    if needed is not None:
        hope.needs.append(needed.any())
    return found


def map_hopefully(f: Callable[[Array], T], blocks: Array) -> T:
    """`lax.map(jax.vmap(f), blocks)`, without f's rare work until some block has needed it.

    What only that would read is then not computed either.
    """
    hopeful = jax.jit(jax.vmap(lambda i: hopefully(f, i, bold=True)))
    shapes, needs = hopeful.eval_shape(blocks[0])
    if needs is None:
        return lax.map(hopeful, blocks)[0]

    def step(failed: Array, block: Array) -> tuple[Array, T]:
        def attempt() -> tuple[Array, T]:
            found, needed = hopeful(block)
            return needed.any(), found

        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
        failed, found = lax.cond(failed, lambda: (failed, blank), attempt)
        return failed, lax.cond(failed, lambda: jax.vmap(f)(block), lambda: found)

    return lax.scan(step, jnp.bool_(False), blocks)[1]
