"""The stable route: an SVD of the equilibrated matrix finds the rank, and QR does the rest.

The SVD only names the null space. The factors come from M as given, because a rescaled
solution would have the smallest of another norm.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxols._factor.decompositions import over, pivoted_qr, singular
from jaxols._factor.pseudoinverse import (
    Halves,
    Pseudoinverse,
    Rounding,
    pseudoinverse_shapes,
    pseudoinverse_tangent,
)
from jaxols._runtime.arithmetic import dot, epsilon, nonzero, norms, squares
from jaxols._runtime.batch import in_turn_on_cpu
from jaxols._runtime.primitive import Operation


def _at_least_square(A: Array) -> Array:
    return jnp.pad(A, ((0, max(A.shape[1] - len(A), 0)), (0, 0)))


def _equilibrate(M: Array, rounding: Rounding) -> tuple[Array, Array]:
    """M with rows and columns at a common size, and what its columns were divided by."""
    size = jnp.abs(M) + rounding.rows[:, None] * rounding.columns[None]
    rows = rounding.row_scales
    if rows is None:
        rows = jnp.max(size, axis=1)
        typical = jnp.exp(jnp.sum(jnp.log(nonzero(rows))) / nonzero(jnp.sum(jnp.sign(rows))))
        # What centering leaves of a constant is noise, and must not be lifted to signal.
        rows = jnp.where(rows > 16 * epsilon(M.dtype) * typical, rows, typical)
    rows = nonzero(rows)[:, None]
    columns = norms(size / rows, 0)
    columns = jnp.where(columns > 0, columns, nonzero(jnp.max(columns)))
    return M / rows / columns[None], columns


def _null_first(null: Array, count: Array, columns: Array, noise: Array) -> Array:
    """An orthogonal matrix whose first `count` columns span `null` once its scales are undone.

    Undoing them would magnify the noise that a dependency among large columns has at a small
    one. So the small columns' dependencies are taken out first, and noise is set to zero.
    """

    def extract(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, basis = state
        sizes = jnp.sqrt(squares(rest, 1))
        j = lax.argmax(jnp.where(sizes > noise, sizes / columns, 0), 0, jnp.int32)
        direction = rest[j] / sizes[j]
        vector = dot(rest, direction)
        clean = jnp.where(jnp.abs(vector) > noise, vector / columns, 0)
        return rest - jnp.outer(vector, direction), basis.at[:, i].set(clean)

    return pivoted_qr(
        lax.fori_loop(jnp.int32(0), count, extract, (null, jnp.zeros_like(null)))[1]
    ).Q


def _split(M: Array, rounding: Rounding, rtol: Array) -> tuple[Array, Array]:
    """An orthogonal V, and which of its columns span M's row space; the rest span the null."""
    eps = epsilon(M.dtype)
    even, columns = _equilibrate(M, rounding)
    s, V = singular(pivoted_qr(_at_least_square(even)).R)
    top = jnp.maximum(jnp.max(s), 1)
    keep = s > rtol * top
    noise = 32 * eps * top * jnp.sqrt(squares(jnp.where(keep[None], V / s[None], 0), 1))
    noise, count = jnp.clip(noise, 32 * eps, eps**0.5), jnp.sum(~keep, dtype=jnp.int32)
    V = _null_first(jnp.where(keep[None], 0, V), count, columns, noise)
    return V, lax.iota(jnp.int32, len(V)) >= count


def _qr_beside(basis: Array, A: Array) -> tuple[Array, Array, Array]:
    """A[:, order] = Q R with Q orthogonal to `basis`, as A is but for rounding.

    In heavy rows that rounding would pass for a direction which only light rows determine.
    """
    m, t = basis.shape
    Q, R, order = pivoted_qr(_at_least_square(jnp.hstack([basis, A])), leading=t)
    if t:
        start = jnp.sum(jnp.any(basis != 0, axis=0), dtype=jnp.int32)
        Q, R, order = (
            lax.dynamic_slice_in_dim(a, start, A.shape[1], axis)
            for a, axis in ((Q, 1), (R, 0), (order, 0))
        )
    return Q[:m], R[:, order], order - t


def stable_route(
    M: Array, ridge: Array | None, rounding: Rounding, rtol: Array, basis: Array | None = None
) -> Pseudoinverse:
    """Factor M at whatever rank it has. Its columns are residuals on `basis`, if that is given."""
    k, eps = M.shape[1], epsilon(M.dtype)
    V, keep = _split(M, rounding, rtol)
    Q, R, order = _qr_beside(
        M[:, :0] if basis is None else basis, jnp.where(keep[None], dot(M, V), 0)
    )
    V, keep = V[:, order], keep[order]
    Q, dropped = jnp.where(keep[None], Q, 0), jnp.where(keep[None], 0, V)
    W = over(V - dropped, R + jnp.diag((~keep).astype(M.dtype)))

    ridged, covers = None, jnp.bool_(False)
    if ridge is not None:
        # Covering the null space by 1 / ridge makes the fit smooth where the rank changes.
        # It costs eps / ridge in accuracy, so a tiny ridge keeps the two parts apart.
        covers = jnp.sqrt(ridge) > eps**0.2 * jnp.max(norms(M, 0))
        penalty = jnp.diag(jnp.where(keep | covers, jnp.sqrt(ridge), 1))
        stacked, R, order = pivoted_qr(jnp.vstack([R, penalty]))
        covered = jnp.where((keep | covers)[None], V, 0)
        ridged = Halves(over(covered[:, order], R[:, order]), dot(Q, stacked[:k]))
    rank, null = jnp.sum(keep, dtype=jnp.int32), dot(dropped, dropped.T)
    return Pseudoinverse(Halves(W, Q), ridged, null, rank, covers, jnp.zeros((), M.dtype))


def _noisy_pseudoinverse(M: Array, sizes: Array, rtol: Array) -> Pseudoinverse:
    """The stable route on an M whose columns came from columns as long as `sizes`."""
    ones = jnp.ones(len(M), M.dtype)
    return stable_route(M, None, Rounding(ones / len(M) ** 0.5, sizes, ones), rtol)


def _shapes(M: Any, sizes: Any, rtol: Any) -> Pseudoinverse:
    return pseudoinverse_shapes(M.shape[0], M.shape[1], M.dtype, ridged=False)


noisy_pseudoinverse = Operation(
    _noisy_pseudoinverse,
    _shapes,
    tangent=lambda found, args, dargs: pseudoinverse_tangent(found, dargs[0], None),
    kernel=lambda *args: {},
    over_batch=in_turn_on_cpu(_noisy_pseudoinverse),
)
