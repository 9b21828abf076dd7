"""Leaving out a set S of rows: the e_S for which `coef - A[:, S] e_S` is the refit.

It solves R_SS e = (Ry)_S, with R = N + λG. One small solve does that at full rank. At any rank,
let P project on the null space of N_SS, and write e = u + Pe.

1. Multiplying by P removes N and cancels λ: Pe = H ((Gy)_S - G_SS u), with H = (P G_SS P)†.
2. That leaves (N_SS + λ (G_SS - G_SS H G_SS)) u = (Ny)_S + λ (I - G_SS H) (Gy)_S.

Each solve estimates its error. Where that is too large, as when the rows left out are what made
X ill conditioned, the rest is factored anew.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._fit.design import Design
from jaxols._fit.error_bounds import (
    inverse_gram_noise,
    mean_size,
    over_rows,
    shift_cancels,
    solve_noise,
    too_large,
)
from jaxols._fit.one_step import factorize_and_solve
from jaxols._fit.operators import Operators, refits_are_cheap
from jaxols._fit.refits import problem_without
from jaxols._jax.arithmetic import (
    accuracy,
    by_rows,
    cross,
    dot,
    epsilon,
    finite,
    nonzero,
    norms,
    squares,
)
from jaxols._jax.repair import repair
from jaxols._leave_out.rank_loss import can_lose_part, mixtures, nothing_lost
from jaxols._linalg.pseudoinverse import Pseudoinverse
from jaxols._linalg.stable import noisy_pseudoinverse
from jaxols._linalg.whitener import whitener


class LeaveSet(NamedTuple):
    """Finite always, and arbitrary unless `ok`."""

    shift: Array  # coef minus the refit's
    residuals: Array  # e_S, in scaled rows
    ok: Array
    lost: Array  # as in `rank_loss`; the shift is arbitrary along these directions

    @property
    def defined(self) -> Array:
        """Whether the whole refit is."""
        return self.ok & jnp.all(self.lost == 0, axis=(-2, -1))


def solve_complement(F: Array, b: Array) -> tuple[Array, Array]:
    """(I - F Fᵀ)⁻¹ b in the smaller dimension, and a bound on that inverse, or infinity."""
    k, r = F.shape
    inner = by_rows(F, F) if k <= r else cross(F, F)
    C, trusted = whitener(jnp.eye(len(inner), dtype=F.dtype) - inner)
    growth = jnp.where(trusted, lax.stop_gradient(squares(C)) - len(C) + 1, jnp.inf)
    return cross(C, dot(C, b)) if k <= r else b + dot(F, cross(C, dot(C, cross(F, b)))), growth


def keeps_span(basis: Array) -> Array:
    """Whether T is safely of the same rank without these rows of its basis."""
    if not basis.size:
        return jnp.bool_(True)
    return ~too_large(solve_complement(basis, basis)[1] * epsilon(basis.dtype))


def _accurate(ops: Operators, v: Array, rows: Array, e: Array, error: Array, coefs: bool) -> Array:
    """Whether an `error` in e leaves it accurate, and the coefficients too if `coefs`."""
    # A held-out residual may be small by chance, but a typical one is not far below y's own size.
    typical = ops.root[:, None] * mean_size(ops, ops.factors.off_span(v))[None] / 16
    spoiled = too_large(error, jnp.abs(e) + typical[rows]).any()
    return ~(spoiled | shift_cancels(ops, ops.solve(v), rows, e, error)) if coefs else ~spoiled


def _pushes(ops: Operators, v: Array, rows: Array, e: Array) -> Array:
    """The noise in (G v)_S - G_SS e."""
    product, entries = inverse_gram_noise(ops, v)
    entries = jnp.sqrt(entries)[rows, None]
    return product[rows] + entries * over_rows(jnp.maximum, entries * jnp.abs(e))[None]


def _combine(A: Array, rows: Array, e: Array) -> Array:
    """A[:, rows] e. For a batch of sets, one product with all of A can beat gathering from it."""
    (p, n), (k, m) = A.shape, e.shape
    if n * m > k * min(p, 64):
        return dot(A[:, rows], e)
    return dot(jnp.zeros((m, n), e.dtype).at[:, rows].add(e.T), A.T).T


def _full_rank(design: Design, v: Array, rows: Array, used: Array, coefs: bool = True) -> LeaveSet:
    ops = Operators(design)
    if ops.wide:
        G = ops.whole_inverse_gram()[
            rows[:, None], rows[None]
        ]  # formed once for a whole batch of sets
        C, ok = whitener(jnp.where(used[:, None] & used[None], G, jnp.eye(len(G), dtype=G.dtype)))
        e = cross(C, dot(C, jnp.where(used[:, None], ops.inverse_gram(v)[rows], 0)))
        ok &= ops.factors.null_is_zero()
        ok &= keeps_span(jnp.where(used[:, None], ops.span.basis[rows], 0))
        reach = jnp.where(used, jnp.sqrt(squares(C, 0)), 0)[:, None]
        error = reach * over_rows(jnp.maximum, reach * _pushes(ops, v, rows, e))[None]
    else:
        F, r = (jnp.where(used[:, None], a[rows], 0) for a in (ops.hat_root(), ops.residuals(v)))
        e, growth = solve_complement(F, r)
        ok = growth * (ops.inverse.error + 4 * epsilon(v.dtype)) < accuracy(v.dtype)
        spread = norms(e, 0) / jnp.sqrt(nonzero(used.sum()).astype(v.dtype))
        spread += norms(ops.residuals(v), 0) / ops.n**0.5
        error = jnp.where(ok & used[:, None], growth * solve_noise(ops) * spread[None], 0)
    ok &= _accurate(ops, v, rows, e, error, coefs)
    return LeaveSet(_combine(ops.columns(), rows, e), e, ok, nothing_lost(ops))


def _within_span(ops: Operators, E: Array, rows: Array, used: Array) -> tuple[Array, Array]:
    """The projector on the mixtures of E's columns that lie in T's span, and what they lose."""
    if not can_lose_part(ops):
        return jnp.diag((~used).astype(E.dtype)), nothing_lost(ops)
    sizes = jnp.ones(len(rows), E.dtype)
    found = noisy_pseudoinverse(ops.factors.off_span(E), sizes, ops.factors.cutoff())
    lost = lax.stop_gradient(ops.span.solve(dot(E, found.null, mixtures(rows, ops.X.dtype))))
    return found.null, jnp.where(found.rank < used.sum(), lost, 0)


class _Blocks(NamedTuple):
    """N, G and their products with v, at the rows S. The notes name the steps that use them."""

    null_columns: Array  # N[:, S], whose Gram matrix is N_SS
    split: Pseudoinverse  # of those; its `null` is the projector P
    G: Array  # G_SS, filled in where e is set to zero
    Gv: Array
    size: Array  # of G_SS
    ok: Array
    lost: Array


def _blocks(ops: Operators, v: Array, rows: Array, used: Array) -> _Blocks:
    units = (lax.iota(rows.dtype, ops.n)[:, None] == rows[None]) & used[None]
    units, eye = units.astype(v.dtype), jnp.eye(len(rows), dtype=v.dtype)
    null_columns, sensitivity = ops.null(units), ops.factors.null_sensitivity(rows)
    split = noisy_pseudoinverse(null_columns, sensitivity, ops.factors.cutoff())
    idle, lost = _within_span(ops, units, rows, used)  # R_SS vanishes there, so e is set to zero
    units = dot(units, eye - idle)
    G, Gv = dot(units.T, ops.inverse_gram(units)), dot(units.T, ops.inverse_gram(v))
    size = jnp.where(jnp.trace(idle) < len(rows) - 0.5, nonzero(jnp.max(jnp.diag(G))), 1)
    ok = keeps_span(dot(units.T, ops.span.basis))
    return _Blocks(null_columns, split, G + size * idle, Gv, size, ok, lost)


def _inverse_within(projector: Array, K: Array, size: Array) -> tuple[Array, Array]:
    """C with CᵀC = K†, for a K of about this size that is definite within the projector."""
    elsewhere = jnp.eye(len(K), dtype=K.dtype) - projector
    C, ok = whitener(K + size * elsewhere, jnp.full(len(K), size))
    return dot(C, projector), ok


class _Parts(NamedTuple):
    """e = u + H ((G v)_S - G_SS u), where u lies off the null space of N_SS."""

    e: Array
    u: Array
    H: Array  # the inverse of G_SS within that null space
    schur_root: Array  # C with CᵀC the inverse that gives u
    ok: Array


def _solve_blocks(ops: Operators, v: Array, blocks: _Blocks) -> _Parts:
    """Solve R_SS e = (R v)_S by eliminating the null space of N_SS, where the ridge cancels."""
    columns, P, G, Gv = blocks.null_columns, blocks.split.null, blocks.G, blocks.Gv
    root, first = _inverse_within(P, dot(P, G, P), blocks.size)
    H = dot(root.T, root)
    schur = dot(columns.T, columns) + ops.gain() * (G - dot(G, H, G))
    target = dot(columns.T, ops.null(v)) + ops.gain() * (Gv - dot(G, H, Gv))
    size = nonzero(jnp.max(squares(columns, 0)) + ops.gain() * blocks.size)
    root, second = _inverse_within(jnp.eye(len(P), dtype=P.dtype) - P, schur, size)
    u = dot(root.T, root, target)
    return _Parts(u + dot(H, Gv - dot(G, u)), u, H, root, first & second)


def _error_of(ops: Operators, v: Array, rows: Array, blocks: _Blocks, parts: _Parts) -> Array:
    """The error in e, from the noise in N's columns and from that in G."""
    W, H, G = blocks.split.plain.W, parts.H, blocks.G
    # N's columns have errors of epsilon times their sensitivity, and their inverse W magnifies
    # those.
    sensitivity = ops.factors.null_sensitivity(rows)
    tilt = epsilon(v.dtype) * norms(norms(sensitivity[:, None] * W, 0), 0)
    astray = norms(parts.u, 0) + norms(norms(W, 0), 0) * norms(ops.null(v), 0) / ops.n**0.5
    u_to_e = jnp.eye(len(H), dtype=H.dtype) - dot(H, G)
    through_u = norms(u_to_e, 1)[:, None] * astray[None]
    through_P = norms(H, 1)[:, None] * norms(blocks.Gv - dot(G, parts.e), 0)[None]
    Gv_to_e = H + ops.gain() * dot(u_to_e, parts.schur_root.T, parts.schur_root, u_to_e.T)
    through_G = jnp.sqrt(dot(Gv_to_e**2, _pushes(ops, v, rows, parts.e) ** 2))
    return 2 * (tilt * (through_u + through_P) + through_G)


