"""Estimates of a shortcut's own error. The guard of the factorization does not vouch for these.

A result is refitted if its estimated error is above a quarter of the dtype's target, beside its own
size and that of a typical residual. With s_i for how far N's column i moves per relative change in
X's columns, a leave-one-out residual has four sources of error:

- G's largest part leaks into its other rows: ε |G y| / G_ii. This matters at a row of leverage one,
  beside a column in small units.
- N's column i is short, at a leverage close to one: ε s_i / √N_ii, relative.
- The same noise meets all of N y, where heavy rows have large residuals: ε s_i |N y| / (√n N_ii).
- `coef - A[:, i] e_i` cancels, where the row that is left out made the coefficients large.

A set of rows carries the same terms through both steps of its formula. A row that only seems to
have leverage one, as it outweighs the others, is refitted unless it has a column to itself.

A fit's first try skips these estimates for a tall design with no row of high leverage, and for a
wide one of full row rank whose weighted G_ii are within a factor of 16. There no residual's noise
is above 16 roundings of the residuals' root mean square.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxols._fit.operators import Operators
from jaxols._jax.arithmetic import accuracy, cross, dot, epsilon, nonzero, norms, squares


def too_large(error: Array, size: Array | float = 1, precision: DTypeLike | None = None) -> Array:
    """Whether an estimated error calls for a refit. The margin is for the estimate's own error."""
    return ~(error <= accuracy(error.dtype if precision is None else precision) / 4 * size)


def mean_size(ops: Operators, v: Array) -> Array:
    """The mean magnitude in each column of v, in y's units."""
    shares = jnp.where(ops.live, 1 / nonzero(ops.root), 0) / nonzero(ops.count).astype(v.dtype)
    return dot(shares, jnp.abs(v))


class Noise(NamedTuple):
    """The errors in G v and in G's entries, by row: epsilon times a share of G's largest part.

    That part may be far above the row's own, as where one column of X is in small units.
    """

    product: Array
    entries: Array


def null_noise(ops: Operators) -> Array:
    """The relative error of N's diagonal in the arithmetic at hand, which may be wider than X's."""
    return ops.factors.null_error * (epsilon(ops.X.dtype) / epsilon(ops.factors.precision))


def inverse_gram_noise(ops: Operators, v: Array) -> Noise:
    """Rounding mixes a wide G's rows as they are without their weights, and a tall one's alike."""
    # At a row of leverage one, X's condition number magnifies the rounding.
    alone = ops.factors.null_diagonal == 0
    eps = jnp.maximum(epsilon(v.dtype), jnp.where(alone, null_noise(ops) / 4, 0))
    if ops.wide:
        root, count = nonzero(ops.root), nonzero(ops.count).astype(v.dtype)
        product = norms(root[:, None] * ops.inverse_gram(v), 0)[None] / jnp.sqrt(count)
        top = jnp.sum(squares(ops.inverse_gram_root(), 1) * root**2) / count
        return lax.stop_gradient(Noise((eps / root)[:, None] * product, eps * top / root**2))
    (W0, Q0), W = ops.inverse.plain, ops.ridged.W / ops.unit()
    product = norms(dot(W.T, W0 / ops.unit(), cross(Q0, ops.factors.off_span(v))), 0)
    top = jnp.max(norms(W, 1) * norms(W0, 1) / ops.unit(), initial=0)
    return lax.stop_gradient(Noise(eps[:, None] * product[None], eps * top))


def _scales(ops: Operators) -> Array:
    return norms(jnp.where(ops.live[:, None], ops.X, 0), 0)


def coef_sizes(ops: Operators, b: Array) -> Array:
    """Lengths of coefficients as they are, and as terms of the fitted values, on a new first axis.

    An error in them is negligible only if it is so in both.
    """
    return jnp.stack([norms(b, 0), norms(_scales(ops).reshape(-1, *[1] * (b.ndim - 1)) * b, 0)])


def over_rows(combine: Any, a: Array) -> Array:
    """Reduces the last axis but one by a ufunc. A CPU is far quicker with a few rows unrolled."""
    rows = jnp.moveaxis(a, -2, 0)
    return functools.reduce(combine, rows) if 0 < len(rows) <= 8 else combine.reduce(a, axis=-2)


def shift_cancels(ops: Operators, coef: Array, rows: Array, e: Array, error: Array) -> Array:
    """Whether `coef - A[:, rows] e` has too few digits, given an `error` in e."""
    A, coef, e, error = lax.stop_gradient((ops.columns(), coef, e, error))
    size, scales = coef_sizes(ops, coef), _scales(ops)[:, None]
    # The refit's component along `coef` bounds its length from below, and is cheaper to find.
    units = jnp.stack([coef, scales * coef]) / nonzero(size)[:, None]
    along = jnp.stack(jnp.hsplit(cross(A, jnp.hstack([units[0], scales * units[1]])), 2))
    least = jnp.abs(size - over_rows(jnp.add, along[:, rows] * e[None]))
    moves = coef_sizes(ops, A)[:, rows, None] * (error + solve_noise(ops) * jnp.abs(e))[None]
    return too_large(over_rows(jnp.add, moves), least).any()


def solve_noise(ops: Operators) -> Array:
    """The relative error of A's entries, from the condition of the equilibrated X and its route."""
    Z = ops.factors.off_span(ops.weigh(ops.factors.columns.split(ops.X)[1]))
    A = ops.columns(plain=True)[ops.penalized] if ops.wide else ops.inverse.plain.W
    condition = jnp.max(norms(Z, 0) * norms(A, 1), initial=0)
    by_column = lax.stop_gradient(ops.inverse.error) / min(ops.n, ops.p)  # the estimate is a sum
    return epsilon(Z.dtype) * (4 + condition / 4) + by_column
