"""The stable route: an SVD of the equilibrated matrix finds the rank, and LU and QR do the rest.

The SVD only names the null space. The factors come from M as given, because a rescaled
solution would have the smallest of another norm.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxols._jax.arithmetic import epsilon, nonzero, norms, squares
from jaxols._jax.batch import in_turn_on_cpu
from jaxols._jax.operation import Operation
from jaxols._linalg.decompositions import over, pivoted_lu, pivoted_qr, product, singular
from jaxols._linalg.null_vectors import unscaled
from jaxols._linalg.pseudoinverse import (
    InverseFactors,
    Pseudoinverse,
    Rounding,
    Target,
    pseudoinverse_shapes,
)
from jaxols._linalg.tangent import pseudoinverse_tangent


def _at_least_square(A: Array) -> Array:
    return jnp.pad(A, ((0, max(A.shape[1] - len(A), 0)), (0, 0)))


def _equilibrate(target: Target, known: Array | None) -> tuple[Array, Array]:
    """M with rows and columns at a common size, and what its columns were divided by.

    Rows that fill in the `known` null space go under it.
    """
    M, rounding = target.M, target.rounding
    weights = 1 if rounding.column_scales is None else nonzero(rounding.column_scales)[None]
    M, size = M / weights, rounding.sizes(M) / weights
    rows = rounding.row_scales
    if rows is None:
        rows = jnp.max(size, axis=1)
        typical = jnp.exp(jnp.sum(jnp.log(nonzero(rows))) / nonzero(jnp.sum(jnp.sign(rows))))
        # Centering leaves only noise in a constant column, so rescaling must not magnify it.
        rows = jnp.where(
            rows > 16 * target.strictness * epsilon(target.precision) * typical, rows, typical
        )
    rows = nonzero(rows)[:, None]
    M, size = M / rows, size / rows
    if known is not None:
        fill = known.T / weights
        fill /= nonzero(jnp.max(jnp.abs(fill), axis=1, keepdims=True))
        M, size = jnp.vstack([M, fill]), jnp.vstack([size, jnp.abs(fill)])
    columns = norms(size, 0)
    columns = jnp.where(columns > 0, columns, nonzero(jnp.max(columns)))
    return M / columns[None], (columns[None] * weights)[0]


def _split(target: Target, known: Array | None) -> tuple[Array, Array]:
    """An orthogonal V, and which of its columns span M's row space; the rest span the null.

    The `known` part of that is dense, and is kept apart so that the rest can keep its zeros.
    """
    M, rtol = target.M, target.strictness * target.rtol
    eps, places = target.strictness * epsilon(target.precision), lax.iota(jnp.int32, M.shape[1])
    even, columns = _equilibrate(target, known)
    s, V = singular(pivoted_qr(_at_least_square(even)).R)
    top = jnp.maximum(jnp.max(s), 1)
    keep = s > rtol * top
    noise = 32 * eps * top * jnp.sqrt(squares(jnp.where(keep[None], V / s[None], 0), 1))
    noise, count = jnp.clip(noise, 32 * eps, eps**0.5), jnp.sum(~keep, dtype=jnp.int32)
    E = jnp.where(keep, s / top, 0)[:, None] * V.T
    null = unscaled(jnp.where(keep[None], 0, V), count, columns, noise, E, rtol, eps)
    if known is not None:
        # Scaled down, these dense vectors are pivoted last, and so do not fill in the others'
        # zeros.
        least = jnp.min(jnp.where(places < count, jnp.max(jnp.abs(null), axis=0), 1))
        moved = count + lax.iota(jnp.int32, known.shape[1])[:, None] == places[None]
        null += product(known * least / 1024, moved.astype(M.dtype))
        count += _rank_of(known)
    return pivoted_qr(null).Q, places >= count


def _rank_of(basis: Array) -> Array:
    return jnp.sum(jnp.any(basis != 0, axis=0), dtype=jnp.int32)


def _qr_beside(basis: Array, A: Array, sizes: Array) -> tuple[Array, Array, Array]:
    """A[:, order] = Q R with Q orthogonal to `basis`, as A is but for rounding.

    In heavy rows that rounding would pass for a direction which only light rows determine.
    Elimination removes it, and leaves a well-conditioned L (Peters and Wilkinson, 1970).
    """
    m, t = basis.shape
    both, sizes = (_at_least_square(jnp.hstack(a)) for a in ((basis, A), (0 * basis, sizes)))
    L, U, order = pivoted_lu(both, sizes, t)
    Q, R, _ = pivoted_qr(L, in_order=True)
    R = product(jnp.triu(R), U)
    if t:
        Q, R, order = (
            lax.dynamic_slice_in_dim(a, _rank_of(basis), A.shape[1], axis)
            for a, axis in ((Q, 1), (R, 0), (order, 0))
        )
    return Q[:m], R[:, order], order - t


def stable_route(target: Target) -> Pseudoinverse:
    """Factor M at whatever rank it has."""
    M, ridge, rounding, _, precision, known, beside, *_ = target
    k, eps = M.shape[1], epsilon(precision)
    V, keep = _split(target, known.basis if known and known.basis.size else None)
    kept = jnp.where(keep[None], V, 0)
    # A column's mean is rounded only once, so it counts for less than the entries themselves.
    sizes = product(rounding._replace(rows=rounding.rows / 4).sizes(M), jnp.abs(kept))
    Q, R, order = _qr_beside(M[:, :0] if beside is None else beside, product(M, kept), sizes)
    V, keep = V[:, order], keep[order]
    Q, dropped = jnp.where(keep[None], Q, 0), jnp.where(keep[None], 0, V)
    W = over(V - dropped, jnp.triu(R) + jnp.diag((~keep).astype(M.dtype)))

    ridged, covers = None, jnp.bool_(False)
    if ridge is not None:
        # Covering the null space by 1 / ridge makes the fit smooth where the rank changes.
        # It costs eps / ridge in accuracy, so a tiny ridge keeps the two parts apart.
        covers = jnp.sqrt(ridge) > eps**0.2 * jnp.max(norms(M, 0))
        penalty = jnp.diag(jnp.where(keep | covers, jnp.sqrt(ridge), 1))
        stacked, R, order = pivoted_qr(jnp.vstack([R, penalty]))
        covered = jnp.where((keep | covers)[None], V, 0)
        ridged = InverseFactors(over(covered[:, order], R[:, order]), product(Q, stacked[:k]))
    rank, null = jnp.sum(keep, dtype=jnp.int32), product(dropped, dropped.T)
    return Pseudoinverse(InverseFactors(W, Q), ridged, null, rank, covers, jnp.zeros((), M.dtype))


def _noisy_pseudoinverse(M: Array, sizes: Array, rtol: Array) -> Pseudoinverse:
    """The stable route on an M whose columns came from columns as long as `sizes`."""
    ones = jnp.ones(len(M), M.dtype)
    return stable_route(Target(M, None, Rounding(ones / len(M) ** 0.5, sizes, ones), rtol, M.dtype))


def _shapes(M: Any, sizes: Any, rtol: Any) -> Pseudoinverse:
    return pseudoinverse_shapes(M.shape[0], M.shape[1], M.dtype, ridged=False)


noisy_pseudoinverse = Operation(
    _noisy_pseudoinverse,
    _shapes,
    tangent=lambda found, args, dargs: pseudoinverse_tangent(found, dargs[0]),
    kernel=lambda *args: {},
    over_batch=in_turn_on_cpu(_noisy_pseudoinverse),
)
