"""Missing values, in any library's spelling."""

from decimal import Decimal
from typing import Any

import numpy as np


def is_missing(item: Any) -> bool:
    if item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType"):
        return True
    if isinstance(item, Decimal):
        return item.is_nan()
    has_nan = float | np.floating | np.datetime64 | np.timedelta64
    return isinstance(item, has_nan) and bool(item != item)


def gaps(array: np.ndarray) -> np.ndarray:
    """Where an array, masked or not, has no value."""
    values, masked = np.ma.getdata(array), np.ma.getmaskarray(array)
    if values.dtype.kind in "OT":
        found = np.fromiter(map(is_missing, values.astype(object).flat), bool, values.size)
        return masked | found.reshape(values.shape)
    return masked | np.isnan(values) if values.dtype.kind in "fmM" else masked


def holds_masks(value: Any) -> bool:
    """Whether nested lists hold masked arrays, whose masks `np.asarray` would drop."""
    if not isinstance(value, list | tuple):
        return isinstance(value, np.ma.MaskedArray)
    return not set(map(type, value)) <= {float, int, bool} and any(map(holds_masks, value))


def unmasked(value: Any) -> Any:
    """Nested lists, with NaN in place of whatever is masked."""
    if isinstance(value, list | tuple):
        return [unmasked(item) for item in value]
    if not np.ma.is_masked(value):
        return value
    return np.where(value.mask, np.nan, np.ma.getdata(value).astype(object)).tolist()
