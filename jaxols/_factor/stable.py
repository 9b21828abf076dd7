"""The stable route: an SVD of the equilibrated matrix finds the rank, and QR does the rest.

The SVD only names the null space. The factors come from M as given, because a rescaled
solution would have the smallest of another norm.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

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


def _pivot_order(A: Array) -> Array:
    """Each time, the column that the earlier ones leave longest.

    JAX's own pivoted QR has no TPU lowering, and cannot be exported.
    """

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        rest, left = state
        lengths = norms(rest, 1)
        j = jnp.argmax(jnp.where(left, lengths, -1))
        direction = rest[j] / nonzero(lengths[j])
        return (rest - jnp.outer(dot(rest, direction), direction), left.at[j].set(False)), j

    return lax.scan(step, (A.T, jnp.ones(A.shape[1], bool)), length=A.shape[1])[1]


def _graded_qr(A: Array) -> tuple[Array, Array, Array]:
    """A[:, order] = Q R, accurate row by row however the rows are scaled (Cox and Higham, 1998)."""
    rows, order = jnp.argsort(-jnp.max(jnp.abs(A), axis=1)), _pivot_order(A)
    Q, R = lax.linalg.qr(A[rows][:, order], full_matrices=False)
    return jnp.zeros_like(Q).at[rows].set(Q, unique_indices=True), R, order


def _over(V: Array, R: Array) -> Array:
    """V R⁻¹."""
    return lax.linalg.triangular_solve(R, V, left_side=False, lower=False)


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

    def extract(i: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        rest, basis, turn = state
        sizes = jnp.sqrt(squares(rest, 1))
        j = jnp.argmax(jnp.where(sizes > noise, sizes / columns, 0))
        direction = rest[j] / sizes[j]
        vector = dot(rest, direction)
        clean = jnp.where(jnp.abs(vector) > noise, vector / columns, 0)
        return rest - jnp.outer(vector, direction), basis.at[:, i].set(clean), turn.at[j].set(i)

    start = null, jnp.zeros_like(null), jnp.full(len(null), len(null), count.dtype)
    _, basis, turn = lax.fori_loop(0, count, extract, start)
    # With each pivot on the diagonal, a reflection mixes only the columns of its dependency.
    rows = jnp.argsort(turn)
    return basis.at[rows].set(jnp.linalg.qr(basis[rows])[0], unique_indices=True)


def _split(M: Array, rounding: Rounding, rtol: Array) -> tuple[Array, Array]:
    """An orthogonal V, and which of its columns span M's row space; the rest span the null."""
    eps = epsilon(M.dtype)
    even, columns = _equilibrate(M, rounding)
    # LAPACK's SVD can spin for good on an infinity.
    R = jnp.linalg.qr(_at_least_square(even), mode="r")
    _, s, Vt = jnp.linalg.svd(jnp.where(jnp.isfinite(R), R, 0))
    top = jnp.maximum(s[0], 1)
    keep = s > rtol * top
    noise = 32 * eps * top * jnp.sqrt(squares(jnp.where(keep[None], Vt.T / s[None], 0), 1))
    noise = jnp.clip(noise, 32 * eps, eps**0.5)
    V = _null_first(jnp.where(keep[None], 0, Vt.T), jnp.sum(~keep), columns, noise)
    return V[:, ::-1], keep


def stable_route(M: Array, ridge: Array | None, rounding: Rounding, rtol: Array) -> Pseudoinverse:
    """Factor M at whatever rank it has."""
    (m, k), eps = M.shape, epsilon(M.dtype)
    V, keep = _split(M, rounding, rtol)
    Q, R, order = _graded_qr(_at_least_square(jnp.where(keep[None], dot(M, V), 0)))
    V, keep = V[:, order], keep[order]
    Q, dropped = jnp.where(keep[None], Q[:m], 0), jnp.where(keep[None], 0, V)
    W = _over(V - dropped, R + jnp.diag((~keep).astype(M.dtype)))

    ridged, covers = None, jnp.bool_(False)
    if ridge is not None:
        # Covering the null space by 1 / ridge makes the fit smooth where the rank changes.
        # It costs eps / ridge in accuracy, so a tiny ridge keeps the two parts apart.
        covers = jnp.sqrt(ridge) > eps**0.2 * jnp.max(norms(M, 0))
        penalty = jnp.diag(jnp.where(keep | covers, jnp.sqrt(ridge), 1))
        stacked, R, order = _graded_qr(jnp.vstack([R, penalty]))
        covered = jnp.where((keep | covers)[None], V, 0)
        ridged = Halves(_over(covered[:, order], R), dot(Q, stacked[:k]))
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
