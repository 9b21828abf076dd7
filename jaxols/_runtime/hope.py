"""Tracing a program without its rescues, for a caller who can see afterwards if one was needed."""

import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")

_hope: contextvars.ContextVar[tuple[Any, list[Array]]] = contextvars.ContextVar("hope")


def hoping() -> bool:
    """Only at the program's own level: a flag could not leave a loop or a branch within it."""
    state, _ = _hope.get((None, []))
    return state is not None and state == get_opaque_trace_state()


def skipped(needed: Array) -> bool:
    """Whether to leave out work, in the hope that it is not `needed`."""
    if hoping():
        _hope.get()[1].append(needed)
    return hoping()


def hopefully(f: Callable[..., T], *args: Any) -> tuple[T, Array | None]:
    """`f(*args)` with what can be `skipped` left out, and whether any of that was needed."""
    needs: list[Array] = []
    token = _hope.set((get_opaque_trace_state(), needs))
    try:
        return f(*args), jnp.stack(needs).any() if needs else None
    finally:
        _hope.reset(token)
