"""Estimates of a shortcut's own error. The guard of the factorization does not vouch for these."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxols._design.operators import Operators
from jaxols._runtime.arithmetic import accuracy, cross, dot, epsilon, nonzero, norms, squares


def too_large(error: Array, size: Array | float = 1) -> Array:
    """Whether an estimated error calls for a refit. The margin is for the estimate's own error."""
    return ~(error <= accuracy(error.dtype) / 4 * size)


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


def inverse_gram_noise(ops: Operators, v: Array) -> Noise:
    """Rounding mixes a wide G's rows as they are without their weights, and a tall one's alike."""
    eps = epsilon(v.dtype)
    if ops.wide:
        root, count = nonzero(ops.root), nonzero(ops.count).astype(v.dtype)
        product = norms(root[:, None] * ops.inverse_gram(v), 0)[None] / jnp.sqrt(count)
        top = jnp.sum(squares(ops.inverse_gram_root(), 1) * root**2) / count
        return lax.stop_gradient(Noise(eps * product / root[:, None], eps * top / root**2))
    (W0, Q0), W = ops.inverse.plain, ops.ridged.W / ops.unit()
    product = norms(dot(W.T, W0 / ops.unit(), cross(Q0, ops.factors.off_span(v))), 0)
    top = jnp.max(jnp.sum(W * W0 / ops.unit(), axis=1), initial=0)
    each = jnp.full(ops.n, eps, v.dtype)
    return lax.stop_gradient(Noise(each[:, None] * product[None], each * top))


def coef_sizes(ops: Operators, b: Array) -> Array:
    """The lengths of b's columns, as they are and as terms of the fitted values.

    A coefficient's error is negligible only if it is so in both. They are the new first axis.
    """
    scales = norms(jnp.where(ops.live[:, None], ops.X, 0), 0)
    return jnp.stack([norms(b, 0), norms(scales.reshape(-1, *[1] * (b.ndim - 1)) * b, 0)])


def solve_noise(ops: Operators) -> Array:
    """The relative error of A's entries, from the condition of the equilibrated X and its route."""
    Z = ops.factors.off_span(ops.weigh(ops.factors.columns.split(ops.X)[1]))
    sizes = norms(Z, 0) * norms(ops.columns(plain=True)[ops.penalized], 1)
    by_column = lax.stop_gradient(ops.inverse.error) / min(ops.n, ops.p)  # the estimate is a sum
    return epsilon(sizes.dtype) * (4 + jnp.max(sizes, initial=0) / 4) + by_column
