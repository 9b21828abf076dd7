"""The variance of the noise."""

import functools

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxols import _inputs
from jaxols._ols.leave_one_out import check_leak
from jaxols._ols.result import Fit, View, check_fit
from jaxols._runtime.arithmetic import nonzero, squares
from jaxols._runtime.sharding import program


def check_has_residuals(fit: Fit, method: str, instead: str, *, ridge_helps: bool = False) -> None:
    """Raise, unless traced, if the rank leaves no degrees of freedom."""

    def undefined(fit: Fit) -> Array:
        view = View(fit)
        return fit.ok & view.interpolates() & ~(ridge_helps & (view.ridge > 0))

    if _inputs.known(undefined, fit):
        raise ValueError(
            f"method={method!r} is undefined here: the design has rank {fit.rank}, one for each "
            f"row, so least squares interpolates and leaves no residuals. Use method={instead!r}."
        )


def informative(view: View) -> tuple[Array, Array]:
    """Which rows' leave-one-out residuals tell of the noise, and `|M|²_F` over those rows."""
    loo, rows = view.loo, view.loo.defined
    if view.n > view.p:
        # Among more rows than columns, the residual at a leverage of one holds a whole coefficient.
        rows &= ~(loo.one & (view.ridge == 0) & (view.count > view.p))
    return rows, jnp.sum(jnp.where(rows, loo.norms, 0))


def variance(view: View, method: str) -> tuple[Array, Array]:
    """A finite estimate for each response, and whether it is defined."""
    if method == "loo":
        rows, size = informative(view)
        return squares(jnp.where(rows[:, None], view.loo.weighted, 0), 0) / nonzero(size), size > 0
    if method == "residual":
        errors, freedom = view.residuals(view.scaled_y), view.count - view.design.rank
    else:
        errors, freedom = view.scaled_y, view.count
    return squares(errors, 0) / nonzero(freedom).astype(errors.dtype), freedom > 0


@functools.partial(program, static_argnums=1)
def _noise_variance(fit: Fit, method: str) -> Array:
    view = View(fit)
    return view.result(*variance(view, method))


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
    elif method == "residual":
        check_has_residuals(fit, method, "loo")
    return _noise_variance(fit, method)
