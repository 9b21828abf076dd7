"""Whether a float type can hold values that come in another type."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxols._inputs import frames
from jaxols._jax.batch import symbolic

# Rounding may blur a column by this share of its range, which is a tenth of float32's accuracy.
_BLUR = 1e-4
_COMPUTED = 2.0**-46  # the spread that float64 arithmetic leaves in a constant
_HALVES = np.dtype(np.float16), np.dtype(jnp.bfloat16)
_FEW_ROWS = 5  # below which a small range is as likely to be chance


def _errors(dtype: Any, a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values in `dtype`, and how far that moves them."""
    rounded = a.astype(dtype)
    error = np.abs(np.where(np.isfinite(rounded), rounded.astype(a.dtype), a) - a)
    if a.dtype.kind in "iu":  # unsigned differences wrap around
        error = np.minimum(error, -error) if a.dtype.kind == "u" else error
        error = np.minimum(error, np.spacing(np.abs(rounded)))
    return rounded, error


def _blurs(a: np.ndarray, error: np.ndarray, share: float) -> bool:
    """Whether some column moves by this share of its range. Float64's own rounding is no range."""
    whole = a.dtype.kind in "iu"
    spread = (a.max(0) - a.min(0)).astype(np.uint64 if a.itemsize == 8 and whole else float)
    varies = spread > (0 if whole else _COMPUTED * np.abs(a[0]))
    return len(a) >= _FEW_ROWS and bool(np.any(varies & (error.max(0) > share * spread)))


def _if_inexact(dtype: Any, values: Any) -> np.ndarray | None:
    """The values as a plain array, unless their type or range shows that `dtype` holds them."""
    if values.dtype.itemsize < 4 or values.size == 0 or values.dtype == dtype:
        return None
    a, digits = np.atleast_1d(values), np.finfo(dtype).nmant + 1
    if a.dtype.kind not in "ium":
        return None if digits > 24 else a
    a = a.view(np.int64) if a.dtype.kind == "m" else a
    return None if max(-int(a.min()), int(a.max())) <= 2**digits else a


@np.errstate(all="ignore")  # what is not finite gets an error of its own
def holds(dtype: Any, values: Any) -> bool:
    """False if `dtype` would round away whole units, or the differences within a column."""
    if (a := _if_inexact(dtype, values)) is None:
        return True
    rounded, error = _errors(dtype, a)
    loses_units = dtype == np.float32 and np.any((error > 0) & (np.abs(rounded) >= 2**24))
    return not (loses_units or _blurs(a, error, _BLUR))


@np.errstate(all="ignore")
def spoils(values: np.ndarray) -> bool:
    """Whether rounding to float32 would cost a column more than that type's accuracy."""
    a = _if_inexact(np.float32, values)
    return a is not None and _blurs(a, _errors(np.float32, a)[1], 10 * _BLUR)


def half_dtype(value: Any) -> np.dtype | None:
    """float16 or bfloat16, if an array or every column of a pandas frame has that type."""
    kind = getattr(value, "dtype", None)
    if frames.is_a(value, "pandas", "DataFrame") and len(kinds := set(value.dtypes)) == 1:
        kind = kinds.pop()
    return kind if isinstance(kind, np.dtype) and kind in _HALVES else None


def flag_blurred(integers: Array, dtype: Any) -> Array:
    """Traced integers as floats. A column that rounding spoils is NaN, as it cannot raise."""
    rounded = integers.astype(dtype)
    count = integers.shape[0] if integers.ndim else 1
    if jnp.iinfo(integers.dtype).bits <= 16 or (not symbolic(count) and count < _FEW_ROWS):
        return rounded
    low, high = (f(integers, axis=0, keepdims=True) for f in (jnp.min, jnp.max))
    back = rounded.astype(integers.dtype)
    error = (jnp.maximum(back, integers) - jnp.minimum(back, integers)).astype(dtype)
    blurred = (high > low) & (error > 10 * _BLUR * (high.astype(dtype) - low.astype(dtype)))
    if symbolic(count):
        blurred &= jnp.asarray(count) >= _FEW_ROWS
    return jnp.where(blurred, jnp.nan, rounded)
