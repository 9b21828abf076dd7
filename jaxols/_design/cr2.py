"""Each cluster's pull p_gᵀy on the CR2 variance, where p_g = polar(R[:, g]) a_g.

The fit without the cluster gives it too. Let M map y to that fit's errors at the cluster's rows,
and D hold the part of those rows of X that the others do not reach. Then R[g] = Σ⁻¹ M with
Σ = M Mᵀ + DᵀD / ridge, and for Mᵀ = U T the pull is a_gᵀ polar(Σ T⁻¹) Uᵀ y.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxols._design.clusters import (
    Directions,
    Quick,
    cluster_directions,
    cr2,
    quick_directions,
    range_basis,
    within_span,
)
from jaxols._design.directions import frame
from jaxols._design.doubts import inverse_gram_noise, mean_size, too_large
from jaxols._design.leave_column import unreached
from jaxols._design.operators import Operators
from jaxols._design.rank_loss import mixtures
from jaxols._design.refits import factored, redo_each, without_rows
from jaxols._factor.decompositions import over, pivoted_qr, polar
from jaxols._factor.problem import Problem
from jaxols._inputs.labels import Groups
from jaxols._runtime.arithmetic import cross, dot, epsilon, nonzero, norms


def _basis(ops: Operators, used: Array, size: int) -> Array:
    """Orthonormal columns or zeros within a cluster of at most `size` rows. Off them R is I."""
    if size <= min(ops.n, ops.p):
        places = jnp.where(used, jnp.cumsum(used, dtype=jnp.int32), 0)
        return (places[:, None] == 1 + lax.iota(jnp.int32, size)[None]).astype(ops.X.dtype)
    return range_basis(ops, jnp.where(used[:, None], frame(ops).F, 0))


def _scaled_inverse(
    ops: Operators, rest: Operators, x: Array, T: Array, order: Array
) -> tuple[Array, Array]:
    """A rotation V, and Vᵀ Σ T⁻¹, whose rows each keep their digits however small the ridge."""
    k, eps = len(T), epsilon(T.dtype)
    shrunk = rest.solve(dot(rest.columns(plain=True).T, x))[ops.penalized]
    regular = T.T + over(ops.ridge * cross(shrunk, shrunk)[:, order], T[:, order])

    lost = ops.inverse.rank - rest.inverse.rank
    D = jnp.pad(unreached(rest, rest.reduce(x)), ((0, k), (0, 0)))
    D = jnp.where(lax.iota(jnp.int32, k)[:, None] < lost, pivoted_qr(D).R, 0)
    scale = nonzero(norms(norms(D, 0), 0))
    V, R, _ = pivoted_qr(D.T / scale, in_order=True)
    steep = dot(R, over(D[:, order] / scale, T[:, order]))
    # A ridge of zero is stood in for by one that puts those rows far above the others.
    lengths = norms(steep, 1)
    enough = norms(regular, 1).max() / eps / jnp.min(jnp.where(lengths > 0, lengths, jnp.inf))
    finite = (ops.ridge / scale / scale) * enough > 1
    factor = jnp.where(finite, scale * scale / jnp.where(finite, ops.ridge, 1), enough)
    return V, cross(V, regular) + factor * steep


def _by_refit(
    ops: Operators, problem: Problem, used: Array, size: int, a: Array, y: Array
) -> Array:
    rest, E = factored(without_rows(problem, used)), _basis(ops, used & ops.live, size)
    outside = jnp.where(used[:, None], a, 0) - dot(E, cross(E, a))
    E -= dot(E, within_span(ops, cross(E, ops.span.basis)))
    x, idle = cross(ops.weigh(problem.X), E), jnp.eye(E.shape[1], dtype=E.dtype) - cross(E, E)
    U, T, order = pivoted_qr(jnp.vstack([E - rest.solve_transposed(x), idle]))
    V, Y = _scaled_inverse(ops, rest, x, T, order)
    # V's first columns span what the other rows lose, which Bell and McCaffrey leave out.
    lost = lax.iota(jnp.int32, len(V)) < ops.inverse.rank - rest.inverse.rank
    V = jnp.where(lost[None] & ops.overdetermined(), 0, V)
    inside = dot(cross(a, E), V, polar(Y), cross(U[: ops.n], ops.factors.off_span(y)))
    return inside + cross(outside, ops.residuals(y))


class Pulls:
    """The clusters' pulls on the columns of a, and the `quick` directions that they start from."""

    def __init__(self, ops: Operators, groups: Groups, a: Array) -> None:
        self.ops, self.groups, self.a = ops, groups, a
        # One more column, a generic one, shows how far a cluster magnifies the noise in N and G.
        generic = 2 * mixtures(jnp.arange(ops.n), a.dtype)[:, :1] - 3
        self.generic = jnp.where(ops.live[:, None], generic, 0)
        found, doubtful = quick_directions(ops, groups, jnp.hstack([a, self.generic]), cr2)
        self.quick = Quick(Directions(*(each[:, :-1] for each in found)), doubtful)
        self.u, self.v = jnp.abs(found.u[:, -1:]), jnp.abs(found.v[:, -1:])

    def directions(self) -> Directions:
        return cluster_directions(self.ops, self.groups, self.a, cr2, self.quick)

    def of(self, y: Array) -> Array:
        """By cluster, by column of a and by response."""
        ops, groups, a = self.ops, self.groups, self.a
        Ny, Gy = ops.null(y), ops.inverse_gram(y)
        u, v, _ = self.directions() if ops.dual else self.quick.directions  # a Gram has no refit
        pulls = groups.total(u[:, :, None] * Ny[:, None] + v[:, :, None] * Gy[:, None])

        product, entries = inverse_gram_noise(ops, y)
        typical = ops.root[:, None] * mean_size(ops, ops.factors.off_span(y))[None]
        noise = self.v * (product + entries[:, None] * typical)
        noise += self.u * epsilon(a.dtype) * norms(Ny, 0)[None] / ops.n**0.5
        spoiled = too_large(groups.total(noise), groups.total(jnp.abs(self.generic) * typical) / 4)
        size = max(table.shape[1] for table in groups.tables) if groups.tables else ops.n

        def refit(problem: Problem, group: Array) -> Array:
            return _by_refit(ops, problem, groups.holds(group), size, a, y)

        doubtful = self.quick.doubtful | spoiled.any(1)
        return redo_each(ops, doubtful, min(groups.size, 2 * ops.p), pulls, refit)
