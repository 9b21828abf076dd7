"""Refusing, from its shape, a result that could never be held."""

import math
from typing import Any

from jax import Array

from jaxols._inputs.limits import host_bytes
from jaxols._jax.batch import symbolic
from jaxols._jax.devices import device_bytes

_COPIES = 2  # of a result, that are alive while it is computed


def _capacity() -> float:
    return device_bytes() or host_bytes()


def check_fits(name: str, shape: tuple[int, ...], like: Any, instead: str) -> None:
    size = math.prod(shape) * like.dtype.itemsize * _COPIES
    if not symbolic(size) and size > 2**28 and size > (capacity := _capacity()):
        raise MemoryError(
            f"{name} would have shape {shape} and take {size / 2**30:,.1f} GiB to compute, but the "
            f"device has {capacity / 2**30:,.1f} GiB of memory. Use {instead} instead."
        )


def check_fits_as_floats(name: str, X: Any, itemsize: int) -> None:
    """Refuse a matrix on the host if there is no room for the two copies that a fit makes."""
    size = 0 if isinstance(X, Array) or X.ndim != 2 else 2 * X.size * itemsize
    if size > 2**28 and size > (capacity := _capacity()):
        raise MemoryError(
            f"A fit to {name}, of shape {X.shape}, would take over {size / 2**30:,.1f} GiB, but "
            f"the device has {capacity / 2**30:,.1f} GiB of memory. With more columns than rows, "
            f"pass jaxols.Gram.from_columns({name})."
        )
