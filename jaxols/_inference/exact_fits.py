"""How much of a result may be rounding, which is never evidence."""

import jax.numpy as jnp
from jax import Array, lax

from jaxols._fit.error_bounds import mean_size
from jaxols._fit.result import View
from jaxols._jax.arithmetic import dot, epsilon, finite, norms, offset_noise


def rounding(view: View) -> Array:
    """For each response, the length of the residuals that rounding could leave of an exact fit."""
    terms = norms(view.factors.column_norms()[:, None] * view.coef, 0)
    spread = norms(view.factors.off_span(view.scaled_y), 0)
    return offset_noise(terms.dtype) * (terms + 4 * spread)


def is_exact(view: View) -> Array:
    """The responses that the fit reproduces, and not for want of rows."""
    return view.overdetermined() & (norms(view.scaled_residuals, 0) <= rounding(view))


def outward(view: View, rows: Array, reach: Array) -> Array:
    """How far an interval reaches from the predictions at `rows`, with the rounding of both."""
    share = epsilon(rows.dtype) ** 0.75 + view.inverse.error / 8
    typical = mean_size(view, view.factors.off_span(view.scaled_y))[None]
    predictions = offset_noise(rows.dtype) * dot(jnp.abs(rows), jnp.abs(view.coef))
    return reach + lax.stop_gradient(share * (jnp.abs(finite(reach)) + typical) + predictions)
