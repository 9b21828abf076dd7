"""Folds and clusters: rows in groups of uneven size, each left out in turn."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols import _inputs
from jaxols._linalg.arithmetic import dot
from jaxols._linalg.axes import varying
from jaxols._linalg.fallbacks import anywhere
from jaxols._linalg.leave_set import LeaveSet, leave_set, leave_sets
from jaxols._ols.result import View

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
        tables.append(jnp.asarray(np.where(slots < sizes[classes == kind, None], table, -1)))
    return Groups(jnp.asarray(index), tuple(tables))


def from_labels(name: str, labels: Any, n: int) -> Groups:
    """Group rows by labels of any type."""
    if _inputs.traced(labels):
        labels = jnp.asarray(labels)
        _inputs.check_vector(name, labels, n)
        index = jnp.unique(labels, return_inverse=True, size=n)[1]
        return Groups(jnp.where(jnp.isfinite(labels).all(), index, -1), None)
    labels = np.asarray(labels)
    _inputs.check_vector(name, labels, n)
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
    if _inputs.traced(folds) or np.asarray(folds).dtype.kind not in "iu":
        raise TypeError(f"folds must be a static count or a label for each row; got {folds!r}.")
    if not 2 <= folds <= n:
        raise ValueError(f"folds must lie between 2 and the {n} rows; got {folds}.")
    count = int(folds)
    return _tabulate(np.repeat(np.arange(count), n // count + (np.arange(count) < n % count)))


def occupied(view: View, groups: Groups) -> Array:
    """How many groups have a row of positive weight; none if a traced label was NaN."""
    live = (view.live & (groups.of_row >= 0)).astype(jnp.int32)
    return jnp.sum(jax.ops.segment_sum(live, groups.of_row, groups.size) > 0)


class Held(NamedTuple):
    """What leaving out each group does. Finite, and arbitrary where not `ok`."""

    shifts: Array  # coef minus each group's refit
    residuals: Array  # of each row, in y's units
    ok: Array  # for each row


def _by_masks(view: View, index: Array) -> tuple[Array, Array, Array]:
    @jax.checkpoint
    def leave(residuals: Array, group: Array) -> tuple[Array, tuple[Array, Array]]:
        used = index == group
        nothing = LeaveSet(jnp.zeros_like(view.coef), jnp.zeros_like(residuals), used.any())
        out = lax.cond(
            anywhere(used.any()),
            lambda: varying(leave_set(view.design, view.scaled_y, jnp.arange(view.n), used)),
            lambda: varying(nothing, view.coef, index),
        )
        return residuals + out.residuals, (out.shift, out.ok)

    residuals, (shifts, ok) = lax.scan(
        leave, varying(jnp.zeros_like(view.y), view.coef, index), jnp.arange(view.n)
    )
    return shifts, residuals, ok


def leave_groups(view: View, groups: Groups) -> Held:
    if groups.tables is None:
        shifts, scaled, ok = _by_masks(view, groups.of_row)
    else:
        parts = [
            leave_sets(view.design, view.scaled_y, jnp.maximum(t, 0), t >= 0) for t in groups.tables
        ]
        shifts, ok = (jnp.concatenate([part[i] for part in parts]) for i in (0, 2))
        scaled = jnp.zeros_like(view.y)
        for table, part in zip(groups.tables, parts, strict=True):
            scaled = scaled.at[table].add(part.residuals)  # padding adds zeros
    deleted = view.y - dot(view.X[:, None], view.coef[None] - shifts[groups.of_row])[:, 0]
    return Held(
        shifts, view.unweigh(scaled, deleted), ok[groups.of_row] & (occupied(view, groups) > 1)
    )
