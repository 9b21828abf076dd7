"""What either route makes of a matrix M, and how that changes when M does."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._runtime.arithmetic import cross, dot
from jaxols._runtime.batch import anywhere
from jaxols._runtime.primitive import Operation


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

    Entry (i, j) was computed from numbers as large as its entry of `sizes(M)`.
    Without `row_scales`, the rows' own entries give their scales. Both kinds of scale are the
    roots of the weights, on which the rank does not depend.
    """

    rows: Array
    columns: Array
    row_scales: Array | None
    column_scales: Array | None = None

    def sizes(self, M: Array) -> Array:
        return jnp.abs(M) + self.rows[:, None] * self.columns[None]


def pseudoinverse_shapes(m: int, k: int, dtype: Any, *, ridged: bool) -> Pseudoinverse:
    def array(*shape: int, dtype: Any = dtype) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    halves = Halves(array(k, k), array(m, k))
    flags = array(dtype=jnp.int32), array(dtype=bool)
    return Pseudoinverse(halves, halves if ridged else None, array(k, k), *flags, array())


class NullSpace(NamedTuple):
    """A null space that M has by construction: orthonormal columns, and whole coordinates."""

    basis: Array
    coordinates: Array  # a mask
    size: Array

    def projector(self) -> Array:
        return dot(self.basis, self.basis.T) + jnp.diag(self.coordinates.astype(self.basis.dtype))

    def remove(self, W: Array) -> Array:
        return jnp.where(self.coordinates[:, None], 0, W) - dot(self.basis, self.basis.T, W)


def _lean_toward(basis: Array, Q: Array, roots: list[Array], dM: Array) -> list[Array]:
    """How the row space leans into the null space: the change in its projector, and in each W.

    `basis` times its transpose projects on the null space.
    """
    lean = dot(roots[0], cross(Q, dot(dM, basis)))
    turn = dot(basis, lean.T)
    return [-turn - turn.T, *(dot(basis, cross(lean, W)) for W in roots)]


def _either(deficient: Array, bases: Any, f: Callable[[Array], Any]) -> Any:
    return lax.cond(deficient, lambda: f(bases[0]), lambda: f(bases[1]))


def _leaning(dM: Array, Q: Array, roots: list[Array], deficient: Array, bases: Any) -> list[Array]:
    return _either(deficient, bases, lambda basis: _lean_toward(basis, Q, roots, dM))


def _leaning_back(
    pulled: list[Array], Q: Array, roots: list[Array], deficient: Array, bases: Any
) -> Array:
    def back(basis: Array) -> Array:
        return jax.linear_transpose(partial(_lean_toward, basis, Q, roots), Q)(pulled)[0]

    return _either(deficient, bases, back)


# One step, as JAX's own transpose of a `cond` copies all that it reads.
_lean = Operation(
    _leaning, lambda dM, Q, roots, *_: [roots[0]] * (1 + len(roots)), transpose=_leaning_back
)


def pseudoinverse_tangent(
    found: Pseudoinverse, dM: Array, dridge: Array | None, expected: NullSpace | None = None
) -> Pseudoinverse:
    """The derivative at constant rank, by products of the results, so that it nests.

    Differentiating the SVD or QR themselves gives NaN at repeated singular values. It is cheaper
    where the null space is just the `expected` one, whose coordinates must be zero in dM.
    """
    plain, ridged = found.plain, found.ridged
    roots, k = [f.W for f in (plain, ridged) if f], len(plain.W)
    basis, size = (expected.basis, expected.size) if expected else (plain.W[:, :0], 0)
    dnull, *leans = _lean(dM, plain.Q, roots, anywhere(found.rank + size < k), (found.null, basis))

    def change(f: Halves, lean: Array, dridge: Array | None) -> Halves:
        # Both halves take S from this one product. Its rounding then acts as a change in dM, where
        # two roundings of it would cost the square of the condition number.
        moved = dot(dM, f.W)
        S = cross(f.Q, moved)
        S = (S + S.T if dridge is None else S + S.T + dridge * cross(f.W, f.W)) / -2
        return Halves(lean + dot(f.W, S), moved + dot(f.Q, S))

    if ridged:
        ridged_lean = jnp.where(found.ridge_covers_null, 0, leans[1])
        ridged = change(ridged, ridged_lean, dridge)
    dplain, zero = change(plain, leans[0], None), jnp.zeros_like(found.error)
    return found._replace(plain=dplain, ridged=ridged, null=dnull, error=zero)
