"""pandas, polars and Arrow objects as NumPy arrays, or an error that names the column at fault."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxols._inputs.missing import gaps
from jaxols._inputs.rounding import holds

_FRAMES = {"pandas": ("DataFrame",), "polars": ("DataFrame",), "pyarrow": ("Table", "RecordBatch")}
_COLUMNS = {"pandas": ("Series",), "polars": ("Series",), "pyarrow": ("Array", "ChunkedArray")}


def is_a(value: Any, library: str, *kinds: str) -> bool:
    """`isinstance` without importing the library, which is loaded if one of its objects exists."""
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, k, ()) for k in kinds))


def _library(value: Any, table: dict[str, tuple[str, ...]]) -> str | None:
    return next((name for name, kinds in table.items() if is_a(value, name, *kinds)), None)


def is_frame(value: Any) -> bool:
    return _library(value, _FRAMES) is not None


def is_labeled(value: Any) -> bool:
    """Whether `value` is a frame or a column of any of the libraries."""
    lazy = is_a(value, "polars", "LazyFrame")
    return lazy or is_frame(value) or _library(value, _COLUMNS) is not None


def has_index(value: Any) -> bool:
    return is_a(value, "pandas", "DataFrame", "Series")


def column_names(frame: Any) -> list[Any]:
    return list(frame.column_names if _library(frame, _FRAMES) == "pyarrow" else frame.columns)


def select(frame: Any, positions: Sequence[int]) -> Any:
    """Some of a frame's columns."""
    if _library(frame, _FRAMES) == "pyarrow":
        return frame.select(list(positions))
    return frame.iloc[:, positions] if has_index(frame) else frame[:, list(positions)]


def is_real(item: Any) -> bool:
    """Whether one entry of an array of objects is a real number."""
    others = str | bytes | complex | np.complexfloating | np.datetime64 | np.timedelta64
    return hasattr(item, "__float__") and not isinstance(item, others)


def from_objects(objects: np.ndarray, missing: np.ndarray) -> np.ndarray | None:
    if not all(map(is_real, objects[~missing])):
        return None
    return np.where(missing, np.nan, objects).astype(float)


def _from_pandas(column: Any) -> np.ndarray | None:
    kind, missing = column.dtype, column.isna().to_numpy()
    # One row of a frame with mixed types holds objects, as do decimals and booleans with a gap.
    if kind == np.dtype(object) or str(kind).startswith(("decimal", "null")):
        objects = column.to_numpy(object)
        return from_objects(objects, gaps(objects))
    if kind.kind == "m" and missing.any():
        return np.where(missing, np.nan, 0)
    if kind.kind not in "biuf":
        return None
    return column.to_numpy(float, na_value=np.nan) if missing.any() else column.to_numpy()


def _from_polars(column: Any) -> np.ndarray | None:
    kind = column.dtype
    if str(kind).startswith("Duration") and column.null_count():
        return np.where(column.is_null().to_numpy(), np.nan, 0)
    if not (kind.is_numeric() or str(kind) in ("Boolean", "Null")):
        return None
    if column.null_count() or kind.is_decimal() or str(kind) in ("Int128", "UInt128", "Null"):
        column = column.cast(float)
    return column.to_numpy()


def arrow_values(column: Any) -> np.ndarray:
    """An Arrow column, masked at its nulls, which in a dictionary would pass for a value."""
    if hasattr(column.type, "value_type") and hasattr(column.type, "index_type"):
        column = column.cast(column.type.value_type)
    return np.ma.MaskedArray(np.asarray(column), np.asarray(column.is_null()))


def _from_arrow(column: Any) -> np.ndarray | None:
    array = arrow_values(column)
    values, missing = np.ma.getdata(array), gaps(array)
    if values.dtype == object:
        return from_objects(values, missing)
    if values.dtype.kind not in "biufm":
        return None
    values = values.view(np.int64) if values.dtype.kind == "m" else values
    return np.where(missing, np.nan, values) if missing.any() else values


_CONVERTERS = {"pandas": _from_pandas, "polars": _from_polars, "pyarrow": _from_arrow}


def _remedy(kind: Any) -> str:
    if str(kind).lower().startswith(("timedelta", "duration")):
        return "Divide it by a unit, such as datetime.timedelta(days=1)."
    return (
        "Encode it (dummies for text or categories, elapsed time in days or seconds for dates), or "
        "drop it. To absorb a factor with too many levels for dummies, use pyfixest."
    )


def _column(label: str, column: Any, finite: bool) -> np.ndarray:
    library = _library(column, _COLUMNS)
    array = _CONVERTERS[str(library)](column)
    if array is None:
        kind = column.type if library == "pyarrow" else column.dtype
        raise TypeError(f"{label} has type {kind}, but must hold real numbers. {_remedy(kind)}")
    if finite and not np.isfinite(array).all():
        row = np.isfinite(array).argmin()
        found = "a missing value (NaN)" if np.isnan(array[row]) else "an infinity"
        raise ValueError(f"{label} has {found} at position {row}. Drop or replace it first.")
    return array


def _label(name: str, column_name: Any) -> str:
    unnamed = column_name is None or (isinstance(column_name, str) and not column_name)
    return name if unnamed else f"Column {column_name!r} of {name}"


def _side_by_side(blocks: list[np.ndarray]) -> np.dtype:
    """Join columns in one dtype. Integers take that of the floats beside them, if it holds them."""
    floats = [block.dtype for block in blocks if block.dtype.kind == "f"]
    if not floats:
        return np.result_type(bool, *{block.dtype for block in blocks})
    dtype = np.result_type(np.float32, *set(floats))
    return dtype if all(holds(dtype, block) for block in blocks) else np.dtype(np.float64)


def _blocks(name: str, value: Any, finite: bool) -> list[np.ndarray]:
    """A frame's columns, or the whole of it if they share a type, each in its own dtype."""
    if is_a(value, "polars", "LazyFrame"):
        raise TypeError(f"{name} is a LazyFrame: pass {name}.collect().")
    if not is_frame(value):
        return [_column(_label(name, getattr(value, "name", None)), value, finite)]
    columns = value.columns if _library(value, _FRAMES) == "pyarrow" else value
    if has_index(value):
        dtypes = set(value.dtypes)
        plain = (
            len(dtypes) == 1 and isinstance(one := dtypes.pop(), np.dtype) and one.kind in "biuf"
        )
        # Visiting thousands of pandas columns one at a time would take longer than the fit.
        if plain and np.isfinite(array := value.to_numpy()).all():
            return [array]
        columns = (column for _, column in value.items())
    labeled = zip(column_names(value), columns, strict=True)
    found = [_column(_label(name, label), column, finite)[:, None] for label, column in labeled]
    return found or [np.empty(value.shape, bool)]


def to_array(name: str, value: Any, *, finite: bool = True) -> np.ndarray:
    """The numbers in a frame or a column. Unless they must be `finite`, a gap is NaN."""
    blocks = _blocks(name, value, finite)
    dtype = _side_by_side(blocks)
    if len(blocks) == 1:
        return blocks[0].astype(dtype, copy=False)
    return np.concatenate([block.T for block in blocks], dtype=dtype).T
