"""Each cluster's block of R, and the vector p_g = R[:, g] Γ a_g that a method makes of it.

That is kept as N u_g + G v_g, so that no n×n array is needed. `cr2.py` and `jackknife.py` say what
Γ is.

A cluster's score is p_gᵀy with p_g = R[:, g] Γ a_g = N u + G v, for u = Γ a_g and v = ridge Γ a_g.
Write N = I - F Fᵀ, where F has min(n, p) columns.

1. Off the range of F_g, R is the identity. So a large cluster is solved in a basis of that range.
2. N_gg = I - F_g F_gᵀ, and P projects on its null space. N annihilates P u, which is dropped. A
   contrast rests on the cluster if P a_g is not zero.
3. Within the unpenalized columns' span both N and G vanish, and so does p. The rest of P's range is
   lifted by the ridge alone. There Γ grows as 1 / ridge, so v has a limit, and any scale can stand
   in for a vanishing ridge.
4. For "cr2", Γ = (N_gg + ridge² (G²)_gg)^(-1/2). Bell and McCaffrey's form sets v to zero.
5. For the jackknife, Γ = (N_gg + ridge G_gg)⁻¹. In the limit v = (P G_gg P)† a_g and
   u = (N_gg)† (a_g - G_gg v), as for a set of rows.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._fit.operators import Operators
from jaxols._inference.directions import frame
from jaxols._inputs.labels import Groups
from jaxols._jax.arithmetic import cross, dot, epsilon, nonzero, norms, set_rows, squares
from jaxols._jax.batch import varying
from jaxols._leave_out.rank_loss import can_lose_part, mixtures
from jaxols._linalg.pseudoinverse import Pseudoinverse
from jaxols._linalg.roots import inverse_root
from jaxols._linalg.stable import noisy_pseudoinverse

T = TypeVar("T")


class Directions(NamedTuple):
    """Shaped like `a`: each cluster's part stands at its own rows."""

    u: Array
    v: Array
    alone: Array  # the part of a_g in the null space of N_gg, which no other cluster can check


class Quick(NamedTuple):
    """Directions from the frame alone, and the clusters at which that has cancelled."""

    directions: Directions
    doubtful: Array


class _Found(NamedTuple):
    """By row."""

    directions: Directions
    probe: Array  # a generic vector in the null space of N_gg
    doubtful: Array


class Rows(NamedTuple):
    """A cluster's rows of the frame, of T's basis and of the contrasts; zeros pad them."""

    F: Array
    Z: Array
    span: Array
    a: Array


class NullBlock(NamedTuple):
    """N_gg, as rest + rootᵀroot."""

    rest: Array
    root: Array
    null: Array  # projects on its null space
    doubtful: Array


class _RidgeTerm(NamedTuple):
    """What a ridge adds to R_gg: `scale` times G_gg, within the projector `acts`."""

    acts: Array
    scale: Array
    root: Array  # of (G²)_gg within `acts`
    vanishing: Array  # whether it only settles the null space of N_gg, so that its size cancels


def noise_floor(ops: Operators) -> Array:
    return 4 * lax.stop_gradient(ops.inverse.error + ops.factors.cutoff())


def identity(like: Array) -> Array:
    return jnp.eye(len(like), dtype=like.dtype)


def within_span(ops: Operators, basis: Array) -> Array:
    """From a cluster's rows of T's basis: the projector on its vectors that lie in T's span."""
    if not can_lose_part(ops):
        return 0 * identity(basis)
    return inverse_root(identity(basis) - dot(basis, basis.T), noise_floor(ops)).null


def range_basis(ops: Operators, F: Array) -> Array:
    """Orthonormal columns or zeros that span a cluster's rows of the frame."""
    return dot(F, inverse_root(cross(F, F), noise_floor(ops)).root)


def _by_subtraction(ops: Operators, F: Array, basis: Array) -> NullBlock:
    """N_gg as I - F Fᵀ. It is in doubt if an eigenvalue has cancelled, though not to zero."""
    block = identity(F) - dot(F, F.T)
    # With little total leverage no eigenvalue is small, so decompose the identity, which is quick.
    found = inverse_root(jnp.where(squares(F) < 0.9, identity(F), block), noise_floor(ops))
    doubtful = jnp.max(found.values) ** -2 < ops.factors.cancellation_floor() / 8
    return NullBlock(block, F.T[:0], found.null, doubtful)


def null_columns(ops: Operators, basis: Array) -> tuple[Array, Pseudoinverse]:
    """N's whole columns along `basis`, over the projector on its padding; and their inverse."""
    stacked = jnp.vstack([ops.null(basis), identity(basis.T) - cross(basis, basis)])
    sensitivity = ops.factors.null_sensitivity(jnp.arange(ops.n))
    size = jnp.max(jnp.where(jnp.any(basis != 0, axis=1), sensitivity, 1))
    return stacked, noisy_pseudoinverse(stacked, jnp.full(len(basis.T), size), ops.factors.cutoff())


