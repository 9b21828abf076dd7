"""Full conformal prediction without refits, with studentized residuals as the scores."""

import jax.numpy as jnp
from jax import Array

from jaxols._fit.loo_map import Shortcut
from jaxols._fit.result import View
from jaxols._inference.directions import residual_diagonal
from jaxols._inputs.faults import Fault, error
from jaxols._jax.arithmetic import epsilon, nonzero, norms, sqrt, squares
from jaxols._leave_out.column_algebra import beyond_rows, missed


def unequal_weights(view: View) -> Fault:
    """They make the rows tell themselves apart."""
    least = (1 - 4 * epsilon(view.root.dtype)) * view.root.max()
    return error(
        view.ok & jnp.any(view.live & (view.root < least)),
        "method='conformal' needs equal weights, zeros aside: unequal ones break its guarantee. "
        "Fit without weights, or use method='jackknife+'.",
    )


def crossings(view: View, loo: Shortcut, rows: Array, diagonal: Array) -> tuple[Array, Array]:
    """How far from its prediction the new response is when its score equals each old row's.

    By old row, new row and response. The second array marks scores that are equal whatever it is.
    """
    root = nonzero(view.root.max())
    x = root * rows.T
    c = view.solve_transposed(x)
    g = missed(view, x, c, root**2 * diagonal) ** 2
    # q is (1 + |c|² + g / ridge) R_ii, in a form that holds as the ridge goes to zero.
    R_ii, ridged = residual_diagonal(view, loo), view.ridge > 0
    over_ridge = jnp.where(ridged, loo.diagonal / nonzero(view.ridge), 0)
    over_ridge = jnp.where(
        loo.has_leverage_one, loo.diagonal * view.unit() * view.unit(), over_ridge
    )
    q = R_ii[:, None] * (1 + squares(c, 0))[None] + over_ridge[:, None] * g[None]
    length = sqrt(q + c * c)
    stretch = jnp.where(c > 0, q / nonzero(length + jnp.abs(c)), length - c)
    t = stretch[:, :, None] * view.loo.weighted[:, None] / root
    tied = ~view.loo.defined[:, None] & (c < -(epsilon(c.dtype) ** 0.5) * norms(c, 0)[None])

    # A new row with a direction to itself has a score of zero beside a row that has a residual.
    beyond = g > 0 if view.dual else beyond_rows(view, x, c)
    fitted_exactly = (beyond & ~ridged)[None] & ~loo.has_leverage_one[:, None]
    r = R_ii[:, None] * view.loo.weighted
    side = jnp.where(r > 0, jnp.inf, -jnp.inf).astype(r.dtype)
    side = jnp.where(jnp.abs(r) > 32 * epsilon(r.dtype) * norms(view.scaled_y, 0)[None], side, 0)
    return jnp.where(fitted_exactly[:, :, None], side[:, None], t), tied[:, :, None]