def _any_rank(design: Design, v: Array, rows: Array, used: Array) -> LeaveSet:
    ops = Operators(design)
    blocks = _blocks(ops, v, rows, used)
    parts = _solve_blocks(ops, v, blocks)
    e, error = parts.e, _error_of(ops, v, rows, blocks, parts)
    e, error = jnp.where(used[:, None], e, 0), jnp.where(used[:, None], error, 0)
    ok = blocks.ok & parts.ok & ~jnp.any(used & too_large(ops.factors.null_error[rows]))
    ok &= _accurate(ops, v, rows, e, error, coefs=True)
    return LeaveSet(dot(ops.columns(rows), e), e, ok, blocks.lost)


def _refit(design: Design, v: Array, rows: Array, used: Array) -> LeaveSet:
    ops = Operators(design)
    dropped = jnp.zeros(ops.n, jnp.int32).at[rows].add(used.astype(jnp.int32)) > 0
    problem = problem_without(ops, dropped)
    rest, solution = factorize_and_solve(problem, v / nonzero(ops.root)[:, None])
    coef = finite(solution.coef)  # without any row, the fit is zero
    e = jnp.where(used[:, None], v[rows] - ops.root[rows, None] * dot(ops.X[rows], coef), 0)
    solved = jnp.isfinite(solution.coef).all() | (rest.count == 0)
    same_rank, lost = rest.span.rank == ops.span.rank, nothing_lost(ops)
    if not can_lose_part(ops):
        return LeaveSet(ops.solve(v) - coef, e, solved & same_rank, lost)
    # What the other rows cannot reproduce of a vector in T's span lies along the lost directions.
    w = dot(
        ops.span.basis,
        ops.span.basis[rows].T,
        used[:, None].astype(v.dtype) * mixtures(rows, ops.X.dtype),
    )
    w -= ops.weigh(dot(ops.X[:, ops.free], rest.span.solve(w)))
    lost = jnp.where(same_rank, lost, lax.stop_gradient(ops.span.solve(w)))
    return LeaveSet(ops.solve(v) - coef, e, solved & (rest.count > 0), lost)


