"""From fold counts and labels of any type to groups of rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxols._inputs.arrays import check_vector, traced

_MISSING = {"nan", "inf", "-inf", "<NA>", "NaT"}


class Groups(NamedTuple):
    """Each row's group, and the groups' rows as tables padded with -1.

    Traced labels have no static sizes, hence no tables, and room for n groups.
    """

    of_row: Array
    tables: tuple[Array, ...] | None

    @property
    def size(self) -> int:
        return len(self.of_row) if self.tables is None else sum(map(len, self.tables))


def _tabulate(index: np.ndarray) -> Groups:
    sizes = np.bincount(index)
    # Groups share a table, and its compiled code, unless that would be mostly padding.
    classes = np.log2(sizes).astype(int) // 2 * (len(sizes) * sizes.max() > 4 * len(index))
    order = np.argsort(classes, kind="stable")
    index, sizes, classes = np.argsort(order)[index], sizes[order], classes[order]
    rows, starts = np.argsort(index, kind="stable"), np.cumsum(sizes) - sizes
    tables = []
    for kind in np.unique(classes):
        slots = np.arange(sizes[classes == kind].max())
        table = rows.take(starts[classes == kind, None] + slots, mode="clip")
        tables.append(np.where(slots < sizes[classes == kind, None], table, -1))
    return jax.device_put(Groups(index, tuple(tables)))  # type: ignore[arg-type]


def from_labels(name: str, labels: Any, n: int) -> Groups:
    """Group rows by labels of any type."""
    if traced(labels):
        labels = jnp.asarray(labels)
        check_vector(name, labels, n)
        index = jnp.unique(labels, return_inverse=True, size=n)[1]
        return Groups(jnp.where(jnp.isfinite(labels).all(), index, -1), None)
    labels = np.asarray(labels)
    check_vector(name, labels, n)
    if labels.dtype.kind in "fOMm":
        for i, label in enumerate(labels):
            if label is None or (not isinstance(label, str) and str(label) in _MISSING):
                raise ValueError(f"{name}[{i}] is {label}: every row needs a label.")
    index = np.unique(labels.astype(str) if labels.dtype == object else labels, return_inverse=True)
    if len(index[0]) < 2:
        raise ValueError(f"{name} has a single label, and at least two groups are needed.")
    return _tabulate(index[1])


def from_folds(folds: Any, n: int) -> Groups:
    """A count of contiguous folds, the larger ones first, or a label for each row."""
    if np.ndim(folds):
        return from_labels("folds", folds, n)
    if traced(folds) or np.asarray(folds).dtype.kind not in "iu":
        raise TypeError(f"folds must be a static count or a label for each row; got {folds!r}.")
    if not 2 <= folds <= n:
        raise ValueError(f"folds must lie between 2 and the {n} rows; got {folds}.")
    count = int(folds)
    return _tabulate(np.repeat(np.arange(count), n // count + (np.arange(count) < n % count)))
