"""Refusing, from its shape, a result that could never be held."""

import math

import jax
from jax import Array

from jaxols._inputs.limits import host_bytes
from jaxols._runtime.batch import symbolic


def _device_bytes() -> float:
    stats = jax.local_devices()[0].memory_stats() or {}
    return stats.get("bytes_limit") or host_bytes()


def check_fits(name: str, shape: tuple[int, ...], like: Array, instead: str) -> None:
    size = math.prod(shape) * like.dtype.itemsize
    if not symbolic(size) and size > 2**28 and size > (capacity := _device_bytes()):
        raise MemoryError(
            f"{name} would have shape {shape} and take {size / 2**30:,.1f} GiB, but the device "
            f"has {capacity / 2**30:,.1f} GiB of memory. Use {instead} instead."
        )
