"""pandas indexes. Rows are paired by position, so indexes that differ point to a mistake.

A fit keeps a digest of its index: a hash of the labels in order, then one that ignores the
order, in two words each. Zeros stand for no index.
"""

import functools
import hashlib
import sys
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxols._inputs import frames
from jaxols._inputs.checks import Host, traced


def _misaligned(first: str, name: str) -> ValueError:
    return ValueError(
        f"{first} and {name} have different indexes, and rows are paired by position. "
        f"Align them with {name}.loc[{first}.index], or pass {name}.to_numpy()."
    )


def check_aligned(**given: Any) -> None:
    """Compare the indexes of one call's arguments."""
    indexes = [(k, v.index) for k, v in given.items() if frames.has_index(v)]
    for name, index in indexes[1:]:
        first, reference = indexes[0]
        if len(index) == len(reference) and not index.equals(reference):
            raise _misaligned(first, name)


def _comparable(level: Any) -> np.ndarray:
    """A level's labels in a form that does not depend on the dtype that holds them."""
    pd = sys.modules["pandas"]
    if not isinstance(level.dtype, np.dtype) and not isinstance(level, pd.DatetimeIndex):
        level = pd.Index(level.to_numpy(object))
    level = level.infer_objects()
    values = np.asarray(level if getattr(level, "tz", None) is None else level.tz_convert(None))
    if values.dtype.kind in "mM":
        seconds = values.astype(f"{values.dtype.kind}8[s]")
        rest = (values - seconds).astype("m8[ns]")
        return seconds.view(np.int64) * 10**9 + rest.view(np.int64)
    if values.dtype.kind == "f":
        whole = np.all((np.abs(values) < 2**53) & (values == np.round(values)))
        return values.astype(np.int64 if whole else float)
    if values.dtype.kind in "biu":
        return values.astype(np.int64)
    return np.fromiter(map(str, values), object, len(values))


def _digest(index: Any) -> np.ndarray:
    hash_array, rows = sys.modules["pandas"].util.hash_array, np.zeros(len(index), np.uint64)
    for k in range(index.nlevels):
        level = hash_array(_comparable(index.get_level_values(k)), categorize=False)
        rows = hash_array(rows * np.uint64(3) + level + np.uint64(1))
    ordered = hashlib.blake2b(rows.astype("<u8").tobytes(), digest_size=8).digest()
    unordered = int(rows.sum()).to_bytes(8, "little")
    return np.frombuffer(ordered + unordered, "<u4").reshape(2, 2)


@functools.lru_cache(16)
def _of_range(start: int, stop: int, step: int) -> np.ndarray:
    return _digest(sys.modules["pandas"].RangeIndex(start, stop, step))


def of_labels(index: Any) -> np.ndarray:
    if frames.is_a(index, "pandas", "RangeIndex"):
        return _of_range(index.start, index.stop, index.step)
    return _digest(index)


def of_first(*values: Any) -> np.ndarray:
    """The digest of the first index among `values`."""
    indexed = [value for value in values if frames.has_index(value)]
    return of_labels(indexed[0].index) if indexed else np.zeros((2, 2), np.uint32)


def counts_rows(digest: Host, n: int) -> bool:
    """Whether labels and positions are the same thing, as far as is known."""
    return traced(digest) or not np.any(digest) or np.array_equal(digest, _of_range(0, n, 1))


def in_order(name: str, value: Any, digest: Host, n: int, first: str = "X") -> bool | Array:
    """Raise if a later argument's index is not the fit's. A traced fit gives False instead."""
    if not frames.has_index(value) or len(value) != n:
        return True
    if traced(digest):
        return jnp.all(digest[0] == of_labels(value.index)[0]) | ~jnp.any(digest)
    if np.any(digest) and not np.array_equal(digest[0], of_labels(value.index)[0]):
        raise _misaligned(first, name)
    return True
