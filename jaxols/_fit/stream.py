"""An orthogonal factorization that takes one row at a time, at any rank.

Givens rotations keep [X Y] = Q [R Z] in X's own coordinates, so the columns' scales affect
neither the rank nor the fit. R is triangular on its pivot columns, which gives one solution;
projecting that on the row space gives the shortest. Nothing here calls LAPACK.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxols._jax.arithmetic import dot, nonzero, norms
from jaxols._jax.batch import varying


class Sum(NamedTuple):
    """A running total with what rounding took from it, so that long streams do not drift."""

    value: Array
    lost: Array

    def plus(self, step: Array) -> "Sum":
        step = step + self.lost
        value = self.value + step
        return Sum(value, lax.stop_gradient(step - (value - self.value)))


class Stream(NamedTuple):
    """The factors of the rows so far. Each has k rows, which are zero from `rank` on."""

    rank: Array
    pivots: Array  # (k,)
    rows: Sum  # (k, p + m): [R Z]
    sizes: Array  # (k, p): the magnitudes that went into R, which set its rounding noise
    relations: Array  # (k, p): each column as a combination of the pivot columns
    basis: Array  # (k, p): orthonormal rows that span the row space


def empty(k: int, p: int, m: int, dtype: DTypeLike) -> Stream:
    """Room for a rank of k, with p columns and m responses."""
    rows = Sum(*jnp.zeros((2, k, p + m), dtype))
    return Stream(jnp.int32(0), jnp.zeros(k, jnp.int32), rows, *jnp.zeros((3, k, p), dtype))


def _used(stream: Stream) -> Array:
    return jnp.arange(len(stream.pivots), dtype=jnp.int32) < stream.rank


def _deficient(stream: Stream) -> Array:
    return stream.rank < stream.basis.shape[1]


def _on_pivots(stream: Stream, v: Array) -> Array:
    return jnp.where(_used(stream)[:, None], v[stream.pivots], 0)


def _triangle(stream: Stream) -> Array:
    """R's pivot columns, completed by an identity."""
    T = stream.rows.value[:, stream.pivots]
    return jnp.where(_used(stream)[None], T, jnp.eye(len(T), dtype=T.dtype))


def _substitute(T: Array, v: Array, *, upper: bool) -> Array:
    """T⁻¹v for a triangular T."""

    def step(x: Array, i: Array) -> tuple[Array, None]:
        return x.at[i].set((v[i] - dot(T[i], x)) / T[i, i]), None

    return lax.scan(step, varying(jnp.zeros_like(v), T, v), jnp.arange(len(T)), reverse=upper)[0]


def _project(stream: Stream, v: Array) -> Array:
    """The part of v in the row space. At full rank, rotating would only mix the scales."""
    return jnp.where(_deficient(stream), dot(stream.basis.T, stream.basis, v), v)


def _shortest(stream: Stream, on_pivots: Array) -> Array:
    """The shortest coefficients that fit as these coefficients of the pivot columns do."""
    spread = jnp.zeros((stream.basis.shape[1], on_pivots.shape[1]), on_pivots.dtype)
    return _project(stream, spread.at[stream.pivots].add(on_pivots))


def _rotate(stream: Stream, row: Array, size: Array) -> tuple[Stream, Array, Array, Array, Array]:
    """Eliminate the row's pivot entries.

    Also returns what is left of the row and of its size, and the row's share in each row of R
    and in what is left: the last row of Q.
    """

    def step(carry: Any, stored: Any) -> tuple[Any, Any]:
        (row, size, share), (old, old_size, j, used) = carry, stored
        a, b = jnp.where(used, old.value[j], 1), jnp.where(used, row[j], 0)
        c, s = a / jnp.hypot(a, b), b / jnp.hypot(a, b)
        # Late in a stream c rounds to one, so a small rotation is applied as an increment.
        small, gentle = c > 0.75, old.plus(s * row - s * s / (1 + c) * old.value)
        value = jnp.where(small, gentle.value, c * old.value + s * row)
        new = Sum(value, jnp.where(small, gentle.lost, 0))
        eliminated = used & (jnp.arange(len(row), dtype=jnp.int32) == j)
        rest = jnp.where(eliminated, 0, c * row - s * old.value)
        carry = rest, jnp.hypot(s * old_size, c * size), c * share
        return carry, (new, jnp.hypot(c * old_size, s * size), s * share)

    stored = stream.rows, stream.sizes, stream.pivots, _used(stream)
    start = row, size, jnp.ones((), row.dtype)
    (row, size, share), (rows, sizes, shares) = lax.scan(step, varying(start, stored), stored)
    return stream._replace(rows=rows, sizes=sizes), row, size, shares, share


def _orthogonalize(basis: Array, v: Array) -> Array:
    # Twice is enough for the norm; a third pass protects small columns from large ones.
    for _ in range(3):
        v = v - dot(basis.T, basis, v)
    return v


def _unit(v: Array) -> Array:
    return v / nonzero(norms(v, 0))


