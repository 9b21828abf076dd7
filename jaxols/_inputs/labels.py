"""From fold counts and labels of any type to groups of rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxols._inputs import frames, index
from jaxols._inputs.checks import Host, check_vector, traced
from jaxols._inputs.missing import gaps


class Groups(NamedTuple):
    """Each row's group, and the groups' rows as tables padded with -1.

    Traced labels have no static sizes, hence no tables, and room for n groups.
    """

    of_row: Array
    tables: tuple[Array, ...] | None

    @property
    def size(self) -> int:
        return len(self.of_row) if self.tables is None else sum(map(len, self.tables))

    def holds(self, group: Array) -> Array:
        """The mask of a group's rows."""
        return self.of_row == group.astype(self.of_row.dtype)

    def total(self, terms: Array) -> Array:
        """The sum over each group's rows."""
        return jax.ops.segment_sum(terms, self.of_row, self.size)

    def largest(self, terms: Array) -> Array:
        """For each row, the largest in its group."""
        return jax.ops.segment_max(terms, self.of_row, self.size)[self.of_row]

    def any(self, flags: Array) -> Array:
        return self.total(flags.astype(jnp.int32)) > 0


def _tabulate(of_row: np.ndarray) -> Groups:
    sizes = np.bincount(of_row)
    # Groups share a table, and its compiled code, unless that would be mostly padding.
    classes = np.log2(sizes).astype(int) // 2 * (len(sizes) * sizes.max() > 4 * len(of_row))
    order = np.argsort(classes, kind="stable")
    of_row, sizes, classes = np.argsort(order)[of_row], sizes[order], classes[order]
    rows, starts = np.argsort(of_row, kind="stable"), np.cumsum(sizes) - sizes
    tables = []
    for kind in np.unique(classes):
        slots = np.arange(sizes[classes == kind].max())
        table = rows.take(starts[classes == kind, None] + slots, mode="clip")
        tables.append(np.where(slots < sizes[classes == kind, None], table, -1))
    return jax.device_put(Groups(of_row, tuple(tables)))  # type: ignore[arg-type]


def _as_array(labels: Any) -> np.ndarray:
    """The labels as they are. NumPy would turn NaN among strings into "nan", and 1 into "1"."""
    if isinstance(labels, list | tuple):
        if any(isinstance(each, list) or getattr(each, "ndim", 0) for each in labels):
            return np.array(labels, object)  # for its shape to be refused
        items = (label.item() if isinstance(label, Array) else label for label in labels)
        return np.fromiter(items, object, len(labels))
    if frames.is_a(labels, "pyarrow", "Array", "ChunkedArray"):
        return frames.arrow_values(labels)
    if frames.is_a(labels, "polars", "Series") and labels.null_count():
        return np.fromiter(labels, object, len(labels))
    return np.asanyarray(labels)


def _factorize(labels: np.ndarray) -> np.ndarray:
    if labels.dtype != object:
        return np.unique(labels, return_inverse=True)[1]
    seen: dict[Any, int] = {}
    keys = (label if label.__hash__ else repr(label) for label in labels)
    return np.array([seen.setdefault(key, len(seen)) for key in keys])


def _check_shape(name: str, labels: Host, n: int) -> None:
    if name == "clusters" and labels.ndim == 2 and n in labels.shape and labels.size > n:
        raise ValueError(
            f"clusters must have shape ({n},), one label for each row, but has shape "
            f"{labels.shape}. Two-way clustering is pyfixest's work. To cluster by the columns' "
            "combinations, pass one label for each combination."
        )
    check_vector(name, labels, n)


def check_complete(name: str, labels: Any) -> None:
    missing = gaps(array := _as_array(labels))
    if (values := np.asarray(np.ma.getdata(array))).dtype.kind in "fO":
        missing = missing | np.isin(np.where(missing, 0, values), [np.inf, -np.inf])
    if missing.any():
        place = [int(i) for i in np.argwhere(np.atleast_1d(missing))[0]]
        found = np.atleast_1d(array)[*place]
        raise ValueError(f"{name}{place} is {found}, a missing value: every row needs a label.")


def from_labels(name: str, labels: Any, n: int, digest: Host) -> Groups:
    """Group the n rows of a fit, whose index has this `digest`, by labels of any type."""
    if traced(labels):
        labels = jnp.asarray(labels)
        _check_shape(name, labels, n)
        of_row = jnp.unique(labels, return_inverse=True, size=n)[1]
        return Groups(jnp.where(jnp.isfinite(labels).all(), of_row, -1), None)
    array = _as_array(labels)
    _check_shape(name, array, n)
    aligned, values = index.in_order(name, labels, digest, n), np.asarray(np.ma.getdata(array))
    check_complete(name, array)
    of_row = _factorize(values)
    if not of_row.any():
        raise ValueError(f"{name} has a single label, and at least two groups are needed.")
    groups = _tabulate(of_row)
    return (
        groups if aligned is True else groups._replace(of_row=jnp.where(aligned, groups.of_row, -1))
    )


def from_folds(folds: Any, n: int, digest: Host) -> Groups:
    """A count of contiguous folds, the larger ones first, or a label for each row."""
    if isinstance(folds, list | tuple) or frames.is_labeled(folds) or np.ndim(folds):
        return from_labels("folds", folds, n, digest)
    if traced(folds) or np.asarray(folds).dtype.kind not in "iu":
        raise TypeError(f"folds must be a static count or a label for each row; got {folds!r}.")
    if not 2 <= folds <= n:
        raise ValueError(f"folds must lie between 2 and the {n} rows; got {folds}.")
    count = int(folds)
    return _tabulate(np.repeat(np.arange(count), n // count + (np.arange(count) < n % count)))
