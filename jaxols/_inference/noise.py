"""The variance of the noise."""

import functools

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxols import _inputs
from jaxols._fit.result import Fit, View, check_fit, check_leak, without_factors
from jaxols._inputs.faults import Checked, Fault, checked, error
from jaxols._inputs.precision import in_data_precision
from jaxols._jax.arithmetic import nonzero, squares


def interpolation(holds: Array, what: str, instead: str) -> Fault:
    return error(
        holds,
        f"{what} is undefined here: the design's rank is its number of rows, so least squares "
        f"interpolates and leaves no residuals. Use {instead}.",
    )


def informative(view: View) -> Array:
    """The rows whose leave-one-out residuals tell of the noise.

    Among more rows than columns, the residual at a leverage of one holds a whole coefficient.
    """
    return view.loo.defined & ~(view.loo.has_leverage_one & view.overdetermined())


def variance(view: View, method: str, unit: Array | float = 1) -> tuple[Array, Array]:
    """A finite estimate for each response, over `unit` squared, and whether it is defined."""
    if method == "loo":
        rows = informative(view)
        errors = jnp.where(rows[:, None], view.loo.weighted, 0)
        size = jnp.sum(jnp.where(rows, view.loo.norms, 0))
    elif method == "residual":
        errors, size = view.scaled_residuals, view.count - view.design.rank
    else:
        errors, size = view.scaled_y, view.count
    return squares(errors / unit, 0) / nonzero(size).astype(errors.dtype), size > 0


@functools.partial(checked, static_argnums=1)
def _noise_variance(fit: Fit, method: str) -> Checked[Array]:
    view = View(fit, holds_out=method == "loo")
    saturated = interpolation(view.ok & view.interpolates(), f"method={method!r}", "method='loo'")
    return Checked(view.result(*variance(view, method)), [saturated] * (method == "residual"))


@in_data_precision
def noise_variance(fit: Fit, *, method: str = "loo") -> Float[Array, "*targets"]:
    """Estimate the variance of homoskedastic noise; with weights, at a weight of one.

    `"loo"` is `|M y|² / |M|²_F` for the matrix M that maps y to its leave-one-out residuals.
    With no ridge and more rows than columns, rows of leverage one are left out of M, and it is
    unbiased if the linear model holds. Otherwise it is too large by `noise_variance_bias`. Rows
    that have no leave-one-out residual are always left out.

    `"residual"` is the residual sum of squares over `n - rank`, undefined when the fit
    interpolates. `"naive"` is the mean of `y²`.

    Example:
        >>> fit = jaxols.fit([[1.0], [1.0], [1.0]], [0.0, 0.0, 3.0])
        >>> print(f"{jaxols.noise_variance(fit):.1f}")
        3.0
    """
    _inputs.check_choice("method", method, ("loo", "residual", "naive"))
    check_fit(fit)
    if method == "loo":
        check_leak(fit)
    return _noise_variance(fit if method == "residual" else without_factors(fit), method)
