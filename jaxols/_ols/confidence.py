"""Normal intervals."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxols import _inputs
from jaxols._factor.arithmetic import dot, sqrt, squares
from jaxols._ols.leave_one_out import check_leak
from jaxols._ols.noise import variance
from jaxols._ols.result import Fit, View, check_new_rows, per_row


class Interval(NamedTuple):
    """The two ends of an interval.

    Attributes:
        lower: The lower end.
        upper: The upper end.
    """

    lower: Array
    upper: Array


def check_alpha(alpha: Any, like: Array) -> Array:
    """A scalar level, which is known to lie in (0, 1) unless it is traced."""
    given = _inputs.numbers("alpha", alpha)
    if given.ndim:
        raise ValueError(f"alpha must be a scalar, not of shape {given.shape}. Use jax.vmap.")
    if not _inputs.traced(given) and not 0 < np.asarray(given) < 1:
        raise ValueError(f"alpha must lie in (0, 1), as 0.05 does for a 95% interval; got {alpha}.")
    return _inputs.cast(given, like.dtype)


def normal_quantile(alpha: Array) -> tuple[Array, Array]:
    """The two-sided critical value, finite in any case, and whether alpha was valid."""
    valid = (alpha > 0) & (alpha < 1)
    return -ndtri(jnp.where(valid, alpha, 0.5) / 2), valid


@jax.jit
def _confidence_interval(fit: Fit, X_new: Array, alpha: Array) -> Interval:
    view = View(fit)
    rows, good = view.new_rows(X_new)
    noise, defined = variance(view, "loo")
    z, valid = normal_quantile(alpha)
    center = dot(rows, view.coef)
    half = z * sqrt(squares(view.solve_transposed(rows.T), 0)[:, None] * noise[None])
    ends = (view.result(end, good & defined & valid) for end in (center - half, center + half))
    return Interval(*(per_row(end, X_new) for end in ends))


def confidence_interval(fit: Fit, X_new: Any, *, alpha: Any = 0.05) -> Interval:
    """A normal interval for the mean response: `x·coef ± z sqrt(σ² xᵀ(XᵀX)†x)`.

    σ² is `noise_variance(fit)`, and the noise is assumed homoskedastic with mean zero. The
    interval targets `x·β*`, where β* = `identified_coef(design, β)` is the part of β that X can
    see. When p > n it does not cover `x·β` at its level, unless x lies near the span of X's rows.

    Example:
        >>> fit = jaxols.fit([[1.0], [1.0], [1.0]], [0.0, 0.0, 3.0])
        >>> lower, upper = jaxols.confidence_interval(fit, [1.0])
        >>> print(f"{lower:.2f} {upper:.2f}")
        -0.96 2.96
    """
    check_leak(fit)
    return _confidence_interval(fit, check_new_rows(fit, X_new), check_alpha(alpha, fit.coef))
