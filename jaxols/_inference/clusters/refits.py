"""One cluster's p_g from the fit without it, where the steps of `clusters.py` are in doubt.

Let M map y to that fit's errors at the cluster's rows. The jackknife's score is a_gᵀ M y. For CR2,
let D hold the part of those rows of X that the others do not reach. Then R[g] = Σ⁻¹ M with
Σ = M Mᵀ + DᵀD / ridge, and for Mᵀ = U T the score is a_gᵀ polar(Σ T⁻¹) Uᵀ y.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxols._fit.operators import Operators
from jaxols._fit.refits import factored, problem_without
from jaxols._inference.clusters.blocks import range_basis, within_span
from jaxols._inference.directions import frame
from jaxols._inputs.labels import Groups
from jaxols._jax.arithmetic import cross, dot, epsilon, nonzero, norms
from jaxols._leave_out.column_algebra import unreached
from jaxols._linalg.decompositions import over, pivoted_qr, polar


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


class Without:
    """The fit without one cluster. With P by either method, p_g = P Eᵀa + `outside`."""

    def __init__(self, ops: Operators, groups: Groups, group: Array, a: Array) -> None:
        used = groups.holds(group)
        size = max(table.shape[1] for table in groups.tables) if groups.tables else ops.n
        self.ops, self.rest = ops, factored(problem_without(ops, used))
        E = _basis(ops, used & ops.live, size)
        self.outside = jnp.where(used[:, None], a, 0) - dot(E, cross(E, a))
        self.E = E - dot(E, within_span(ops, cross(E, ops.span.basis)))
        self.x = cross(ops.weigh(ops.X), self.E)

    def jackknife(self) -> Array:
        return self.E - self.rest.solve_transposed(self.x)

    def cr2(self) -> Array:
        ops, rest, E = self.ops, self.rest, self.E
        idle = jnp.eye(E.shape[1], dtype=E.dtype) - cross(E, E)
        U, T, order = pivoted_qr(jnp.vstack([self.jackknife(), idle]))
        V, Y = _scaled_inverse(ops, rest, self.x, T, order)
        # V's first columns span what the other rows lose, which Bell and McCaffrey leave out.
        lost = lax.iota(jnp.int32, len(V)) < ops.inverse.rank - rest.inverse.rank
        V = jnp.where(lost[None] & ops.overdetermined(), 0, V)
        return dot(U[: ops.n], dot(V, polar(Y)).T)
