"""Every leave-one-out refit, at the cost of one fit."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxols._fit.error_bounds import coef_sizes, solve_noise, too_large
from jaxols._fit.operators import Operators
from jaxols._fit.refits import refit_each, without_row
from jaxols._fit.result import (
    Fit,
    View,
    at_any_ridges,
    check_leak,
    check_new_rows,
    held_out_residuals,
    per_row,
    without_factors,
)
from jaxols._inputs.memory import check_fits
from jaxols._inputs.precision import in_data_precision
from jaxols._jax.arithmetic import dot, squares
from jaxols._jax.batch import over_new_rows
from jaxols._jax.blocks import blockwise
from jaxols._jax.compiling import program


@in_data_precision
def loo_residuals(fit: Fit) -> Float[Array, "n *targets"]:
    """Each `y[i]` minus its prediction from a fit to the other rows.

    That is `r_i / (1 - h_i)` where the leverage is below one, and `(G y)_i / G_ii` with
    `G = (X Xᵀ)†` where it is one. Each refit includes the unpenalized columns; a row without
    which they lose rank gets NaN.

    Example:
        >>> fit = jaxols.fit([[1.0], [1.0], [1.0]], [0.0, 0.0, 3.0])
        >>> print(jaxols.loo_residuals(fit).round(3))
        [-1.5 -1.5  3. ]
    """
    check_leak(fit := at_any_ridges(fit))
    return held_out_residuals(fit)


@program
def _press(fit: Fit) -> Array:
    view = View(fit, holds_out=True)
    loo = view.loo
    return view.result(squares(loo.weighted, 0), loo.defined.all())


@in_data_precision
def press(fit: Fit) -> Float[Array, "*targets"]:
    """The leave-one-out error `sum(w * loo_residuals**2)`.

    Example:
        >>> fit = jaxols.fit([[1.0], [1.0]], [0.0, 3.0])
        >>> print(f"{jaxols.press(fit):.1f}")
        18.0
    """
    check_leak(fit := at_any_ridges(fit))
    return _press(without_factors(fit))


def _refitted(ops: Operators, i: Array, v: Array, rows: Array | None) -> Array:
    coef = without_row(ops, i).solve(v)
    return coef if rows is None else dot(rows, coef)


def _mended(view: View, values: Array, rows: Array | None = None) -> Array:
    """Each refit's coefficients, or its predictions at `rows`, anew where its shift cancels."""
    shifts = coef_sizes(view, view.columns())[:, :, None] * jnp.abs(view.loo.weighted)[None]
    error = (solve_noise(view) + view.factors.null_error[None, :, None]) * shifts
    left = jnp.abs(coef_sizes(view, view.coef)[:, None] - shifts)  # at the least
    doubtful = too_large(error, left).any((0, 2))
    # More rows than can have a high leverage cancel only a `coef` that is itself rounding.
    doubtful &= jnp.cumsum(doubtful, dtype=jnp.int32) <= 2 * view.p
    return refit_each(view, doubtful, values, _refitted, view.scaled_y, rows)


@blockwise
@program
def _loo_coefs(fit: Fit) -> Array:
    view = View(fit, holds_out=True)
    refits = view.coef[None] - view.columns().T[:, :, None] * view.loo.weighted[:, None]
    refits = _mended(view, refits)
    return view.result(refits, view.loo.defined[:, None, None])


@in_data_precision
def loo_coefs(fit: Fit) -> Float[Array, "n p *targets"]:
    """The coefficients without each row in turn: `coef - X†[:, i] * loo_residuals[i]`.

    Example:
        >>> fit = jaxols.fit([[1.0], [1.0], [1.0]], [1.0, 1.0, 4.0])
        >>> print(jaxols.loo_coefs(fit)[:, 0].round(3))
        [2.5 2.5 1. ]
    """
    check_leak(fit)
    check_fits("loo_coefs", (len(fit._y), *fit.coef.shape), fit.coef, "loo_predict or leave_out")
    return _loo_coefs(fit)


@blockwise
@program
def _loo_predict(fit: Fit, X_new: Array) -> Array:
    view = View(fit, holds_out=True)
    loo = view.loo
    rows, good = view.new_rows(X_new)
    shifts = view.solve_transposed(rows.T)[:, :, None] * loo.weighted[:, None]
    predictions = _mended(view, dot(rows, view.coef)[None] - shifts, rows)
    ok = (good & loo.defined[None])[:, :, None]
    return per_row(view.result(predictions.swapaxes(0, 1), ok), X_new)


@in_data_precision
def loo_predict(fit: Fit, X_new: Any) -> Float[Array, "..."]:
    """`X_new @ loo_coefs(fit).T`, of shape `(t, n)`, without forming the coefficients.

    Example:
        >>> fit = jaxols.fit([[1.0], [1.0], [1.0]], [1.0, 1.0, 4.0])
        >>> print(jaxols.loo_predict(fit, [[2.0]]).round(3))
        [[5. 5. 2.]]
    """
    check_leak(fit)
    X_new = check_new_rows(fit, X_new)
    shape = (*X_new.shape[:-1], *fit._y.shape)
    check_fits("loo_predict", shape, fit.coef, "prediction_interval, or fewer test rows a call,")
    return over_new_rows(lambda rows: _loo_predict(fit, rows), X_new)
