"""What either route makes of a matrix M, and how that changes when M does."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._factor.arithmetic import cross, dot
from jaxols._factor.batch import anywhere, varying


class Halves(NamedTuple):
    """An inverse of M as W Qᵀ, with Q = M W. Without a ridge, Q Qᵀ projects on M's range.

    Only products that survive a common rotation of W's and Q's columns are well defined.
    """

    W: Array
    Q: Array


class Pseudoinverse(NamedTuple):
    """W Wᵀ inverts MᵀM on M's row space in `plain`, and MᵀM + ridge in `ridged`."""

    plain: Halves
    ridged: Halves | None
    null: Array  # projects on M's null space
    rank: Array
    ridge_covers_null: Array  # `ridged` is large enough to invert on the null space too
    error: Array  # the relative error to expect in W Wᵀ, beyond that of a stable method


class Rounding(NamedTuple):
    """How to tell M's entries from rounding noise.

    Entry (i, j) was computed from numbers as large as `|M[i, j]| + rows[i] * columns[j]`.
    Without `row_scales`, the rows' own entries give their scales.
    """

    rows: Array
    columns: Array
    row_scales: Array | None


def pseudoinverse_shapes(m: int, k: int, dtype: Any, *, ridged: bool) -> Pseudoinverse:
    def array(*shape: int, dtype: Any = dtype) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    halves = Halves(array(k, k), array(m, k))
    flags = array(dtype=jnp.int32), array(dtype=bool)
    return Pseudoinverse(halves, halves if ridged else None, array(k, k), *flags, array())


def pseudoinverse_tangent(found: Pseudoinverse, dM: Array, dridge: Array | None) -> Pseudoinverse:
    """The derivative at constant rank, by products of the results, so that it nests.

    Differentiating the SVD or QR themselves gives NaN at repeated singular values.
    """

    def change(f: Halves, seen: Array, lean: Array, dridge: Array | None) -> Halves:
        S = dot(seen, f.W)
        S = S + S.T if dridge is None else S + S.T + dridge * dot(f.W.T, f.W)
        return Halves(lean - dot(f.W, S) / 2, dot(dM, f.W) - dot(f.Q, S) / 2)

    plain, ridged, seen = found.plain, found.ridged, cross(found.plain.Q, dM)

    def turning(seen: Array) -> list[Array]:
        """How the row space leans into the null space, and takes each W with it."""
        turn = dot(found.null, seen.T, plain.W.T)
        return [-turn - turn.T, *(dot(turn, f.W) for f in (plain, ridged) if f)]

    def still(seen: Array) -> list[Array]:
        return [0 * seen] * (3 if ridged else 2)

    deficient = anywhere(found.rank < len(plain.W))
    dnull, *leans = lax.cond(deficient, turning, still, varying(seen, found))
    if ridged:
        lean = jnp.where(found.ridge_covers_null, 0, leans[1])
        ridged = change(ridged, cross(ridged.Q, dM), lean, dridge)
    dplain, zero = change(plain, seen, leans[0], None), jnp.zeros_like(found.error)
    return found._replace(plain=dplain, ridged=ridged, null=dnull, error=zero)
