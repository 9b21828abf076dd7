"""Degrees of freedom of a covariance Σ_g (P_gᵀy)(P_gᵀy)ᵀ, when y's variances are equal.

They are those of the Wishart matrix with the same mean and total variance: for one contrast
Satterthwaite's, and for several those of the test HTZ. Each P_g has a column for each contrast.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols._inference.clusters.scores import ClusterScores
from jaxols._inference.directions import is_nearly_square
from jaxols._inference.pairs import Square, sum_over_pairs
from jaxols._jax.arithmetic import cross, dot, nonzero
from jaxols._linalg.whitener import whitener

T = TypeVar("T")


def _satterthwaite(overlap: Array) -> Array:
    """From tr(S²), for a variance yᵀSy whose mean is one or zero."""
    return jnp.where(overlap <= 0, jnp.inf, jnp.maximum(1 / nonzero(overlap), 1))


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
    """p_g·p_h = left_g·right_h. Where h is g, that counts only if `kept`, and `own` adds to it."""

    def __init__(self, scores: ClusterScores) -> None:
        self.u, self.v, self.F, self.Z, lengths, refitted = scores.vectors()
        self.total, self.nearly_square = scores.groups.total, is_nearly_square(scores.ops)
        u = jnp.zeros_like(self.u) if self.nearly_square else self.u
        self.own = jnp.where(refitted, self.v, u), jnp.where(refitted, lengths, u)
        self.kept = (~scores.groups.any(refitted)).astype(u.dtype)

    def sides(self, u: Array, v: Array) -> tuple[Array, Array]:
        f, z = u[:, None] * self.F, v[:, None] * self.Z
        if self.nearly_square:
            return (p := self.total(f + z)), p
        f, z = self.total(f), self.total(z)
        return jnp.hstack([f, z]), jnp.hstack([-f, z])

    def products(self, left: Array, right: Array, own: Array) -> Square:
        return Square(left, right, self.total(own) + jnp.sum(self.kept * left * right, axis=1))


def _overlap(K: Square) -> Array:
    return sum_over_pairs(K, jnp.ones_like(K.diagonal)[:, None])[0]


def from_products(K: Square) -> Array:
    """For one contrast, from the products of its vectors p_g."""
    shares = jnp.full_like(K.diagonal, 1 / nonzero(K.diagonal.sum()))[:, None]
    return _satterthwaite(sum_over_pairs(K, shares))[0]


def _each_contrast(f: Callable[[Square], T], scores: ClusterScores) -> T:
    clusters = _Clusters(scores)

    def one(u: Array, v: Array, own: Array) -> T:
        return f(clusters.products(*clusters.sides(u, v), own))

    own = jnp.multiply(*clusters.own)
    return lax.map(lambda each: one(*each), (clusters.u.T, clusters.v.T, own.T))


def each_by_cluster(scores: ClusterScores) -> Array:
    return _each_contrast(from_products, scores)


def products_by_cluster(scores: ClusterScores) -> Square:
    """With a first axis of contrasts."""
    return _each_contrast(lambda K: K, scores)


def joint_by_cluster(scores: ClusterScores, rank: Array) -> Array:
    """The total variance is Σ tr(B B) + tr(B)² over the pairs of clusters, for B = P_gᵀP_h."""
    clusters = _Clusters(scores)
    left, right = lax.map(lambda each: clusters.sides(*each), (clusters.u.T, clusters.v.T))
    q, count, _ = left.shape
    kept = (clusters.kept[None] * left).reshape(q, -1)
    mix = _standardizer(cross(*clusters.own) + dot(kept, right.reshape(q, -1).T))
    left, right = (cross(mix, a.reshape(q, -1)).reshape(q, count, -1) for a in (left, right))
    a, b = (dot(own, mix) for own in clusters.own)

    def entry(s: Array, t: Array) -> Array:
        overlap = _overlap(clusters.products(left[s], right[t], a[:, s] * b[:, t]))
        return jnp.where(s == t, overlap, 2 * overlap)

    entries = lax.map(lambda pair: entry(*pair), np.triu_indices(q)).sum()
    left, right = (side.swapaxes(0, 1).reshape(count, -1) for side in (left, right))
    traces = _overlap(clusters.products(left, right, jnp.sum(a * b, axis=1)))
    return rank * (rank + 1) / nonzero(entries + traces)
