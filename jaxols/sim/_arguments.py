"""Checks on the arguments that the simulation functions share."""

import operator
from typing import Any

import jax
import numpy as np


def as_count(name: str, value: Any, *, minimum: int = 1) -> int:
    """`value` as a Python integer of at least `minimum`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or np.ndim(value) != 0:
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} sets a shape, so it must be an integer that is not traced, got {value!r}."
        ) from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {count}.")
    return count


def as_key(key: Any) -> jax.Array:
    """One typed random key, from a typed key or the raw form of `jax.random.PRNGKey`."""
    if not isinstance(key, jax.Array | np.ndarray):
        raise TypeError(f"key must be a JAX random key, got {key!r}. Use jax.random.key(seed).")
    if key.dtype == np.uint32 and key.ndim > 0:
        key = jax.random.wrap_key_data(jax.numpy.asarray(key))
    if not jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"key must be a JAX random key, got an array of {key.dtype}. Use jax.random.key(seed)."
        )
    if key.ndim != 0:
        raise ValueError(f"key must be a single key, got an array of keys of shape {key.shape}.")
    return key
