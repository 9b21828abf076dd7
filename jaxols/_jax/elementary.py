"""Products and lengths of small matrices, which the kernel has ready and XLA must compile.

They are not linear to JAX, so a derivative rule must not apply them to its tangents.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._jax import native
from jaxols._jax.batch import symbolic
from jaxols._jax.operation import Operation

_MOST = 2**22  # entries

_preferred = contextvars.ContextVar("preferred", default=False)


@contextlib.contextmanager
def preferred(yes: bool = True) -> Iterator[None]:
    """Use them throughout, in code that nothing will transpose."""
    token = _preferred.set(yes and native.in_use())
    try:
        yield
    finally:
        _preferred.reset(token)


def are_preferred() -> bool:
    return _preferred.get()


def suit(*arrays: Array) -> bool:
    """Whether these are vectors or matrices of one float type, and neither empty nor large."""
    return all(
        a.ndim in (1, 2)
        and not symbolic(*a.shape)
        and 0 < a.size <= _MOST
        and a.dtype == arrays[0].dtype in ("float32", "float64")
        for a in arrays
    )


def _product(A: Array, B: Array, *, turn_left: bool, turn_right: bool) -> Array:
    axes = (0 if turn_left else A.ndim - 1,), (int(turn_right),)
    return lax.dot_general(A, B, (axes, ((), ())), precision=lax.Precision.HIGHEST)


def _product_shape(A: Any, B: Any, *, turn_left: bool, turn_right: bool) -> Any:
    rows = A.shape[1:] if turn_left else A.shape[:-1]
    return jax.ShapeDtypeStruct(rows + (B.shape[:1] if turn_right else B.shape[1:]), A.dtype)


_multiply = Operation(_product, _product_shape, kernel=lambda A, B, **turns: turns, elementary=True)


def product(A: Array, B: Array, *, turn_left: bool = False, turn_right: bool = False) -> Array:
    """A B, with either matrix transposed."""
    return _multiply(A, B, turn_left=turn_left or A.ndim == 1, turn_right=turn_right)


def plain_lengths(a: Array, *, axis: int, squared: bool) -> Array:
    if squared:
        return jnp.sum(a * a, axis=axis)
    top = jnp.max(jnp.abs(a), axis=axis, keepdims=True, initial=0)
    scaled = a / jnp.where(top == 0, 1, top)
    return jnp.squeeze(top, axis) * jnp.sqrt(jnp.sum(scaled * scaled, axis=axis))


lengths = Operation(
    plain_lengths,
    lambda a, axis, squared: jax.ShapeDtypeStruct(a.shape[:axis] + a.shape[axis + 1 :], a.dtype),
    kernel=lambda a, **attributes: attributes,
    elementary=True,
)
