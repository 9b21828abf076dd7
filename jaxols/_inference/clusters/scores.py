"""The clusters' scores p_gᵀy, and the vectors p_g, with refits where in doubt."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxols._fit.error_bounds import inverse_gram_noise, mean_size, too_large
from jaxols._fit.operators import Operators
from jaxols._fit.refits import ranked, refit_each
from jaxols._inference.clusters import blocks
from jaxols._inference.clusters.blocks import Directions, Quick
from jaxols._inference.clusters.refits import Without
from jaxols._inference.directions import frame, is_nearly_square, whole
from jaxols._inputs.labels import Groups
from jaxols._jax.arithmetic import cross, dot, epsilon, nonzero, norms
from jaxols._leave_out.rank_loss import mixtures


class Rule(NamedTuple):
    """A method's Γ, from a cluster's block of R and from the fit without the cluster."""

    quick: blocks.Adjustment
    refit: Callable[[Without], Array]


class Vectors(NamedTuple):
    """p_g = N u_g + F Zᵀv_g, for the frame F.

    If X `is_nearly_square`, p_g = F u_g + Zᵀv_g, and F is N.
    """

    u: Array
    v: Array
    F: Array
    Z: Array
    lengths: Array  # at a refitted cluster's rows, |p_g|² = v_g·lengths_g, free of cancellation
    refitted: Array  # by row, as a column


def _refitted_score(
    rule: Rule, ops: Operators, group: Array, groups: Groups, a: Array, y: Array
) -> Array:
    rest = Without(ops, groups, group, a)
    inside = dot(cross(a, rest.E), cross(rule.refit(rest), ops.factors.off_span(y)))
    return inside + cross(rest.outside, ops.residuals(y))


def _refitted_vectors(
    rule: Rule, ops: Operators, group: Array, groups: Groups, a: Array, F: Array
) -> Vectors:
    rest = Without(ops, groups, group, a)
    E, P, outside, yes = rest.E, rule.refit(rest), rest.outside, jnp.ones((ops.n, 1), bool)
    if is_nearly_square(ops):
        return Vectors(outside, a, F[:, :0], dot(E, P.T), jnp.zeros_like(a), ~yes)
    p, (W, Q) = dot(P, cross(E, a)), blocks.null_columns(ops, E)[1].plain
    u, lengths = dot(E, dot(W, cross(Q[: ops.n], ops.null(p)))), dot(E, cross(P, p))
    return Vectors(u + outside, a, F[:, :0], dot(E, cross(P, F)), lengths + outside, yes)


class ClusterScores:
    """The clusters' scores for the columns of a, and the `quick` directions behind them."""

    def __init__(self, ops: Operators, groups: Groups, a: Array, rule: Rule) -> None:
        self.ops, self.groups, self.a, self.rule = (ops := ranked(ops)), groups, a, rule
        # A few generic contrasts show how far a cluster magnifies rounding. A single one could miss
        # it.
        generic = jnp.where(ops.live[:, None], 2 * mixtures(jnp.arange(ops.n), a.dtype) - 3, 0)
        both, q = jnp.hstack([a, generic]), a.shape[1]
        found, doubtful = blocks.quick_directions(ops, groups, both, rule.quick)
        self.quick = Quick(Directions(*(each[:, :q] for each in found)), doubtful)
        probes = generic, *(each[:, q:] for each in found)
        self.generic, self.u, self.v, alone = (jnp.abs(b).mean(1, keepdims=True) for b in probes)
        self.alone = groups.any(alone[:, 0] > 0)

    def _directions(self) -> Directions:
        if self.ops.dual:  # a Gram matrix has no refit
            return blocks.with_care(self.ops, self.groups, self.a, self.rule.quick, self.quick)
        return self.quick.directions

    def _doubtful(self, noise: Array, typical: Array | float) -> Array:
        total, gain = self.groups.total, self.ops.gain()
        # Where N_gg is singular, a small ridge is either neglected or lost in N_gg's rounding.
        ridge_error = jnp.minimum(gain, epsilon(gain.dtype) / nonzero(gain)) * total(
            self.u * typical
        )
        noise = total(noise) + jnp.where(self.alone[:, None], ridge_error, 0)
        sizes = total(self.generic * typical)
        return self.quick.doubtful | too_large(noise, sizes / 4).any(1)

    def of(self, y: Array) -> Array:
        """The scores, by cluster, by column of a and by response."""
        ops, groups, a = self.ops, self.groups, self.a
        Ny, Gy, (u, v, _) = ops.null(y), ops.inverse_gram(y), self._directions()
        scores = groups.total(u[:, :, None] * Ny[:, None] + v[:, :, None] * Gy[:, None])

        product, entries = inverse_gram_noise(ops, y)
        typical = ops.root[:, None] * mean_size(ops, ops.factors.off_span(y))[None]
        noise = self.v * (product + entries[:, None] * typical)
        noise += self.u * epsilon(a.dtype) * norms(Ny, 0)[None] / ops.n**0.5

        refit = functools.partial(_refitted_score, self.rule)
        return refit_each(ops, self._doubtful(noise, typical), scores, refit, groups, a, y)

    def vectors(self) -> Vectors:
        """The vectors p_g, for degrees of freedom. Differentiation treats them as constants."""
        design, a, (u, v, _) = lax.stop_gradient((self.ops.design, self.a, self._directions()))
        ops, groups = Operators(design), self.groups
        F, Z = whole(ops) if is_nearly_square(ops) else frame(ops)
        quick = Vectors(u, v, F[:, :0], Z, jnp.zeros_like(a), jnp.zeros_like(a[:, :1], bool))
        doubtful = self._doubtful(self._block_noise(), 1)
        refit = functools.partial(_refitted_vectors, self.rule)
        found = refit_each(ops, doubtful, quick, refit, groups, a, F, owners=groups.of_row)
        return found._replace(F=F)  # which no refit changes

    def _block_noise(self) -> Array:
        """A cluster's block is decomposed whole, so its largest rounding reaches every row."""
        ops, eps, gain = self.ops, epsilon(self.a.dtype), self.ops.gain()
        entries = jnp.where(ops.live, inverse_gram_noise(ops, self.generic).entries, 0)
        of_N = jnp.where((gain**2 >= eps) & ~ops.factors.null_is_zero(), eps / nonzero(gain), 0)
        return eps * self.u + self.v * (self.groups.largest(entries)[:, None] + of_N)
