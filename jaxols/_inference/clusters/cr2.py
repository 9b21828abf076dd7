"""Clustered "cr2". The variance of aᵀy is Σ_g (a_gᵀ Γ r_g)², with Γ = ((R²)_gg)^(-1/2).

Here r = R y holds the residuals, and Γ whitens a cluster's own as if the noise had equal variances.
As R = N + ridge G and N G = 0, (R²)_gg is N_gg + ridge² (G²)_gg. A cluster's score a_gᵀ Γ r_g is
then u·(N y)_g + v·(G y)_g, for u = Γ a_g and v = ridge Γ a_g. `_from_blocks` finds u and v, and
`scores.py` takes those products. Where they would magnify rounding, `_from_refit` serves instead.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxols._fit.operators import Operators
from jaxols._inference.clusters.blocks import NullBlock, Rows, noise_floor, ridge_term, within_span
from jaxols._inference.clusters.refits import Without
from jaxols._inference.clusters.scores import Rule
from jaxols._jax.arithmetic import cross, dot, epsilon, nonzero, norms
from jaxols._leave_out.column_algebra import unreached
from jaxols._linalg.decompositions import over, pivoted_qr, polar
from jaxols._linalg.roots import inverse_root


def _from_blocks(ops: Operators, rows: Rows, N: NullBlock) -> tuple[Array, Array]:
    """u and v for one cluster."""
    # With more rows than columns this is Bell and McCaffrey's, which omits N_gg's null space.
    idle = jnp.where(ops.overdetermined(), N.null, within_span(ops, rows.span))
    ridge = ridge_term(ops, rows.Z, N.null, idle)
    roots = jnp.vstack([N.root, ridge.scale * ridge.root])
    adjusted = dot(inverse_root(N.rest + idle, noise_floor(ops), roots).root, rows.a)
    return adjusted - dot(N.null, adjusted), ridge.scale * dot(ridge.acts, adjusted)


def _from_refit(without: Without) -> Array:
    """The P for which the score is a_gᵀ Pᵀ y, from the fit without the cluster.

    Let M map y to that fit's errors at the cluster's rows, and let D hold the part of those rows of
    X that the others do not reach. Then R[g] = Σ⁻¹ M, with Σ = M Mᵀ + DᵀD / ridge. So for
    Mᵀ = U T, the score is a_gᵀ polar(Σ T⁻¹) Uᵀ y.
    """
    ops, rest, E = without.ops, without.rest, without.E
    idle = jnp.eye(E.shape[1], dtype=E.dtype) - cross(E, E)
    U, T, order = pivoted_qr(jnp.vstack([without.errors_map(), idle]))
    V, Y = _scaled_inverse(ops, rest, without.x, T, order)
    # V's first columns span what the other rows lose, which Bell and McCaffrey leave out.
    lost = lax.iota(jnp.int32, len(V)) < ops.inverse.rank - rest.inverse.rank
    V = jnp.where(lost[None] & ops.overdetermined(), 0, V)
    return dot(U[: ops.n], dot(V, polar(Y)).T)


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


RULE = Rule(_from_blocks, _from_refit)
