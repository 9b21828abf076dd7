"""For each cluster g and contrast a, the vector p_g = R[:, g] Γ a_g as N u_g + G v_g.

Γ is (R²)_gg to the power -1/2 for CR2, and R_gg to the power -1 for the jackknife. On the null
space of N_gg the ridge cancels, as for a row of leverage one, and within T's span p_g is zero.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._design.directions import Frame
from jaxols._design.operators import Operators
from jaxols._design.rank_loss import can_lose_part
from jaxols._factor.roots import inverse_root
from jaxols._inputs.labels import Groups
from jaxols._runtime.arithmetic import cross, dot, epsilon, nonzero
from jaxols._runtime.batch import anywhere, varying


def _one_cluster(
    ops: Operators, core: Array, jackknife: bool, F: Array, T: Array, a: Array
) -> tuple[Array, Array]:
    """From the cluster's rows of the frame, of T's basis and of a. G is F core Fᵀ."""
    floor = 4 * lax.stop_gradient(ops.inverse.error + ops.factors.cutoff())
    if len(F) > F.shape[1]:  # off the range of these rows, R is the identity
        U = dot(F, inverse_root(cross(F, F), floor).root)
        inside = cross(U, a)
        u, v = _one_cluster(ops, core, jackknife, cross(U, F), cross(U, T), inside)
        return a + dot(U, u - inside), dot(U, v)

    eye = jnp.eye(len(F), dtype=F.dtype)
    K = eye - dot(F, F.T)
    P = inverse_root(K, floor).null
    L = inverse_root(eye - dot(T, T.T), floor).null if can_lose_part(ops) else 0 * eye
    limit = (ops.gain() < epsilon(F.dtype) ** 0.5) & (jnp.trace(P - L) > 0.5)
    S = jnp.where(limit, P, eye) - L
    B = dot(core, F.T, S)
    scale = jnp.where(limit, 1 / nonzero(lax.stop_gradient(jnp.abs(B).max())), ops.gain())
    if not jackknife:
        e = dot(inverse_root(K + L, floor, scale * B).root, a)
        return e - dot(P, e), scale * dot(S, e)
    Y = inverse_root(dot(eye - P, K, eye - P) + L + scale * dot(S, F, B), 0 * floor).root
    v = scale * dot(S, Y, Y, a)
    return dot(eye - P, Y, Y, a - jnp.where(limit, dot(F, core, F.T, v), 0)), v


def cluster_directions(
    ops: Operators, frame: Frame, groups: Groups, a: Array, *, jackknife: bool
) -> tuple[Array, Array]:
    """u and v, shaped like `a`: each cluster's part stands at its own rows."""
    one = functools.partial(_one_cluster, ops, cross(frame.F, frame.Z), jackknife)
    by_row, total = (frame.F, ops.span.basis, a), jnp.zeros((2, *a.shape), a.dtype)

    def masked(used: Array, arrays: tuple[Array, ...]) -> Array:
        found = one(*(jnp.where(used[:, None], each, 0) for each in arrays))
        return jnp.where(used[None, :, None], jnp.stack(found), 0)

    @jax.checkpoint
    def add(total: Array, group: Array) -> tuple[Array, None]:
        used = groups.of_row == group
        more = functools.partial(masked, used, by_row)
        return lax.cond(anywhere(used.any()), lambda: total + more(), lambda: total), None

    if groups.tables is None:
        total = lax.scan(add, varying(total, by_row, groups.of_row), jnp.arange(ops.n))[0]
    for table in groups.tables or ():
        parts = jax.vmap(masked, out_axes=1)(table >= 0, tuple(each[table] for each in by_row))
        total = total.at[:, table].add(parts)
    return total[0], total[1]
