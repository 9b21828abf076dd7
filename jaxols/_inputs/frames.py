"""pandas and polars objects as NumPy arrays, or an error that names the column at fault."""

import sys
from typing import Any

import numpy as np


def _is(value: Any, library: str, kind: str) -> bool:
    """Without importing the library: whoever holds one of its objects has done that."""
    return isinstance(value, getattr(sys.modules.get(library), kind, ()))


def is_frame(value: Any) -> bool:
    return _is(value, "pandas", "DataFrame") or _is(value, "polars", "DataFrame")


def is_labeled(value: Any) -> bool:
    """Whether `value` is a frame or a column of either library."""
    lazy = _is(value, "polars", "LazyFrame")
    return lazy or is_frame(value) or any(_is(value, lib, "Series") for lib in ("pandas", "polars"))


def has_index(value: Any) -> bool:
    return _is(value, "pandas", "DataFrame") or _is(value, "pandas", "Series")


def is_real(item: Any) -> bool:
    """Whether one entry of an array of objects is a real number."""
    others = str | bytes | complex | np.complexfloating | np.datetime64 | np.timedelta64
    return hasattr(item, "__float__") and not isinstance(item, others)


def _from_pandas(column: Any) -> np.ndarray | None:
    kind, missing = column.dtype, column.isna().to_numpy()
    # One row of a frame with mixed types holds objects, and so do booleans with a gap.
    if kind == np.dtype(object) and all(map(is_real, column.to_numpy()[~missing])):
        return np.where(missing, np.nan, column.to_numpy()).astype(float)
    if kind.kind not in "biuf":
        return None
    return column.to_numpy(float, na_value=np.nan) if missing.any() else column.to_numpy()


def _from_polars(column: Any) -> np.ndarray | None:
    kind = column.dtype
    if not (kind.is_numeric() or str(kind) in ("Boolean", "Null")):
        return None
    if column.null_count() or kind.is_decimal() or str(kind) in ("Int128", "UInt128", "Null"):
        column = column.cast(float)
    return column.to_numpy()


def _column(name: str, column: Any) -> np.ndarray:
    array = _from_pandas(column) if has_index(column) else _from_polars(column)
    label = name if column.name in (None, "") else f"Column {column.name!r} of {name}"
    if array is None:
        raise TypeError(
            f"{label} has type {column.dtype}, but must hold real numbers. Encode it (dummies "
            "for text or categories, elapsed time for dates), or drop it."
        )
    if not np.isfinite(array).all():
        row = np.isfinite(array).argmin()
        found = "a missing value (NaN)" if np.isnan(array[row]) else "an infinity"
        raise ValueError(f"{label} has {found} at position {row}. Drop or replace it first.")
    return array


def _common(dtypes: set[np.dtype]) -> np.dtype:
    """Integers and booleans adapt to the floats beside them, as they do among arrays."""
    floats = [dtype for dtype in dtypes if dtype.kind == "f"]
    return np.result_type(np.float32, *floats) if floats else np.result_type(bool, *dtypes)


def to_array(name: str, value: Any) -> np.ndarray:
    """The finite numbers in a frame or a column."""
    if _is(value, "polars", "LazyFrame"):
        raise TypeError(f"{name} is a LazyFrame: pass {name}.collect().")
    if not is_frame(value):
        return _column(name, value)
    dtypes = set(value.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        # Visiting thousands of pandas columns one at a time would take longer than the fit.
        array = np.asarray(value, _common(dtypes))
        if np.isfinite(array).all():
            return array
    columns = (c for _, c in value.items()) if has_index(value) else value.get_columns()
    arrays = [_column(name, column) for column in columns]
    return np.stack(arrays, axis=1, dtype=_common({array.dtype for array in arrays}))
