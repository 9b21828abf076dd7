"""Folds and clusters: rows in groups of uneven size, each left out in turn."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._fit.result import View
from jaxols._inputs.labels import Groups
from jaxols._jax.arithmetic import dot
from jaxols._jax.batch import anywhere, varying
from jaxols._leave_out.rank_loss import nothing_lost
from jaxols._leave_out.set_algebra import LeaveSet, leave_set, leave_sets


def occupied(view: View, groups: Groups) -> Array:
    """How many groups have a row of positive weight; none if traced labels were bad."""
    return jnp.sum(groups.any(view.live & (groups.of_row >= 0)), dtype=jnp.int32)


class Held(NamedTuple):
    """What leaving out each group does. Finite, and arbitrary where it is not defined."""

    shifts: Array  # coef minus each group's refit
    residuals: Array  # of each row, in y's units
    defined: Array  # for each row, whether the whole refit without its group is
    ok: Array  # whether every refit is, but for what is `lost`
    lost: Array  # by any group, as in `rank_loss`


def _by_masks(view: View, of_row: Array) -> LeaveSet:
    @jax.checkpoint
    def leave(residuals: Array, group: Array) -> tuple[Array, LeaveSet]:
        used = of_row == group
        zeros = jnp.zeros_like(view.coef), jnp.zeros_like(residuals)
        out = lax.cond(
            anywhere(used.any()),
            lambda: varying(leave_set(view.design, view.scaled_y, jnp.arange(view.n), used)),
            lambda: varying(LeaveSet(*zeros, used.any(), nothing_lost(view)), view.coef, of_row),
        )
        return residuals + out.residuals, out._replace(residuals=None)

    start = varying(jnp.zeros_like(view.y), view.coef, of_row)
    residuals, each = lax.scan(leave, start, jnp.arange(view.n))
    return each._replace(residuals=residuals)


def _by_tables(view: View, tables: tuple[Array, ...]) -> LeaveSet:
    parts = [leave_sets(view.design, view.scaled_y, jnp.maximum(t, 0), t >= 0) for t in tables]
    residuals = jnp.zeros_like(view.y)
    for table, part in zip(tables, parts, strict=True):
        residuals = residuals.at[table].add(part.residuals)  # padding adds zeros
    flat = (part._replace(residuals=part.residuals.ravel()) for part in parts)
    return jax.tree.map(lambda *a: jnp.concatenate(a), *flat)._replace(residuals=residuals)


def without_each_group(view: View, groups: Groups) -> LeaveSet:
    """By group, but for the residuals, which are by row."""
    of_row, tables = groups
    return _by_masks(view, of_row) if tables is None else _by_tables(view, tables)


def leave_groups(view: View, groups: Groups) -> Held:
    out, of_row = without_each_group(view, groups), groups.of_row
    deleted = view.y - dot(view.X[:, None], view.coef[None] - out.shift[of_row])[:, 0]
    several = occupied(view, groups) > 1
    return Held(
        out.shift,
        view.unweigh(out.residuals, deleted),
        out.defined[of_row] & several,
        out.ok[of_row].all() & several,
        out.lost.sum(0),
    )
