"""From whatever users pass to float arrays of the right shape, or to a clear error."""

import inspect
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxols._inputs import frames

Host = Array | np.ndarray


def warn(message: str) -> None:
    """Warn at the caller's line, however deep in this package the cause was found."""
    frame, level, package = inspect.currentframe(), 1, str(Path(__file__).parents[1])
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def traced(*trees: Any) -> bool:
    """Whether any value is inside a JAX transformation, where it cannot raise an error."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def numbers(name: str, value: Any) -> Host:
    """A real array, still in its own dtype."""
    if hasattr(value, "tocsr") or hasattr(value, "todense"):
        raise TypeError(f"{name} is sparse, and jaxols needs dense arrays: convert it first.")
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    if frames.is_labeled(value):
        value = frames.to_array(name, value)
    elif isinstance(value, list | tuple) and traced(value):
        value = jnp.asarray(value)
    if not isinstance(value, Array):
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is ragged: give every row the same length.") from error
        if value.dtype == object and value.ndim:
            value = _from_objects(name, value)
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex, and jaxols fits real numbers only.")
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{name} must hold numbers, but has dtype {value.dtype}: encode it first.")
    return value


def _from_objects(name: str, value: np.ndarray) -> np.ndarray:
    for place, item in np.ndenumerate(value):
        if not frames.is_real(item):
            raise TypeError(f"{name}{list(place)} is {item!r}, but {name} must hold real numbers.")
    return value.astype(float)


def _has_own_precision(given: Any, array: Host) -> bool:
    """Lists, Python scalars and integers adapt to the arrays beside them."""
    adapts = isinstance(given, list | tuple | int | float) and not traced(given)
    weak = getattr(array, "weak_type", False)
    return jnp.issubdtype(array.dtype, jnp.floating) and not adapts and not weak


def floats(**given: Any) -> list[Array]:
    """The arguments in the widest float type among them, float32 at the least."""
    arrays = {name: numbers(name, value) for name, value in given.items()}
    own = {name: a for name, a in arrays.items() if _has_own_precision(given[name], a)}
    double = [name for name, a in own.items() if a.dtype.itemsize >= 8]
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if double or not own else np.float32)
    if double and dtype != np.float64:
        warn(
            f"{double[0]} is float64 but will be truncated to float32, as JAX's x64 mode is off. "
            'Turn it on with jax.config.update("jax_enable_x64", True), or pass float32.'
        )
    return [cast(a, dtype) for a in arrays.values()]


def cast(array: Host, dtype: Any) -> Array:
    with np.errstate(over="ignore"):  # an overflow is reported as the infinity it becomes
        return jnp.asarray(array, dtype=dtype)


def like(name: str, value: Any, other: Array) -> Array:
    """An argument in the dtype that `other` has settled."""
    return cast(numbers(name, value), other.dtype)


def check_matrix(name: str, X: Array) -> None:
    if X.ndim != 2:
        remedy = "Use jax.vmap for a batch." if X.ndim > 2 else f"One column is {name}[:, None]."
        raise ValueError(f"{name} must have shape (n, p), but has shape {X.shape}. {remedy}")
    if len(X) == 0:
        raise ValueError(f"{name} has no rows (shape {X.shape}); it needs at least one.")


def check_response(name: str, y: Array, n: int) -> None:
    if y.ndim not in (1, 2) or len(y) != n:
        remedy = " Use jax.vmap for a batch." if y.ndim > 2 else ""
        raise ValueError(
            f"{name} must have shape ({n},) or ({n}, m), one entry for each row, "
            f"but has shape {y.shape}.{remedy}"
        )


def check_vector(name: str, value: Host, n: int) -> None:
    if value.shape != (n,):
        raise ValueError(f"{name} must have shape ({n},), but has shape {value.shape}.")


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_aligned(**given: Any) -> None:
    """Rows are paired by position, so pandas indexes that differ point to a mistake."""
    indexes = [(k, v.index) for k, v in given.items() if frames.has_index(v)]
    for name, index in indexes[1:]:
        first, reference = indexes[0]
        if len(index) == len(reference) and not index.equals(reference):
            raise ValueError(
                f"{first} and {name} have different indexes, and rows are paired by position. "
                f"Align them with {name}.loc[{first}.index], or pass {name}.to_numpy()."
            )


def check_values(name: str, value: Host | None, *, nonnegative: bool = False) -> None:
    """Raise at the first value that is not finite, unless it is traced."""
    if value is None or traced(value):
        return
    array = np.asarray(value)
    bad = ~np.isfinite(array) | (nonnegative & (array < 0))
    if bad.any():
        place = [int(i) for i in np.argwhere(np.atleast_1d(bad))[0][: array.ndim]]
        found = array[tuple(place)]
        rule = "finite and not negative" if nonnegative else "finite"
        raise ValueError(
            f"{name}{place or ''} is {'NaN' if np.isnan(found) else found}, but {name} must be "
            f"{rule} in {array.dtype}. Correct or drop that value."
        )


def indices(name: str, value: Any, size: int) -> tuple[int, ...]:
    """Static, distinct column indices; negative ones count from the end."""
    if traced(value):
        raise TypeError(f"{name} must be static: close over it, or mark it static in jax.jit.")
    array = np.atleast_1d(np.asarray(sorted(value) if isinstance(value, set) else value))
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise TypeError(f"{name} must be a sequence of integer column indices; got {value!r}.")
    for j in array:
        if not -size <= j < size:
            raise ValueError(f"{name} has index {j}, out of range for {size} columns.")
    found = tuple(int(j) % size for j in array)
    if len(set(found)) < len(found):
        raise ValueError(f"{name} repeats a column: {array.tolist()}. List each once.")
    return found
