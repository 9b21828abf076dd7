"""Folds and clusters: rows in groups of uneven size, each left out in turn."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._design.leave_set import LeaveSet, leave_set, leave_sets
from jaxols._factor.arithmetic import dot
from jaxols._factor.batch import anywhere, varying
from jaxols._inputs.labels import Groups
from jaxols._ols.result import View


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
