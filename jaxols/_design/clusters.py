"""For each cluster g and contrast a, the vector p_g = R[:, g] Γ a_g as N u_g + G v_g.

Γ is (R²)_gg to the power -1/2 for CR2, and R_gg to the power -1 for the jackknife. On the null
space of N_gg the ridge cancels, as for a row of leverage one, and within T's span p_g is zero.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._design.directions import frame
from jaxols._design.operators import Operators
from jaxols._design.rank_loss import can_lose_part, mixtures
from jaxols._factor.leverage import cancellation_floor
from jaxols._factor.roots import inverse_root
from jaxols._factor.stable import noisy_pseudoinverse
from jaxols._inputs.labels import Groups
from jaxols._runtime.arithmetic import cross, dot, epsilon, nonzero, norms, set_rows
from jaxols._runtime.batch import varying
from jaxols._runtime.rescue import for_each

T = TypeVar("T")


class Directions(NamedTuple):
    """Shaped like `a`: each cluster's part stands at its own rows."""

    u: Array
    v: Array


class _Found(NamedTuple):
    """By row."""

    u: Array
    v: Array
    probe: Array  # a generic vector in the null space of the cluster's block of N
    doubtful: Array


class _Block(NamedTuple):
    """A cluster's block of N, as K + rootᵀroot, and the projector on its null space."""

    K: Array
    root: Array
    null: Array


def _floor(ops: Operators) -> Array:
    return 4 * lax.stop_gradient(ops.inverse.error + ops.factors.cutoff())


def within_span(ops: Operators, basis: Array) -> Array:
    """From a cluster's rows of T's basis: the projector on its vectors that lie in T's span."""
    eye = jnp.eye(len(basis), dtype=basis.dtype)
    return (
        inverse_root(eye - dot(basis, basis.T), _floor(ops)).null if can_lose_part(ops) else 0 * eye
    )


def _inside(
    ops: Operators, core: Array, jackknife: bool, N: _Block, F: Array, basis: Array, a: Array
) -> Directions:
    """From the cluster's rows of the frame, of T's basis and of a. G is F core Fᵀ."""
    eye, (K, root, P), floor = jnp.eye(len(F), dtype=F.dtype), N, _floor(ops)
    L = within_span(ops, basis)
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


def _by_subtraction(ops: Operators, F: Array, U: Array) -> tuple[_Block, Array]:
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


def range_basis(ops: Operators, F: Array) -> Array:
    """Orthonormal columns or zeros that span a cluster's rows of the frame."""
    return dot(F, inverse_root(cross(F, F), _floor(ops)).root)


def _one_cluster(
    ops: Operators,
    core: Array,
    jackknife: bool,
    block: Callable[[Operators, Array, Array], tuple[_Block, Array]],
    used: Array,
    *by_row: Array,
) -> _Found:
    """From the rows of the frame, of T's basis and of a, among which the cluster's are `used`."""
    generic = mixtures(jnp.arange(len(used)), core.dtype)[:, :1]
    F, basis, a, generic = (jnp.where(used[:, None], each, 0) for each in (*by_row, generic))
    if len(F) <= F.shape[1]:
        N, doubtful = block(ops, F, jnp.diag(used.astype(F.dtype)))
        (u, v), probe = _inside(ops, core, jackknife, N, F, basis, a), dot(N.null, generic)
    else:  # off the range of these rows, R is the identity
        U = range_basis(ops, F)
        F, basis, within, generic = (cross(U, each) for each in (F, basis, a, generic))
        N, doubtful = block(ops, F, U)
        u, v = _inside(ops, core, jackknife, N, F, basis, within)
        u, v, probe = a + dot(U, u - within), dot(U, v), dot(U, N.null, generic)
    u, v, probe = (jnp.where(used[:, None], each, 0) for each in (u, v, probe))
    return _Found(u, v, probe, doubtful & used[:, None])


def in_any_row(groups: Groups, flags: Array) -> Array:
    return jax.ops.segment_sum(flags.astype(jnp.int32), groups.of_row, groups.size) > 0


def _by_loop(groups: Groups, chosen: Array, most: int, one: Callable[[Array], T], found: T) -> T:
    """`found`, with `one(a cluster's mask)` at the rows of each chosen cluster."""

    def put(old: T, group: Array, new: T) -> T:
        used = groups.holds(group)
        return jax.tree.map(lambda a, b: jnp.where(used[:, None], b, a), old, new)

    return for_each(chosen, most, lambda group: one(groups.holds(group)), put, found)


def quick_directions(
    ops: Operators, groups: Groups, a: Array, *, jackknife: bool
) -> tuple[Directions, Array]:
    """From the frame alone, and the clusters at which that has cancelled."""
    F, Z = frame(ops)
    one = functools.partial(_one_cluster, ops, cross(F, Z), jackknife, _by_subtraction)
    by_row, zeros = (F, ops.span.basis, a), jnp.zeros_like(a)
    found = varying(_Found(zeros, zeros, zeros[:, :1], zeros[:, :1] > 0), by_row, groups.of_row)
    if groups.tables is None:
        present = in_any_row(groups, jnp.ones(ops.n, bool))
        found = _by_loop(groups, present, groups.size, lambda used: one(used, *by_row), found)
    for table in groups.tables or ():
        parts = jax.vmap(one)(table >= 0, *(each[table] for each in by_row))
        rows = jnp.where(table >= 0, table, ops.n)
        found = jax.tree.map(lambda old, new, rows=rows: set_rows(old, rows, new), found, parts)

    # An eigenvalue that was taken for zero may only be small. One product checks them all.
    leaks = ~(norms(ops.null(found.probe), 0) <= _floor(ops) * norms(found.probe, 0))
    doubtful = found.doubtful | ((found.probe != 0) & leaks[None])
    return Directions(found.u, found.v), in_any_row(groups, doubtful[:, 0]) & ops.design.ok


def cluster_directions(ops: Operators, groups: Groups, a: Array, *, jackknife: bool) -> Directions:
    (F, Z), (found, doubtful) = frame(ops), quick_directions(ops, groups, a, jackknife=jackknife)

    def careful(used: Array) -> Directions:
        by_row = F, ops.span.basis, a
        u, v, *_ = _one_cluster(ops, cross(F, Z), jackknife, _from_columns, used, *by_row)
        return Directions(u, v)

    most = min(groups.size, 2 * ops.p)  # their leverages add up to at most p
    return _by_loop(groups, doubtful, most, careful, found)