def _from_columns(ops: Operators, F: Array, basis: Array) -> NullBlock:
    """N_gg from N's whole columns, which are free of cancellation."""
    stacked, inverse = null_columns(ops, basis)
    columns, padding, null = stacked[: ops.n], stacked[ops.n :], inverse.null
    return NullBlock(padding, columns - dot(columns, null), null, jnp.bool_(False))


def ridge_term(ops: Operators, Z: Array, null: Array, idle: Array) -> _RidgeTerm:
    """Along the projector `idle`, p_g is to be zero."""
    vanishing = (ops.gain() < epsilon(Z.dtype) ** 0.5) & (jnp.trace(null - idle) > 0.5)
    acts = jnp.where(vanishing, null, identity(Z)) - idle
    root = cross(Z, acts)
    any_size = 1 / nonzero(lax.stop_gradient(jnp.abs(root).max()))
    return _RidgeTerm(acts, jnp.where(vanishing, any_size, ops.gain()), root, vanishing)


Adjustment = Callable[[Operators, Rows, NullBlock], tuple[Array, Array]]


def _one_cluster(
    adjust: Adjustment,
    null_block: Callable[[Operators, Array, Array], NullBlock],
    ops: Operators,
    used: Array,
    rows: Rows,
) -> _Found:
    """For the cluster whose rows are `used` among `rows`."""

    def own(tree: T) -> T:
        return jax.tree.map(lambda a: jnp.where(used[:, None], a, jnp.zeros_like(a)), tree)

    def solve(rows: Rows, generic: Array, basis: Array) -> _Found:
        N = null_block(ops, rows.F, basis)
        directions = Directions(*adjust(ops, rows, N), alone=dot(N.null, rows.a))
        return _Found(directions, dot(N.null, generic), N.doubtful)

    rows, generic = own((rows, mixtures(jnp.arange(len(used)), ops.X.dtype)[:, :1]))
    if len(used) <= rows.F.shape[1]:
        return own(solve(rows, generic, jnp.diag(used.astype(ops.X.dtype))))
    # A large cluster is solved within the range of its rows of the frame. Off that, R is I.
    basis = range_basis(ops, rows.F)
    inside, generic = jax.tree.map(lambda a: cross(basis, a), (rows, generic))
    found = solve(inside, generic, basis)
    (u, v, alone), probe = jax.tree.map(lambda a: dot(basis, a), found[:2])
    outside = rows.a - dot(basis, inside.a)
    return own(_Found(Directions(outside + u, v, alone), probe, found.doubtful))


def _by_loop(
    ops: Operators,
    groups: Groups,
    chosen: Array,
    found: T,
    one: Callable[[Operators, Array, Rows], T],
    rows: Rows,
    *,
    rare: bool,
) -> T:
    """`found`, with `one(ops, a cluster's mask, rows)` at the rows of each chosen cluster."""

    def cluster(ops: Operators, group: Array, groups: Groups, rows: Rows) -> T:
        return one(ops, groups.holds(group), rows)

    return ops.repair(chosen, found, cluster, groups, rows, owners=groups.of_row, rare=rare)


def quick_directions(ops: Operators, groups: Groups, a: Array, adjust: Adjustment) -> Quick:
    one = functools.partial(_one_cluster, adjust, _by_subtraction)
    rows, zeros = Rows(*frame(ops), ops.span.basis, a), jnp.zeros_like(a)
    found = _Found(Directions(zeros, zeros, zeros), zeros[:, :1], zeros[:, :1] > 0)
    found = varying(found, rows, groups.of_row)
    if groups.tables is None:
        present = groups.any(jnp.ones(ops.n, bool))
        found = _by_loop(ops, groups, present, found, one, rows, rare=False)
    for table in groups.tables or ():
        parts = jax.vmap(functools.partial(one, ops))(
            table >= 0, Rows(*(each[table] for each in rows))
        )
        places = jnp.where(table >= 0, table, ops.n)
        found = jax.tree.map(lambda old, new, at=places: set_rows(old, at, new), found, parts)

    # An eigenvalue that was taken for zero may only be small. One product checks them all.
    leaks = ~(norms(ops.null(found.probe), 0) <= noise_floor(ops) * norms(found.probe, 0))
    doubtful = found.doubtful | ((found.probe != 0) & leaks[None])
    return Quick(found.directions, groups.any(doubtful[:, 0]) & ops.design.ok)


def with_care(
    ops: Operators, groups: Groups, a: Array, adjust: Adjustment, quick: Quick
) -> Directions:
    rows = Rows(*frame(ops), ops.span.basis, a)

    def careful(ops: Operators, used: Array, rows: Rows) -> Directions:
        return _one_cluster(adjust, _from_columns, ops, used, rows).directions

    return _by_loop(ops, groups, quick.doubtful, quick.directions, careful, rows, rare=True)


def alone(ops: Operators, groups: Groups, a: Array) -> Array:
    """The part of a that rests on single clusters: without one, X's rows no longer determine it."""
    return quick_directions(ops, groups, a, lambda ops, rows, N: (rows.a, rows.a))[0].alone
