"""QR, LU and the SVD as plain loops, for the stable route.

XLA's own QR and SVD take a TPU 7 and 15 seconds to compile, and a GPU runs them one problem at a
time. These batch, and leave the rows of a sharded matrix where they are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols._jax.arithmetic import (
    cross,
    dot,
    epsilon,
    finite,
    nonzero,
    norms,
    squares,
    with_slope_of,
)
from jaxols._jax.batch import Batch, in_turn_on_cpu, varying
from jaxols._jax.operation import Operation

_MOST_SWEEPS = 30
_NOISE = 8  # the rounding that an entry gathers, in units of epsilon times its size


class QR(NamedTuple):
    """A = Q R, where R[:, order] is upper triangular."""

    Q: Array
    R: Array
    order: Array


def product(A: Array, B: Array) -> Array:
    """A B. On a TPU, `dot` takes a second to compile, and these loops would hide its speed."""
    return lax.platform_dependent(A, B, tpu=_product_by_sums, default=dot)


def _product_by_sums(A: Array, B: Array) -> Array:
    return jnp.sum(A[:, :, None] * B[None], axis=1)


def _over_by_columns(R: Array, V: Array) -> Array:
    def substitute(rest: Array, j: Array) -> tuple[Array, Array]:
        column = rest[j] / R[j, j]
        return rest - jnp.outer(R[j], column), column

    return lax.scan(substitute, varying(V.T, R), lax.iota(jnp.int32, len(R)))[1].T


def _over(R: Array, V: Array) -> Array:
    """A TPU's own solver is several such products, and a CPU's must not meet a batch."""
    solve = lax.linalg.triangular_solve
    return lax.platform_dependent(R, V, tpu=_over_by_columns, cpu=_over_by_columns, default=solve)


def _over_each(batch: Batch, R: Array, V: Array, *, cpu: bool) -> Array:
    return in_turn_on_cpu(lax.linalg.triangular_solve if cpu else _over)(batch, R, V, cpu=cpu)


_substitution = Operation(_over, lambda R, V: V, over_batch=_over_each)


def over(V: Array, R: Array) -> Array:
    """V R⁻¹ for an upper triangular R."""
    return _substitution(R, V)


def _at(A: Array, mask: Array) -> Array:
    """The column of A that `mask` marks. An index would gather a sharded A, a `where` copy it."""
    return dot(A, mask.astype(A.dtype))


def _largest(merit: Array, left: Array) -> Array:
    return lax.argmax(jnp.where(left, merit, -2), 0, jnp.int32)


def pivoted_qr(A: Array, *, in_order: bool = False) -> QR:
    """Householder's QR of a tall A, with the largest entry left as each pivot.

    That makes it accurate row by row however the rows are scaled (Cox and Higham, 1998), and lets
    a reflection mix only the rows in which its column is not zero. With `in_order`, only the
    rows are chosen.
    """
    rows, columns = (lax.iota(jnp.int32, size) for size in A.shape)

    def reflect(state: Any, _: None) -> tuple[Any, tuple[Array, ...]]:
        rest, rows_left, columns_left = state
        merit = jnp.zeros_like(rest[:, 0]) if in_order else jnp.max(jnp.abs(rest), axis=1)
        j = _largest(merit, columns_left)
        column = rest[j]
        i = _largest(jnp.abs(column), rows_left)
        u = jnp.where(rows == i, 1, column / nonzero(column[i]))
        length = jnp.sqrt(squares(u))
        u = jnp.where(rows == i, 1 + length, u) / jnp.sqrt(length * (1 + length))
        along = dot(rest, u)  # the reflection is I - u uᵀ
        rows_left, columns_left = rows_left & (rows != i), columns_left & (columns != j)
        left = jnp.where(columns_left[:, None] & rows_left[None], rest - jnp.outer(along, u), 0)
        return (left, rows_left, columns_left), (
            u,
            _at(rest - jnp.outer(along, u), rows == i),
            i,
            j,
        )

    start = varying((A.T, rows >= 0, columns >= 0))
    U, R, pivots, order = lax.scan(reflect, start, length=len(columns))[1]
    # The product of the reflections is I - Uᵀ S⁻¹ U (Puglisi, 1992).
    S = jnp.triu(product(U, U.T), 1) + jnp.eye(len(U), dtype=A.dtype)
    units = (rows[:, None] == pivots[None]).astype(A.dtype)
    T = over(jnp.eye(len(S), dtype=A.dtype), S)
    return QR(units - product(U.T, product(T, product(U, units))), R, order)


def pivoted_lu(A: Array, sizes: Array, leading: int) -> tuple[Array, Array, Array]:
    """A = L U for a tall A, by complete pivoting, and the order that makes U[:, order] triangular.

    `sizes` holds what each entry was computed from, and one that cancels to its rounding counts as
    zero. So a heavy row that depends on others leaves nothing to outweigh the light rows, as it
    would under reflections. The `leading` columns go first, or last if they are zero.
    """
    rows, columns = (lax.iota(jnp.int32, size) for size in A.shape)

    def clean(a: Array, sizes: Array) -> Array:
        return jnp.where(jnp.abs(a) > _NOISE * epsilon(A.dtype) * sizes, a, 0)

    def eliminate(state: Any, _: None) -> tuple[Any, tuple[Array, ...]]:
        rest, sizes, rows_left, columns_left = state
        # Entries somewhat above that bar are rounding too, if their row has nothing larger left.
        bars = sizes * jnp.where(jnp.any(clean(rest, 4 * sizes) != 0, axis=0), 1, 4)[None]
        merit = jnp.max(jnp.abs(clean(rest, bars)), axis=1)
        first = jnp.where(merit > 0, jnp.inf, -1)
        j = _largest(jnp.where(columns < leading, first, merit), columns_left)
        strictness = jnp.sign(merit[j])  # rounding serves where nothing else is left
        column = clean(rest[j], strictness * bars[j])
        i = _largest(jnp.abs(column), rows_left)
        row_sizes = _at(sizes, rows == i)
        row, pivot = clean(_at(rest, rows == i), strictness * row_sizes), nonzero(column[i])
        multiples = jnp.where(rows == i, 1, column / pivot)
        rows_left, columns_left = rows_left & (rows != i), columns_left & (columns != j)
        left = columns_left[:, None] & rows_left[None]
        rest = jnp.where(left, rest - jnp.outer(row, multiples), 0)
        inherited = (
            jnp.outer(row_sizes, jnp.abs(multiples)),
            jnp.outer(jnp.abs(row / pivot), sizes[j]),
        )
        sizes = jnp.maximum(sizes, jnp.maximum(*inherited))
        return (rest, sizes, rows_left, columns_left), (multiples, row, j)

    start = A.T, sizes.T, rows >= 0, columns >= 0
    L, U, order = lax.scan(eliminate, start, length=len(columns))[1]
    return L.T, U, order


def _rotate(top: Array, bottom: Array, width: int, least: float) -> tuple[Array, Array, Array]:
    """Make each row of `top` orthogonal to that of `bottom`; also, whether any was not."""
    products = top * top, bottom * bottom, top * bottom
    a, b, c = (jnp.sum(x[:, :width], 1, keepdims=True) for x in products)
    skew = jnp.abs(c) > 4 * epsilon(top.dtype) * jnp.sqrt(a) * jnp.sqrt(b)
    skew &= jnp.minimum(a, b) > least**2
    gap = (b - a) / 2
    tangent = jnp.where(skew, c / nonzero(gap + jnp.copysign(jnp.hypot(gap, c), gap)), 0)
    sine = tangent / jnp.sqrt(1 + tangent**2)
    half = tangent / (1 + jnp.sqrt(1 + tangent**2))  # so that small turns keep the lengths
    return top - sine * (bottom + half * top), bottom + sine * (top - half * bottom), skew.any()


def _sweeps(
    A: Array, width: int, least: float, go_on: Callable[[Array], Array | bool] = lambda rows: True
) -> Array:
    """Jacobi's rotations, until the rows longer than `least` are orthogonal in `width` columns.

    `go_on(rows)` can end them sooner.
    """
    k, half = len(A), (len(A) + 1) // 2
    # As in a tournament, all seats but the first move on, so every pair of rows meets in a sweep.
    ring = np.r_[1:half, 2 * half - 1 : half - 1 : -1]
    seats = np.arange(2 * half, dtype=np.int32)
    seats[ring] = np.roll(ring, 1)

    def turn(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        rows, moved = state
        top, bottom, skew = _rotate(rows[:half], rows[half:], width, least)
        return (jnp.vstack([top, bottom])[seats], moved | skew), None

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, moved, count = state
        return *lax.scan(turn, (rows, moved & False), length=len(ring))[0], count + 1

    start = varying((jnp.pad(A, ((0, k % 2), (0, 0))), jnp.bool_(True), jnp.int32(0)))
    return lax.while_loop(lambda s: s[1] & (s[2] < _MOST_SWEEPS) & go_on(s[0]), sweep, start)[0][:k]


def orthogonal_rows(A: Array) -> Array:
    """Σ Vᵀ for A = U Σ Vᵀ, in any order. A's entries are of order one."""
    return _sweeps(A, A.shape[1], epsilon(A.dtype) ** 2)  # shorter rows are zero for every purpose


