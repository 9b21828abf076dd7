"""Degrees of freedom of a covariance Σ_g (P_gᵀy)(P_gᵀy)ᵀ, when y's variances are equal.

They are those of the Wishart matrix with the same mean and total variance: for one contrast
Satterthwaite's, and for several those of the test HTZ. Each P_g has a column for each contrast.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols._design.clusters import Directions
from jaxols._design.directions import frame
from jaxols._design.operators import Operators
from jaxols._design.pairs import Square, sum_over_pairs
from jaxols._factor.whitener import whitener
from jaxols._inputs.labels import Groups
from jaxols._runtime.arithmetic import cross, dot, nonzero, squares


def _satterthwaite(overlap: Array) -> Array:
    """From tr(S²), for a variance yᵀSy whose mean is one or zero."""
    return jnp.where(overlap > 0, jnp.maximum(1 / nonzero(overlap), 1), jnp.inf)


def _standardizer(mean: Array) -> Array:
    """Mixes the contrasts so that the covariance's mean is the identity. Zero ones stay zero."""
    return whitener(mean + jnp.diag((jnp.diag(mean) == 0).astype(mean.dtype)), limit=0.5).C.T


def each_by_row(products: Square, a: Array) -> Array:
    """Where P_i = m_i a_iᵀ, and `products` holds those of the m_i."""
    shares = a * a / nonzero(dot(products.diagonal, a * a))[None]
    return _satterthwaite(sum_over_pairs(products, shares))


def joint_by_row(products: Square, a: Array, rank: Array) -> Array:
    a = dot(a, _standardizer(cross(a * products.diagonal[:, None], a)))
    s, t = np.triu_indices(a.shape[1])
    overlaps = sum_over_pairs(products, a[:, s] * a[:, t])
    return rank * (rank + 1) / nonzero(2 * jnp.sum(jnp.where(s == t, overlaps, 2 * overlaps)))


class _Clusters:
    """For p_g = N u_g + G v_g: p_g·p_h = z_g·z_h - f_g·f_h, plus u_g·u_g where h is g."""

    def __init__(self, ops: Operators, groups: Groups) -> None:
        self.frame, self.total = frame(ops), groups.total

    def sides(self, u: Array, v: Array) -> tuple[Array, Array]:
        f, z = self.total(u[:, None] * self.frame.F), self.total(v[:, None] * self.frame.Z)
        return jnp.hstack([f, z]), jnp.hstack([-f, z])

    def products(self, left: Array, right: Array, u_products: Array) -> Square:
        return Square(left, right, self.total(u_products) + jnp.sum(left * right, axis=1))


def _overlap(K: Square) -> Array:
    return sum_over_pairs(K, jnp.ones_like(K.diagonal)[:, None])[0]


def each_by_cluster(ops: Operators, groups: Groups, directions: Directions) -> Array:
    clusters = _Clusters(ops, groups)

    def one(u: Array, v: Array) -> Array:
        K = clusters.products(*clusters.sides(u, v), u * u)
        shares = jnp.full_like(K.diagonal, 1 / nonzero(K.diagonal.sum()))[:, None]
        return _satterthwaite(sum_over_pairs(K, shares))[0]

    return lax.map(lambda each: one(*each), (directions.u.T, directions.v.T))


def joint_by_cluster(ops: Operators, groups: Groups, directions: Directions, rank: Array) -> Array:
    """The total variance is Σ tr(B B) + tr(B)² over the pairs of clusters, for B = P_gᵀP_h."""
    clusters, u, v = _Clusters(ops, groups), directions.u, directions.v
    left, right = lax.map(lambda each: clusters.sides(*each), (u.T, v.T))
    q, count = len(left), groups.size
    mix = _standardizer(cross(u, u) + dot(left.reshape(q, -1), right.reshape(q, -1).T))
    u, (left, right) = dot(u, mix), (cross(mix, a.reshape(q, -1)) for a in (left, right))
    left, right = left.reshape(q, count, -1), right.reshape(q, count, -1)

    def entry(s: Array, t: Array) -> Array:
        overlap = _overlap(clusters.products(left[s], right[t], u[:, s] * u[:, t]))
        return jnp.where(s == t, overlap, 2 * overlap)

    entries = lax.map(lambda pair: entry(*pair), np.triu_indices(q)).sum()
    left, right = (a.swapaxes(0, 1).reshape(count, -1) for a in (left, right))
    traces = _overlap(clusters.products(left, right, squares(u, 1)))
    return rank * (rank + 1) / nonzero(entries + traces)
