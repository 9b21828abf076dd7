"""How much each row moves the fit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxols._fit.loo_map import shortcut
from jaxols._fit.result import Fit, View, check_leak
from jaxols._inference.directions import residual_diagonal
from jaxols._inference.exact_fits import rounding
from jaxols._inference.noise import interpolation
from jaxols._inputs.faults import Checked, checked, provided, warning
from jaxols._inputs.memory import check_fits
from jaxols._inputs.precision import in_data_precision
from jaxols._jax.arithmetic import lengths, nonzero, norms, sqrt, squares
from jaxols._jax.blocks import blockwise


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


def _squares_without_each(view: View, e: Array, r: Array, R_squares: Array, unit: Array) -> Array:
    """The refits' residual sums of squares. Each is the fit to y with row i's error taken out."""
    left = squares(r, 0)[None] - 2 * e * view.residuals(r) + e * e * R_squares[:, None]
    # That cancels for a gross outlier, of which there is at most one that dwarfs all the rest.
    worst = jnp.arange(view.n)[:, None] == left.argmin(0)[None]
    exact = squares(view.residuals(view.scaled_y / unit - jnp.where(worst, e, 0)), 0)
    return jnp.where(worst, exact[None], jnp.maximum(left, 0))


@blockwise
@checked
def _influence(fit: Fit) -> Checked[Influence]:
    view = View(fit, holds_out=True)
    loo, r, h = view.loo, view.scaled_residuals, view.leverage()
    e, R_ii = loo.weighted, residual_diagonal(view, shortcut(view, view.scaled_y))
    R_squares = loo.norms * R_ii**2
    H_squares = jnp.where(view.ridge > 0, jnp.maximum(h - R_ii + R_squares, 0), h)[:, None]
    rank, unit = view.design.rank.astype(r.dtype), nonzero(norms(view.scaled_y, 0))[None]
    df, noise_floor = view.count.astype(r.dtype) - rank, rounding(view)[None] / unit
    e, r = e / unit, r / unit
    total, left = squares(r, 0)[None], _squares_without_each(view, e, r, R_squares, unit)
    scaled = e / nonzero(sqrt(left / jnp.maximum(df - 1, 1)))

    A = view.columns()
    A = A / nonzero(lengths(A.T))[:, None]
    noisy = total > noise_floor**2
    ok = ~view.leverage_is_one()[:, None] & (df > 0) & noisy
    external = ok & (df > 1) & (left > noise_floor**2)
    found = Influence(
        view.result(e * e * H_squares * df / nonzero(rank * total), ok),
        view.result(scaled / nonzero(sqrt(loo.norms))[:, None], external),
        view.result(scaled * h[:, None] / nonzero(sqrt(H_squares)), external),
        view.result(A.T[:, :, None] * scaled[:, None], external[:, None]),
    )
    faults = [
        interpolation(view.interpolates(), "influence", "loo_residuals and loo_coefs"),
        warning(
            ~noisy,
            "The fit is exact to rounding, so there is no noise to measure influence by, and it "
            "is given as NaN.",
        ),
    ]
    return Checked(found, provided(view.ok, faults))


@in_data_precision
def influence(fit: Fit) -> Influence:
    """Cook's distance, externally studentized residuals, DFFITS and DFBETAS, without refits.

    They scale by the classical residual variance, so they are undefined when the design has full
    row rank: an error, or NaN when traced. `loo_residuals` and `loo_coefs` are defined there. A row
    of leverage one gets NaN, and so do the last three if the fit without the row is exact. A row of
    weight zero gets zeros. A fit that is exact to rounding gives NaN, with a warning.

    Example:
        >>> fit = jaxols.fit([[1.0], [1.0], [1.0], [1.0]], [0.0, 1.0, 2.0, 9.0])
        >>> print(jaxols.influence(fit).cooks_distance.round(2))
        [0.24 0.11 0.03 0.96]
    """
    check_leak(fit)
    check_fits("dfbetas", (len(fit._y), *fit.coef.shape), fit.coef, "loo_residuals and leverage")
    return _influence(fit)
