"""Leave one covariate out: every refit without a column, at the cost of one fit."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxols import _inputs
from jaxols._fit.refits import ranked
from jaxols._fit.result import Fit, View, check_fit, labels_of, needs_columns
from jaxols._inputs import names
from jaxols._inputs.faults import Checked, checked, error
from jaxols._inputs.memory import check_fits
from jaxols._inputs.precision import in_data_precision
from jaxols._jax.arithmetic import nan_unless, nonzero
from jaxols._jax.compiling import program
from jaxols._leave_out.column_algebra import describe, leave_columns


def _width(fit: Fit) -> int:
    """The number of X's own columns: the intercept is never left out."""
    return len(fit.coef) - View(fit).intercept


@program
def _loco_coefs(fit: Fit, columns: Array) -> Array:
    view = View(fit)
    refits = leave_columns(ranked(view), view.scaled_y, view.coef, columns)
    return view.result(refits, columns[:, None, None] >= 0)


@in_data_precision
def loco_coefs(
    fit: Fit, columns: Sequence[int | str] | None = None
) -> Float[Array, "k p *targets"]:
    """The coefficients without each column of X in turn, one fit a row, with a zero in its place.

    When p > n, row j is `coef - (I - X†X)[j] * coef[j] / (1 - (X†X)[j, j])`. `columns` holds
    static indices or names, and defaults to all of X's columns; the intercept stays in every fit.

    Example:
        >>> print(jaxols.loco_coefs(jaxols.fit([[1.0, 2.0]], [4.0])).round(3) + 0)
        [[0. 2.]
         [4. 0.]]
    """
    check_fit(fit)
    needs_columns(fit, "loco_coefs")
    codes = labels_of(fit).columns
    chosen = range(len(codes)) if columns is None else names.positions("columns", columns, codes)
    check_fits("loco_coefs", (len(chosen), *fit.coef.shape), fit.coef, "columns= or loco_press")
    return _loco_coefs(fit, (jnp if _inputs.traced(chosen) else np).array(chosen, np.int32))


@checked
def _loco_weights(fit: Fit) -> Checked[Array]:
    view = View(fit)
    unseen = describe(view).null.at[view.free].set(0)[: _width(fit)]
    no_average = error(
        fit.ok & ((unseen.sum() == 0) | (view.ridge > 0)),
        "loco_weights needs ridge=0 and more penalized columns than the rank they add, as when "
        "p > n. Otherwise no average gives coef; loco_coefs and loco_press still apply.",
    )
    weights = nan_unless(fit.ok & ~no_average.holds, unseen / nonzero(unseen.sum()))
    return Checked(weights, [no_average])


@in_data_precision
def loco_weights(fit: Fit) -> Float[Array, " p"]:
    """The weights `(1 - (X†X)[j, j]) / (p - rank)`, for which `weights @ loco_coefs` is `coef`.

    Unpenalized columns get zero. No such average exists at full column rank, or with a ridge:
    that is an error, or NaN when traced.

    Example:
        >>> print(jaxols.loco_weights(jaxols.fit([[1.0, 2.0]], [4.0])).round(3))
        [0.8 0.2]
    """
    check_fit(fit)
    needs_columns(fit, "loco_weights")
    return _loco_weights(fit)
