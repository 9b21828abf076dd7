"""Calls from a compiled trial back to Python."""

import dataclasses
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Flat = Callable[..., Sequence[Any]]


@dataclasses.dataclass(frozen=True, eq=False)
class Callback:
    """A Python function whose arguments and results cross to XLA as arrays of 32-bit words.

    XLA may call it from a thread of its own, where `jax.enable_x64` does not hold and JAX would
    round 64-bit arrays on the way in and refuse them on the way out.
    """

    function: Flat
    source: Any  # the user's own function, for the fingerprint
    given: tuple[np.dtype, ...]
    returned: tuple[np.dtype, ...]
    x64: bool

    def __call__(self, *words: jax.Array) -> list[np.ndarray]:
        pairs = zip(map(np.array, words), self.given, strict=True)
        with jax.enable_x64(self.x64):
            results = self.function(*(a.view(t)[..., 0] if _is_long(t) else a for a, t in pairs))
        typed = zip(map(np.asarray, results), self.returned, strict=True)
        results = [a.astype(t, order="C", casting="same_kind") for a, t in typed]
        return [a[..., None].view(np.uint32) if _is_long(a.dtype) else a for a in results]


def _is_long(dtype: np.dtype) -> bool:
    return dtype.itemsize > (8 if dtype.kind == "c" else 4)


def _to_words(a: jax.Array) -> jax.Array:
    if not _is_long(a.dtype):
        return a
    if a.dtype.kind == "c":
        return jnp.concatenate([_to_words(a.real), _to_words(a.imag)], axis=-1)
    return lax.bitcast_convert_type(a, np.uint32)


def _from_words(words: jax.Array, dtype: np.dtype) -> jax.Array:
    if not _is_long(dtype):
        return words
    if dtype.kind == "c":
        return lax.complex(*(_from_words(w, np.dtype(float)) for w in jnp.split(words, 2, axis=-1)))
    return lax.bitcast_convert_type(words, dtype)


def call_back(function: Flat, source: Any, results: Sequence[Any], *args: jax.Array) -> list[Any]:
    """`pure_callback` on NumPy arrays at the trace's precision. Under `vmap` it loops."""
    given, returned = (tuple(np.dtype(a.dtype) for a in side) for side in (args, results))
    callback = Callback(function, source, given, returned, jax.config.read("jax_enable_x64"))
    shapes = [jax.eval_shape(_to_words, jax.ShapeDtypeStruct(a.shape, a.dtype)) for a in results]
    words = jax.pure_callback(callback, shapes, *map(_to_words, args), vmap_method="sequential")
    return [_from_words(a, dtype) for a, dtype in zip(words, returned, strict=True)]


@dataclasses.dataclass
class Replication:
    """What a step on the host needs of the trial that is being traced."""

    index: jax.Array
    failures: dict[int, dict[Flat, str]]  # by replication and step
    asked: bool = False


_current: ContextVar[Replication | None] = ContextVar("replication", default=None)
# A `jit` inside a trial would cache the index that its step closes over, and give it to the next
# trial. JAX keys its caches by this context, which changes whenever that may have happened.
_generation, _generations, _tracing = jax.make_user_context(0), [1], threading.RLock()


@contextmanager
def tracing(replication: Replication) -> Iterator[None]:
    with _tracing, _generation(_generations[0]):
        token = _current.set(replication)
        try:
            yield
        finally:
            _current.reset(token)
            _generations[0] += replication.asked


def current_replication() -> Replication | None:
    if replication := _current.get():
        replication.asked = True
    return replication
