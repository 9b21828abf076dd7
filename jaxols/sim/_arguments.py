"""Checks on the arguments that the simulation functions share."""

import operator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxols._inputs import traced, warn

# `fold_in` takes 32 bits of the index; past that, replications would repeat.
_MOST_REPLICATIONS = 2**32 - 1


class Options(NamedTuple):
    """The checked options that `simulate` and `sweep` share."""

    key: jax.Array
    replications: int
    chunk_size: int | None
    devices: Any
    progress: bool | None
    workers: int | None
    trust_checkpoint: bool


def untraceable() -> TypeError:
    return TypeError(
        "simulate and sweep run on the host and cannot be traced. Call them outside jit, vmap and "
        "grad; inside those, use jax.vmap(trial) over keys. A trial may itself call jax.grad."
    )


def check_options(trial: Any, given: Options) -> Options:
    if not callable(trial):
        raise TypeError(f"trial must be a function of a random key, got {type(trial).__name__}.")
    if not isinstance(given.trust_checkpoint, bool | np.bool_):
        raise TypeError(f"trust_checkpoint must be True or False, got {given.trust_checkpoint!r}.")
    key = as_key(given.key)
    if traced(jax.random.key_data(key)):
        raise untraceable()
    generator, advice = (
        str(jax.random.key_impl(key)),
        'Use jax.random.key(seed, impl="threefry2x32").',
    )
    if "rbg" in generator:
        raise ValueError(
            f"key uses an rbg generator, whose draws change with the batch they are made in. "
            f"{advice}"
        )
    if jax.random.key_data(key).size < 2:
        warn(
            f"A {generator} key has 32 bits, so replications repeat each other's draws within some "
            f"tens of thousands. {advice}"
        )
    replications = as_count("replications", given.replications)
    if replications > _MOST_REPLICATIONS:
        raise ValueError(
            f"replications must be below 2**32, got {replications}. Use several runs and keys."
        )
    chunk_size, workers = (
        None if value is None else as_count(name, value)
        for name, value in (("chunk_size", given.chunk_size), ("workers", given.workers))
    )
    return given._replace(
        key=key, replications=replications, chunk_size=chunk_size, workers=workers
    )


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
