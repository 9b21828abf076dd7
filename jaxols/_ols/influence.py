"""How much each row moves the fit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxols import _inputs
from jaxols._design.directions import residual_diagonal
from jaxols._design.leave_one import shortcut
from jaxols._inputs.memory import check_fits
from jaxols._ols.result import Fit, View, check_fit
from jaxols._runtime.arithmetic import lengths, nonzero, sqrt, squares
from jaxols._runtime.sharding import program


class Influence(NamedTuple):
    """Diagnostics for each row i, where s_i² is the residual variance of the fit without it.

    Attributes:
        cooks_distance: The squared change in all fitted values, over `rank` residual variances.
        studentized: The residual over its standard error at s_i.
        dffits: The change in the row's own fitted value, over that value's standard error at s_i.
        dfbetas: The same for each coefficient, of shape `(n, p)`.
    """

    cooks_distance: Array
    studentized: Array
    dffits: Array
    dfbetas: Array


def _squares_without_each(view: View, e: Array, r: Array, R_squares: Array) -> Array:
    """The refits' residual sums of squares. Each is the fit to y with row i's error taken out."""
    left = squares(r, 0)[None] - 2 * e * view.residuals(r) + e * e * R_squares[:, None]
    # That cancels for a gross outlier, of which there is at most one that dwarfs all the rest.
    worst = jnp.arange(view.n)[:, None] == left.argmin(0)[None]
    exact = squares(view.residuals(view.scaled_y - jnp.where(worst, e, 0)), 0)
    return jnp.where(worst, exact[None], jnp.maximum(left, 0))


@program
def _influence(fit: Fit) -> Influence:
    view = View(fit)
    loo, r, h = view.loo, view.residuals(view.scaled_y), view.leverage()
    e, R_ii = loo.weighted, residual_diagonal(view, shortcut(view, view.scaled_y))
    R_squares = loo.norms * R_ii**2
    H_squares = jnp.where(view.ridge > 0, jnp.maximum(h - R_ii + R_squares, 0), h)[:, None]
    rank = view.design.rank.astype(r.dtype)
    df = view.count.astype(r.dtype) - rank
    noise = squares(r, 0)[None] / nonzero(df)
    s = sqrt(_squares_without_each(view, e, r, R_squares) / jnp.maximum(df - 1, 1))

    A, scaled = view.columns(), e / nonzero(s)
    A = A / nonzero(lengths(A.T))[:, None]
    ok = ~view.leverage_is_one()[:, None] & (df > 0)
    external = ok & (df > 1) & (s > 0)
    return Influence(
        view.result(e * e * H_squares / nonzero(rank * noise), ok & (noise > 0)),
        view.result(scaled / nonzero(sqrt(loo.norms))[:, None], external),
        view.result(scaled * h[:, None] / nonzero(sqrt(H_squares)), external),
        view.result(A.T[:, :, None] * scaled[:, None], external[:, None]),
    )


def influence(fit: Fit) -> Influence:
    """Cook's distance, externally studentized residuals, DFFITS and DFBETAS, without refits.

    They scale by the classical residual variance, so they are undefined when the design has full
    row rank: an error, or NaN when traced. `loo_residuals` and `loo_coefs` are defined there. A row
    of leverage one gets NaN, and so do the last three if one degree of freedom is all there is. A
    row of weight zero gets zeros.

    Example:
        >>> fit = jaxols.fit([[1.0], [1.0], [1.0], [1.0]], [0.0, 1.0, 2.0, 9.0])
        >>> print(jaxols.influence(fit).cooks_distance.round(2))
        [0.24 0.11 0.03 0.96]
    """
    check_fit(fit)
    if _inputs.known(lambda fit: fit.ok & View(fit).interpolates(), fit):
        raise ValueError(
            f"influence is undefined here: the design has rank {fit.rank}, one for each row, so "
            "least squares interpolates and leaves no residuals. Use loo_residuals and loo_coefs."
        )
    check_fits("dfbetas", (len(fit._y), *fit.coef.shape), fit.coef, "loo_residuals and leverage")
    return _influence(fit)