def _realign(basis: Array, x: Array, size: Array, gain: Array, rtol: Array) -> Array:
    """Turn the basis toward a row that should lie in its span, by the row's least-squares gain.

    Early rows that are nearly dependent fix the row space poorly, and later ones know better.
    """
    miss = x - dot(basis.T, basis, x)
    noise = rtol * (size + dot(jnp.abs(basis).T, jnp.abs(basis), size))
    miss = _orthogonalize(basis, jnp.where(jnp.abs(miss) > noise, miss, 0))
    direction = dot(basis, gain)
    angle, axis = jnp.arctan(norms(direction, 0) * norms(miss, 0)), _unit(direction)
    turn = jnp.sin(angle) * _unit(miss) + (jnp.cos(angle) - 1) * dot(axis, basis)
    return basis + jnp.outer(axis, turn)


def add_row(stream: Stream, row: Array, size: Array, rtol: Array) -> Stream:
    """Take in the row [x y], whose x is known to within `rtol * size`. Constant to derivatives."""
    stream, row, size, rtol = lax.stop_gradient((stream, row, size, rtol))
    (k, p), x = stream.basis.shape, row[: len(size)]
    stream, rest, rest_size, shares, share = _rotate(stream, row, size)

    # A dependent column inherits the noise of the columns that it is made of.
    inherited = norms(_on_pivots(stream, rest_size[:, None]) * stream.relations, 0)
    news = jnp.where(jnp.abs(rest[:p]) > rtol * (rest_size + inherited), rest[:p], 0)
    pivot = jnp.argmax(jnp.abs(news)).astype(jnp.int32)
    grows, sign = news[pivot] != 0, jnp.sign(news[pivot])
    slot = grows & (jnp.arange(k, dtype=jnp.int32) == stream.rank)

    def append(matrix: Array, new: Array) -> Array:
        return jnp.where(slot[:, None], new[None], matrix)

    surprise = x - dot(_on_pivots(stream, x[:, None])[:, 0], stream.relations)
    stream = stream._replace(
        rank=stream.rank + jnp.any(slot).astype(jnp.int32),
        pivots=jnp.where(slot, pivot, stream.pivots),
        rows=stream.rows._replace(value=append(stream.rows.value, sign * rest)),
        sizes=append(stream.sizes, rest_size),
    )
    # How the coefficients of the pivot columns move with this row's response.
    shares = jnp.where(slot, sign * share, shares)
    gain = _substitute(_triangle(stream), shares[:, None], upper=True)
    extended = append(stream.basis, _unit(_orthogonalize(stream.basis, _unit(news))))
    realigned = _realign(stream.basis, x, size, _shortest(stream, gain)[:, 0], rtol)
    return stream._replace(
        relations=stream.relations + gain * surprise[None],
        basis=jnp.where(grows | ~_deficient(stream), extended, realigned),
    )


def _solve(stream: Stream) -> Array:
    T = _triangle(stream)
    R, Z = jnp.split(stream.rows.value, [stream.basis.shape[1]], axis=1)

    # Projecting is accurate only in norm; refining against R restores each column's own digits.
    def refine(_: Array, coef: Array) -> Array:
        return coef + _shortest(stream, _substitute(T, Z - dot(R, coef), upper=True))

    return lax.fori_loop(
        0, 3, refine, varying(jnp.zeros((R.shape[1], Z.shape[1]), R.dtype), stream)
    )


def solve(stream: Stream, gram: Callable[[Array], Array], moment: Array) -> Array:
    """X†Y, with its value from the factors and its derivatives from `gram(v)` = XᵀXv and XᵀY.

    The rotations cannot be differentiated: a row that adds no rank leaves a remainder of zero,
    which is dropped, but whose slope matters as soon as a later row fills that direction.
    """
    stream = lax.stop_gradient(stream)
    T = _triangle(stream)

    def inverse(v: Array) -> Array:
        half = _substitute(T.T, _on_pivots(stream, _project(stream, v)), upper=False)
        return _shortest(stream, _substitute(T, half, upper=True))

    def dual_of(v: Array) -> Array:
        return inverse(jnp.where(_deficient(stream), v, 0))

    def newton(unknowns: tuple[Array, Array], moment: Array | float = 0.0) -> tuple[Array, Array]:
        """The step toward XᵀX coef = XᵀY and coef = XᵀX dual; its Jacobian is the identity."""
        coef, dual = unknowns
        gap = jnp.where(_deficient(stream), coef - gram(dual), 0)
        step = inverse(gram(coef) - moment) + gap - _project(stream, gap)
        kept = jnp.where(_deficient(stream), _project(stream, dual), 0)
        return step, dual - kept - dual_of(gap - step)

    def slope_only(a: Array) -> Array:
        return jnp.where(jnp.isfinite(a), a - lax.stop_gradient(a), 0)

    def identity(_: Any, value: Any) -> Any:
        return value

    # A correction of zero that has the derivatives of every order. A custom_jvp would be
    # cheaper, but reverse mode through a scan discards it, and second derivatives come out wrong.
    coef = _solve(stream)
    steps = tuple(map(slope_only, newton((coef, dual_of(coef)), moment)))
    return coef - lax.custom_linear_solve(newton, steps, identity, identity)[0]
