"""The pseudoinverse of a matrix M, in the form that both routes return."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxols._jax.arithmetic import dot, nonzero


class InverseFactors(NamedTuple):
    """An inverse of M as W Qᵀ, with Q = M W. Without a ridge, Q Qᵀ projects on M's range.

    Only products that survive a common rotation of W's and Q's columns are well defined.
    """

    W: Array
    Q: Array


class Pseudoinverse(NamedTuple):
    """W Wᵀ inverts MᵀM on M's row space in `plain`, and MᵀM + ridge in `ridged`.

    A ridge can make M's own rank irrelevant. Then `plain` is a copy of `ridged` and the rank counts
    as full, as they would for M stacked on the ridge's root. `refits.ranked` has the true ones.
    """

    plain: InverseFactors
    ridged: InverseFactors | None
    null: Array  # projects on M's null space
    rank: Array
    ridge_covers_null: Array  # whether `ridged` inverts on M's null space too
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

    def evened(self, squares: Array) -> Array:
        """What the columns' `squares` would be if every row of a wide X were the longest."""
        if self.row_scales is not None:
            return squares
        weights = jnp.ones_like(squares) if self.column_scales is None else self.column_scales**2
        return weights * jnp.max(jnp.where(weights > 0, squares / nonzero(weights), 0))


def pseudoinverse_shapes(m: int, k: int, dtype: Any, *, ridged: bool) -> Pseudoinverse:
    def array(*shape: int, dtype: Any = dtype) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    parts = InverseFactors(array(k, k), array(m, k))
    flags = array(dtype=jnp.int32), array(dtype=bool)
    return Pseudoinverse(parts, parts if ridged else None, array(k, k), *flags, array())


class NullSpace(NamedTuple):
    """A null space that M has by construction: orthonormal columns, and whole coordinates."""

    basis: Array
    coordinates: Array  # a mask
    size: Array

    def projector(self) -> Array:
        return dot(self.basis, self.basis.T) + jnp.diag(self.coordinates.astype(self.basis.dtype))

    def part(self, W: Array) -> Array:
        return jnp.where(self.coordinates[:, None], W, 0) + dot(self.basis, self.basis.T, W)

    def remove(self, W: Array) -> Array:
        return jnp.where(self.coordinates[:, None], 0, W) - dot(self.basis, self.basis.T, W)


class Target(NamedTuple):
    """A matrix for a route to invert."""

    M: Array
    ridge: Array | None
    rounding: Rounding
    rtol: Array
    precision: DTypeLike  # that the data was rounded to
    null: NullSpace | None = None  # what its rows are orthogonal to, by construction
    beside: Array | None = None  # a basis that its columns are orthogonal to
    ranked: bool = True  # if not, the inverse at the ridge may stand in for the one without
    strictness: Array | float = 1  # lowers both `rtol` and the rounding to allow for
