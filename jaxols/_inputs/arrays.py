"""The one way in: from whatever users pass to float arrays, or to a clear error."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxols._inputs import frames
from jaxols._inputs.checks import Host, traced
from jaxols._inputs.memory import check_fits_as_floats
from jaxols._inputs.missing import gaps, holds_masks, is_missing, unmasked
from jaxols._inputs.rounding import flag_blurred, holds, spoils


def is_sparse(value: Any) -> bool:
    return hasattr(value, "tocsr") or hasattr(value, "todense")


def numbers(name: str, value: Any, *, finite: bool = True) -> Host:
    """A real array, still in its own dtype, with NaN for whatever is masked or NaT.

    A gap in a frame or among objects is an error here, where it can be named, if `finite`.
    """
    if is_sparse(value):
        raise TypeError(
            f"{name} is sparse, and jaxols needs dense arrays: convert it first. For an X with "
            "more columns than rows, pass jaxols.Gram.from_columns(X)."
        )
    if hasattr(value, "from_columns") and hasattr(value, "K"):
        raise TypeError(f"{name} is a Gram, but X's own columns are needed here.")
    if frames.is_labeled(value):
        return frames.to_array(name, value, finite=finite)
    if hasattr(value, "__jax_array__") and not isinstance(value, Array):  # as Flax's parameters do
        value = value.__jax_array__()
    if isinstance(value, list | tuple):
        value = unmasked(value) if holds_masks(value) else value
        value = jnp.asarray(value) if traced(value) else value
    if not isinstance(value, Array):
        value = _on_host(name, value, finite)
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex, and jaxols fits real numbers only.")
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{name} must hold numbers, but has dtype {value.dtype}: encode it first.")
    return value


def _on_host(name: str, value: Any, finite: bool) -> np.ndarray:
    try:
        array = value if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged: give every row the same length.") from error
    values = np.asarray(np.ma.getdata(array))
    if values.dtype == object and values.ndim:
        return _from_objects(name, np.where(np.ma.getmaskarray(array), np.nan, values), finite)
    if values.dtype.kind == "m":
        values = values.astype(np.int64)
    elif not np.ma.is_masked(array) or values.dtype.kind not in "biuf":
        return values
    missing = gaps(array)
    return np.where(missing, np.nan, values) if missing.any() else values


def _from_objects(name: str, objects: np.ndarray, finite: bool) -> np.ndarray:
    for place, item in np.ndenumerate(objects):
        if not frames.is_real(item) and (finite or not is_missing(item)):
            error = ValueError if is_missing(item) else TypeError
            what = f"{item!r}, a missing value" if is_missing(item) else repr(item)
            raise error(f"{name}{list(place)} is {what}, but {name} must hold real numbers.")
    return np.where(gaps(objects), np.nan, objects).astype(float)


def _has_own_precision(given: Any, array: Host) -> bool:
    """Whether it is a float array. Lists, scalars and integers adapt to the arrays beside them."""
    adapts = isinstance(given, list | tuple | int | float) and not traced(given)
    weak = getattr(array, "weak_type", False)
    return jnp.issubdtype(array.dtype, jnp.floating) and not adapts and not weak


def _blurs(array: Host) -> bool:
    """Whether float32 is known to lose what tells the values apart."""
    return (
        array.dtype != np.float32 and not traced(array) and not holds(np.float32, np.asarray(array))
    )


def needs_float64(value: Any) -> bool:
    """Whether it is float64 data, or other numbers that float32 cannot hold."""
    if value is None or isinstance(value, str | float | int) or callable(value):
        return False
    if isinstance(value, Array) and value.dtype.kind == "f":
        return value.dtype.itemsize >= 8
    try:
        array = numbers("", value, finite=False)
    except (TypeError, ValueError):  # it is no data, or its own check will say what is wrong
        return False
    return (_has_own_precision(value, array) and array.dtype.itemsize >= 8) or _blurs(array)


def check_rounding(name: str, array: Host) -> None:
    """Refuse data that must be rounded to float32, if that would spoil it."""
    if not traced(array) and array.dtype != np.float32 and spoils(np.asarray(array)):
        raise ValueError(
            f"{name} varies in digits that float32 does not have. Subtract a round number from its "
            "large columns, or compute in float64: that needs a fit in float64, JAX's x64 mode "
            "inside jit, vmap and grad, and a device other than a TPU."
        )


def floats(adapting: tuple[str, ...] = (), /, **given: Any) -> list[Array]:
    """The arguments in the widest float type among them, float32 at the least.

    Integers, lists and the `adapting` arguments widen it only if float32 cannot hold them.
    """
    arrays = {name: numbers(name, value) for name, value in given.items()}
    own = [k for k, a in arrays.items() if k not in adapting and _has_own_precision(given[k], a)]
    double = [name for name in own if arrays[name].dtype.itemsize >= 8]
    widest = jax.dtypes.canonicalize_dtype(np.float64)
    for name, array in arrays.items():
        check_fits_as_floats(name, array, 8 if widest == np.float64 and (double or not own) else 4)
    if widest == np.float64 and (double or not own):
        return [cast(a, widest) for a in arrays.values()]
    if widest == np.float64 and any(map(_blurs, arrays.values())):
        return [cast(a, widest) for a in arrays.values()]
    return [_rounded(name, a, np.float32) for name, a in arrays.items()]


def _rounded(name: str, array: Host, dtype: Any) -> Array:
    if dtype == np.float32:
        check_rounding(name, array)
        if traced(array) and jnp.issubdtype(array.dtype, jnp.integer):
            return flag_blurred(jnp.asarray(array), dtype)
    return cast(array, dtype)


def cast(array: Host, dtype: Any) -> Array:
    with np.errstate(over="ignore"):  # an overflow is reported as the infinity it becomes
        return jnp.asarray(array, dtype=jax.dtypes.canonicalize_dtype(dtype))


def like(name: str, value: Any, other: Array) -> Array:
    """An argument in the dtype that `other` has settled, where only its relative error matters."""
    return cast(numbers(name, value), other.dtype)


def data_like(name: str, value: Any, other: Array) -> Array:
    """As `like`, but it also refuses rounding that would spoil new rows or responses."""
    return _rounded(name, numbers(name, value), other.dtype)