def _repairs(ops: Operators, size: int, *, cheap: bool = False) -> list[Callable[..., LeaveSet]]:
    """What to try in turn where `_full_rank` fails, for a set of this size."""
    if not ops.factors.may_repair:
        return []
    # Past p rows, factoring anew costs less than k-by-k algebra. A tall ridge fit may lack N.
    cheap |= size > ops.p or not (ops.wide or ops.factors.ridge is None)
    return [_refit] if cheap else [_any_rank, _refit]


def leave_set(design: Design, v: Array, rows: Array, used: Array) -> LeaveSet:
    """Leave out `rows[used]`, which must be distinct; the other entries are padding."""
    ops = Operators(design)
    args = design, v, rows, used & ops.live[rows]
    out = _full_rank(*args)
    for careful in _repairs(ops, len(rows)):
        out = repair(~out.ok & design.ok, out, careful, *args)
    return out


def _one_of(careful: Callable[..., LeaveSet], i: Array, *args: Any) -> LeaveSet:
    design, v, rows, used = args
    return careful(design, v, rows[i], used[i])


def leave_sets(design: Design, v: Array, rows: Array, used: Array) -> LeaveSet:
    """`leave_set` for each row of `rows`, with a gradient whose memory does not multiply X's."""
    ops = Operators(design)
    args = design, v, rows, used & ops.live[rows]
    # Folds and clusters read the refits' coefficients only to predict rows of weight zero.
    out = jax.vmap(functools.partial(_full_rank, design, v, coefs=ops.weighted))(*args[2:])
    for careful in _repairs(ops, rows.shape[1], cheap=refits_are_cheap(len(rows), ops.n, ops.p)):
        each = functools.partial(_one_of, careful)
        out = repair(~out.ok & design.ok, out, each, *args, design=design.status)
    return out
