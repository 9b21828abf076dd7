"""Float64 data is computed in float64, although JAX's x64 mode is off."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar, cast

import jax
import numpy as np
from jax import Array

from jaxols._inputs.arrays import needs_float64
from jaxols._jax.compiling import transformed
from jaxols._jax.devices import platform

F = TypeVar("F", bound=Callable[..., Any])


class Opaque(abc.ABC):
    """A result whose arrays users never compute with, so that they can stay on their device."""

    @property
    @abc.abstractmethod
    def _dtype(self) -> Any: ...

    @abc.abstractmethod
    def _in_float32(self) -> Self: ...


def _is_whole(value: Any) -> bool:
    return isinstance(value, Opaque) or type(value) in (list, tuple)


def _is_double(value: Any) -> bool:
    return value._dtype == np.float64 if isinstance(value, Opaque) else needs_float64(value)


def narrowed(a: Any) -> Any:
    return a.astype(np.float32) if getattr(a, "dtype", None) == np.float64 else a


def _for_transformation(value: Any) -> Any:
    """A float64 result as JAX would take it for an argument. Data is left to `floats`."""
    is_result = dataclasses.is_dataclass(value) and hasattr(value, "ok")
    if not is_result or not any(map(_is_double, jax.tree.leaves(value, is_leaf=_is_whole))):
        return value
    return jax.tree.map(
        lambda a: a._in_float32() if isinstance(a, Opaque) else narrowed(a),
        value,
        is_leaf=_is_whole,
    )


def for_user(result: Any) -> Any:
    """With NumPy's arrays, as JAX's would be rounded by the next operation on them."""

    def is_opaque(value: Any) -> bool:
        return isinstance(value, Opaque)

    parts = jax.tree.leaves(result, is_leaf=is_opaque)
    wide = any(isinstance(a, Array) and a.dtype in (np.float64, np.int64) for a in parts)
    if jax.enable_x64.value or not wide:
        return result
    return jax.tree.map(
        lambda a: np.asarray(a) if isinstance(a, Array) else a, result, is_leaf=is_opaque
    )


def in_data_precision(f: F) -> F:
    """For a public function: turn x64 on for a call that needs it, outside any transformation."""

    @functools.wraps(f)
    def call(*args: Any, **kwargs: Any) -> Any:
        if jax.enable_x64.value:
            return f(*args, **kwargs)
        if transformed() or platform() == "tpu":
            given = {name: _for_transformation(value) for name, value in kwargs.items()}
            return f(*map(_for_transformation, args), **given)
        values = (jax.tree.leaves(a, is_leaf=_is_whole) for a in (*args, *kwargs.values()))
        if not any(_is_double(leaf) for leaves in values for leaf in leaves):
            return f(*args, **kwargs)
        with jax.enable_x64(True):
            result = f(*args, **kwargs)
        return for_user(result)

    return cast(F, call)
