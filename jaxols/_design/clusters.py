"""For each cluster g and contrast a, the vector p_g = R[:, g] Γ a_g as N u_g + G v_g.

Γ is (R²)_gg to the power -1/2 for CR2, and R_gg to the power -1 for the jackknife. On the null
space of N_gg the ridge cancels, as for a row of leverage one, and within T's span p_g is zero.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._design.directions import frame
from jaxols._design.doubts import inverse_gram_noise, mean_size, too_large
from jaxols._design.operators import Operators
from jaxols._design.rank_loss import can_lose_part, mixtures
from jaxols._factor.leverage import cancellation_floor
from jaxols._factor.roots import inverse_root
from jaxols._factor.stable import noisy_pseudoinverse
from jaxols._inputs.labels import Groups
from jaxols._runtime.arithmetic import cross, dot, epsilon, nonzero, norms, set_rows, squares
from jaxols._runtime.batch import varying
from jaxols._runtime.rescue import for_each


class Directions(NamedTuple):
    """Shaped like `a`: each cluster's part stands at its own rows."""

    u: Array
    v: Array


class _Block(NamedTuple):
    """A cluster's block of N, as K + rootᵀroot, and the projector on its null space."""

    K: Array
    root: Array
    null: Array


def _floor(ops: Operators) -> Array:
    return 4 * lax.stop_gradient(ops.inverse.error + ops.factors.cutoff())


def _inside(
    ops: Operators, core: Array, jackknife: bool, N: _Block, F: Array, T: Array, a: Array
) -> Directions:
    """From the cluster's rows of the frame, of T's basis and of a. G is F core Fᵀ."""
    eye, (K, root, P), floor = jnp.eye(len(F), dtype=F.dtype), N, _floor(ops)
    L = inverse_root(eye - dot(T, T.T), floor).null if can_lose_part(ops) else 0 * eye
    limit = (ops.gain() < epsilon(F.dtype) ** 0.5) & (jnp.trace(P - L) > 0.5)
    S = jnp.where(limit, P, eye) - L
    B = dot(core, F.T, S)
    scale = jnp.where(limit, 1 / nonzero(lax.stop_gradient(jnp.abs(B).max())), ops.gain())
    if not jackknife:
        e = dot(inverse_root(K + L, floor, jnp.vstack([root, scale * B])).root, a)
        return Directions(e - dot(P, e), scale * dot(S, e))
    K += cross(root, root)
    Y = inverse_root(dot(eye - P, K, eye - P) + L + scale * dot(S, F, B), 0 * floor).root
    v = scale * dot(S, Y, Y, a)
    return Directions(dot(eye - P, Y, Y, a - jnp.where(limit, dot(F, core, F.T, v), 0)), v)


def _by_subtraction(ops: Operators, F: Array, U: Array | None) -> tuple[_Block, Array]:
    """N's block as I - F Fᵀ, and whether an eigenvalue has cancelled, though not to zero."""
    K = jnp.eye(len(F), dtype=F.dtype) - dot(F, F.T)
    found = inverse_root(K, _floor(ops))
    doubtful = jnp.max(found.values) ** -2 < cancellation_floor(ops.factors) / 8
    return _Block(K, F.T[:0], found.null), doubtful


def _from_columns(ops: Operators, F: Array, U: Array) -> tuple[_Block, Array]:
    """N's block from its whole columns N U, which are free of cancellation."""
    root, idle = ops.null(U), jnp.eye(len(F), dtype=F.dtype) - cross(U, U)
    sensitivity = jnp.max(
        jnp.where(jnp.any(U != 0, axis=1), ops.factors.null_sensitivity(jnp.arange(ops.n)), 1)
    )
    sizes = jnp.full(len(F), sensitivity)
    P = noisy_pseudoinverse(jnp.vstack([root, idle]), sizes, ops.factors.cutoff()).null
    return _Block(idle, root - dot(root, P), P), jnp.bool_(False)