def polar(Y: Array) -> Array:
    """U Vᵀ for a square Y = U Σ Vᵀ of full rank, accurate however its rows are scaled."""
    lengths, eye = norms(Y, 1), jnp.eye(len(Y), dtype=Y.dtype)
    Y /= jnp.sqrt(lengths.max()) * jnp.sqrt(nonzero(lengths.min()))  # so that no square overflows
    rows, Ut = jnp.hsplit(_sweeps(jnp.hstack([lax.stop_gradient(Y), eye]), len(Y), 0), 2)
    values = nonzero(norms(rows, 1))
    Vt, turn = rows / values[:, None], eye
    # Each of Newton's steps changes nothing, and gives one more derivative.
    for _ in range(2):
        F = dot(turn.T, Ut, Y, Vt.T)
        step = with_slope_of(0 * eye, (F - F.T) / (values[:, None] + values[None]))
        turn = dot(turn, eye + step + dot(step, step) / 2)
    return dot(Ut.T, turn, Vt)


def _by_eigenvectors(A: Array) -> tuple[Array, Array]:
    """Those of AᵀA are A's own if A is well conditioned. Otherwise rotations finish the work."""
    (m, k), scale = A.shape, nonzero(jnp.max(jnp.abs(A), initial=0))
    A, eps = A / scale, epsilon(A.dtype)
    V = lax.platform_dependent(
        A,
        tpu=lambda A: jnp.eye(k, dtype=A.dtype),  # whose `eigh` is slow to compile
        default=lambda A: jnp.linalg.eigh(cross(A, A), symmetrize_input=False)[1],
    )

    def skewed(rows: Array) -> Array:
        """Whether A V's columns are further from orthogonal than a stable SVD would leave them."""
        products = dot(rows[:, :m], rows[:, :m].T)
        lengths = jnp.sqrt(jnp.diag(products))
        allowed = _NOISE * eps * lengths.max() * jnp.maximum(lengths[:, None], lengths[None])
        return jnp.any(jnp.abs(jnp.triu(products, 1)) > allowed)

    rows = _sweeps(jnp.hstack([dot(A, V).T, V.T]), m, eps**2, skewed)
    values = jnp.sqrt(squares(rows[:, :m], 1))
    order = lax.top_k(values, k)[1]
    return scale * values[order], rows[order, m:].T


def _by_lapack(A: Array) -> tuple[Array, Array]:
    _, values, Vt = jnp.linalg.svd(A, full_matrices=False)
    return values, Vt.T


def _over_batch(batch: Batch, A: Array, *, cpu: bool) -> Any:
    return in_turn_on_cpu(_by_lapack if cpu else _by_eigenvectors)(batch, A, cpu=cpu)


def _singular_shapes(A: Any) -> Any:
    return tuple(jax.ShapeDtypeStruct(A.shape[1:] * ndim, A.dtype) for ndim in (1, 2))


_singular = Operation(_by_eigenvectors, _singular_shapes, over_batch=_over_batch)


def singular(A: Array) -> tuple[Array, Array]:
    """The singular values of a tall A, largest first, and its right singular vectors."""
    return _singular(finite(A))  # LAPACK can spin on an infinity
