"""Refusing, from its shape, a result that could never be held."""

import math
import os
from pathlib import Path

import jax
from jax import Array


def host_bytes() -> float:
    """The memory that this process may use, or infinity where that cannot be learned."""
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf
    try:  # a container's limit
        return min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return memory


def _device_bytes() -> float:
    stats = jax.local_devices()[0].memory_stats() or {}
    return stats.get("bytes_limit") or host_bytes()


def check_fits(name: str, shape: tuple[int, ...], like: Array, instead: str) -> None:
    size = math.prod(shape) * like.dtype.itemsize
    if size > 2**28 and size > (capacity := _device_bytes()):
        raise MemoryError(
            f"{name} would have shape {shape} and take {size / 2**30:,.1f} GiB, but the device "
            f"has {capacity / 2**30:,.1f} GiB of memory. Use {instead} instead."
        )