def _one_cluster(
    inside: Callable[..., Directions],
    block: Callable[..., tuple[_Block, Array]],
    floor: Array,
    used: Array,
    F: Array,
    T: Array,
    a: Array,
) -> tuple[Directions, Array, Array]:
    """Also a generic vector of the block's null space, and whether the block is in doubt."""
    F, T, a = (jnp.where(used[:, None], each, 0) for each in (F, T, a))
    mix = jnp.where(used[:, None], mixtures(jnp.arange(len(F)), F.dtype)[:, :1], 0)
    if len(F) <= F.shape[1]:
        N, doubtful = block(F, jnp.diag(used.astype(F.dtype)))
        (u, v), probe = inside(N, F, T, a), dot(N.null, mix)
    else:  # off the range of these rows, R is the identity
        U = dot(F, inverse_root(cross(F, F), floor).root)
        F, T, within = (cross(U, each) for each in (F, T, a))
        N, doubtful = block(F, U)
        u, v = inside(N, F, T, within)
        u, v, probe = a + dot(U, u - within), dot(U, v), dot(U, N.null, cross(U, mix))
    u, v, probe = (jnp.where(used[:, None], each, 0) for each in (u, v, probe))
    return Directions(u, v), probe, doubtful


def cluster_directions(ops: Operators, groups: Groups, a: Array, *, jackknife: bool) -> Directions:
    F, Z = frame(ops)
    inside = functools.partial(_inside, ops, cross(F, Z), jackknife)
    by_row, zeros = (F, ops.span.basis, a), jnp.zeros_like(a)

    def one(block: Callable[..., Any], used: Array, arrays: Any) -> tuple[Directions, Array, Array]:
        found, probe, doubtful = _one_cluster(
            inside, functools.partial(block, ops), _floor(ops), used, *arrays
        )
        return found, probe[:, 0], doubtful & used

    def put(old: Any, group: Array, new: Any) -> Any:
        used = groups.of_row == group
        return jax.tree.map(
            lambda a, b: jnp.where(used.reshape(-1, *[1] * (a.ndim - 1)), b, a), old, new
        )

    def whole(block: Callable[..., Any]) -> Callable[[Array], Any]:
        return lambda group: one(block, groups.of_row == group, by_row)

    def any_in_group(flags: Array) -> Array:
        return jax.ops.segment_sum(flags.astype(jnp.int32), groups.of_row, groups.size) > 0

    found = varying(
        (Directions(zeros, zeros), zeros[:, 0], jnp.zeros(ops.n, bool)), by_row, groups.of_row
    )
    if groups.tables is None:
        present = any_in_group(jnp.ones(ops.n, bool))
        found = for_each(present, groups.size, whole(_by_subtraction), put, found)
    for table in groups.tables or ():
        parts = jax.vmap(functools.partial(one, _by_subtraction))(
            table >= 0, [a[table] for a in by_row]
        )
        rows = jnp.where(table >= 0, table, ops.n)
        found = jax.tree.map(lambda a, new, rows=rows: set_rows(a, rows, new), found, parts)

    # An eigenvalue that was taken for zero may only be small. One product checks them all.
    _, probe, doubtful = found
    leak = norms(ops.null(probe[:, None]), 0)[0]
    doubtful |= (probe != 0) & ~(leak <= _floor(ops) * norms(probe, 0))
    most = min(groups.size, 2 * ops.p)  # their leverages add up to at most p
    return for_each(any_in_group(doubtful) & ops.design.ok, most, whole(_from_columns), put, found)[
        0
    ]


def cr2_pulls(ops: Operators, groups: Groups, a: Array, y: Array) -> tuple[Array, Array]:
    """p_gᵀy by cluster, contrast and response, and the contrasts at which that is accurate.

    No refit gives it, so there is nothing to turn to at the others.
    """

    def by_cluster(terms: Array) -> Array:
        return jax.ops.segment_sum(terms, groups.of_row, groups.size)

    # One more contrast, a generic one, shows how far each cluster magnifies the noise in N and G.
    generic = 2 * mixtures(jnp.arange(ops.n), a.dtype)[:, :1] - 3
    u, v = cluster_directions(ops, groups, jnp.hstack([a, generic]), jackknife=False)
    Ny, Gy = ops.null(y), ops.inverse_gram(y)
    pulls = by_cluster(u[:, :-1, None] * Ny[:, None] + v[:, :-1, None] * Gy[:, None])

    product, entries = inverse_gram_noise(ops, y)
    typical = ops.root[:, None] * mean_size(ops, ops.factors.off_span(y))[None]
    blur = by_cluster((v[:, -1:] * entries[:, None] * typical) ** 2)[groups.of_row]
    in_null = (4 * epsilon(a.dtype)) ** 2 * jnp.mean(Ny**2, axis=0)
    variance = cross(a**2, blur) + cross(v[:, :-1] ** 2, product**2)
    variance += squares(u[:, :-1], 0)[:, None] * in_null[None]
    return pulls, ~too_large(jnp.sqrt(variance) / 2, norms(pulls, 0)).any(1)
