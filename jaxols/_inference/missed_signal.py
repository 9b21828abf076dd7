"""How far a wide fit may miss x·β, if its held-out errors are all signal and no noise.

With W the penalized columns, a prediction aᵀy is biased by (Wᵀa - x_W)·β, and the held-out errors
are M W β. If β has no preferred direction, the second give the size of the first.

That needs no refit. As N W = 0, row i of M W is row i of G W = Aᵀ, divided by Gᵢᵢ at a leverage of
one and otherwise multiplied by λ / Rᵢᵢ. With weights, M and W are in scaled rows.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxols._fit.loo_map import shortcut
from jaxols._fit.refits import with_projector
from jaxols._fit.result import Fit, View
from jaxols._fit.solving import fit_design
from jaxols._inference.critical import t_quantile
from jaxols._inference.directions import row_coefficients
from jaxols._inputs.labels import Groups
from jaxols._jax.arithmetic import cross, dot, lengths, nonzero, norms, sqrt, squares
from jaxols._jax.repair import repair
from jaxols._leave_out.column_algebra import beyond_span, bias_per_norm
from jaxols._leave_out.groups import without_each_group


def _by_rows(view: View) -> tuple[Array, Array]:
    """M y and M W. As N W is zero, a row of M W is a multiple of that of G W, which is Aᵀ's."""
    ops = with_projector(view)
    multiples = row_coefficients(ops, shortcut(ops, view.scaled_y))[1] / ops.unit()
    return view.loo.weighted, multiples * (ops.rows()[:, ops.penalized] / ops.unit())


def _by_clusters(view: View, groups: Groups) -> tuple[Array, Array]:
    """The same without each row's cluster, or without the row alone where that is undefined."""
    Z, m = view.reduce(view.X.T).T, view.y.shape[1]
    responses = jnp.eye(view.n, dtype=Z.dtype) if view.wide else Z
    held = without_each_group(
        View(fit_design(view.design, jnp.hstack([view.y, responses]))), groups
    )
    My, MW = held.residuals[:, :m], held.residuals[:, m:]
    if view.wide:  # then that is M itself
        MW = jnp.hstack([MW, dot(MW, Z[:, view.n :])]) if view.dual else dot(MW, Z)
    found = My, MW
    defined = held.defined[groups.of_row, None]
    return tuple(jnp.where(defined, *pair) for pair in zip(found, _by_rows(view), strict=True))  # type: ignore[return-value]


def _size_and_freedom(view: View, MW: Array) -> tuple[Array, Array]:
    """√tr(B) and tr(B)² / tr(B²), for B = M W Wᵀ Mᵀ. Beside a Gram's K, `MW` lacks its W."""
    unit = nonzero(norms(norms(MW, 0), 0))
    MW /= unit
    if view.dual:
        M, heavy = MW[:, : view.n], MW[:, view.n :]
        B = dot(M, view.X[:, : view.n], M.T) + dot(heavy, heavy.T)
    else:
        B = dot(MW, MW.T) if view.wide else cross(MW, MW)
    total = jnp.maximum(jnp.trace(B), 0)
    return unit * sqrt(total), jnp.maximum(1 / nonzero(squares(B / nonzero(total))), 1)


def _half_length(fit: Fit, X_new: Array, a: Array, alpha: Array, groups: Groups | None) -> Array:
    x = (view := View(fit)).new_rows(X_new)[0].T
    My, MW = _by_rows(view) if groups is None else _by_clusters(view, groups)
    size, df = _size_and_freedom(view, MW)
    gap = bias_per_norm(view, x, a, view.new_diagonal(X_new))
    half = t_quantile(alpha, lax.stop_gradient(df)) * jnp.outer(gap / nonzero(size), lengths(My))
    unbounded = ((gap > 0) & (size == 0)) | beyond_span(view, x)
    return jnp.where(unbounded[:, None], jnp.inf, half)


def missed_signal(view: View, X_new: Array, a: Array, alpha: Array, groups: Groups | None) -> Array:
    """A half length for each new row and response. It is zero with more rows than columns."""
    args = view.fit, X_new, a, alpha, groups
    none = jnp.zeros((a.shape[1], view.y.shape[1]), a.dtype)
    if view.wide:
        return _half_length(*args)
    if not (view.weighted and view.penalized.size):
        return none
    return repair(view.ok & (view.count <= view.p), none, _half_length, *args)
