"""Leaving out any set of rows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxols import _inputs
from jaxols._fit.result import Fit, View, check_leak, labels_of
from jaxols._inputs import frames, index
from jaxols._inputs.precision import in_data_precision
from jaxols._jax.arithmetic import dot, nonzero
from jaxols._jax.blocks import blockwise
from jaxols._jax.compiling import program
from jaxols._leave_out.set_algebra import leave_set


class LeaveOut(NamedTuple):
    """A fit without some rows.

    Attributes:
        coef: The coefficients from the other rows.
        residuals: y minus its prediction, at the rows left out.
        ok: False, with NaN above, if the rows were invalid or the unpenalized columns lost rank.
    """

    coef: Array
    residuals: Array
    ok: Array


def without(view: View, rows: Array, used: Array) -> tuple[Array, Array, Array]:
    """The fall in `coef` without `rows[used]`, the held-out residuals, and whether both hold."""
    out = leave_set(view.design, view.scaled_y, rows, used)
    shift, scaled, ok = out.shift, out.residuals, out.defined
    if not view.weighted:
        return shift, scaled, ok
    root = view.root[rows, None]
    deleted = view.y[rows] - dot(view.X[rows], view.coef - shift)
    return shift, jnp.where(root > 0, scaled / nonzero(root), deleted), ok


@blockwise
@program
def _leave_out(fit: Fit, rows: Array) -> LeaveOut:
    view, k = View(fit, holds_out=True), len(rows)
    if k == 0:
        return LeaveOut(fit.coef, fit.residuals[:0], fit.ok)
    if k <= 32:  # comparing all pairs is quicker than a sort
        repeated = jnp.sum(rows[:, None] == rows[None]) > k
    else:
        repeated = jnp.any(jnp.diff(jnp.sort(rows)) == 0)
    valid = jnp.all((rows >= 0) & (rows < view.n)) & ~repeated
    shift, residuals, ok = without(view, jnp.clip(rows, 0, view.n - 1), jnp.full(k, valid))
    ok &= valid & view.ok
    return LeaveOut(view.result(view.coef - shift, ok), view.result(residuals, ok), ok)


def _check_rows(rows: Any, fit: Fit) -> Array:
    n = len(fit._y)
    if frames.is_a(rows, "pandas", "Index") and not index.counts_rows(labels_of(fit).fit_index, n):
        raise ValueError(
            "rows is a pandas Index, but must be positions, and X's index does not count its "
            "rows. Pass X.index.get_indexer(rows) for labels, or rows.to_numpy() for positions."
        )
    rows = _inputs.numbers("rows", rows)
    _inputs.check_values("rows", rows)
    if rows.size and not jnp.issubdtype(rows.dtype, jnp.integer):
        raise TypeError(
            f"rows must be integer indices, but has dtype {rows.dtype}. "
            "For a mask, pass its nonzero positions, or fit with weights of zero."
        )
    if rows.ndim > 1:
        raise ValueError(f"rows must have shape (k,), not {rows.shape}. Use jax.vmap for a batch.")
    if _inputs.traced(rows):
        return jnp.clip(jnp.atleast_1d(rows).astype(int), -1, n).astype(jnp.int32)
    given = np.atleast_1d(rows)
    outside = (given < 0) | (given >= n)
    if outside.any():
        i = outside.argmax()
        raise ValueError(f"rows[{i}] is {given[i]}, out of range: rows count from 0 to {n - 1}.")
    repeats = np.setdiff1d(np.arange(given.size), np.unique(given, return_index=True)[1])
    if repeats.size:
        i = repeats[0]
        raise ValueError(f"rows[{i}] is {given[i]}, which is repeated. List each row once.")
    return jnp.asarray(given, jnp.int32)


@in_data_precision
def leave_out(fit: Fit, rows: Any) -> LeaveOut:
    """The fit without `rows`, by a solve of their size: `coef - X†[:, rows] @ residuals`.

    `vmap` it over thousands of subsets. `rows` holds distinct indices from 0 to n - 1.

    Example:
        >>> fit = jaxols.fit([[1.0]] * 4, [1.0, 3.0, 5.0, 9.0])
        >>> out = jaxols.leave_out(fit, [2, 3])
        >>> print(out.coef.round(3), out.residuals.round(3))
        [2.] [3. 7.]
    """
    check_leak(fit)
    return _leave_out(fit, _check_rows(rows, fit))
