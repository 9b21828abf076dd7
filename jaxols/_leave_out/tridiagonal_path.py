"""PRESS at many ridges for a wide design of full row rank, with no eigenvectors.

At a ridge g, G becomes G (I + g G)⁻¹. With G = U T Uᵀ for a tridiagonal T, and I + g T = L D Lᵀ,
that is (U T L⁻ᵀ) D⁻¹ (U L⁻ᵀ)ᵀ, and each column of those factors follows from the one before.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxols._fit.error_bounds import too_large
from jaxols._fit.operators import Operators
from jaxols._jax.arithmetic import accuracy, cross, dot, epsilon, finite, nonzero, squares


def _reduce(G: Array) -> tuple[Array, Array, Array]:
    """Uᵀ, T's diagonal, and the entry to the left of each."""
    packed, diagonal, beside, scales = lax.linalg.tridiagonal(finite(G))
    inner = lax.linalg.householder_product(packed[1:, :-1], scales)
    return jnp.pad(inner.T, (1, 0)).at[0, 0].set(1), diagonal, jnp.pad(beside, (1, 0))


def _well_conditioned(diagonal: Array, left: Array) -> Array:
    """Whether T stays definite without the part of its spectrum that rounding blurs too much."""
    top = jnp.max(diagonal + jnp.abs(left) + jnp.abs(jnp.roll(left, -1)))
    least = top * 16 * epsilon(top.dtype) / accuracy(top.dtype)

    def pivot(last: Array, entries: tuple[Array, Array]) -> tuple[Array, Array]:
        found = entries[0] - least - entries[1] ** 2 / last
        return found, found

    return jnp.all(lax.scan(pivot, top, (diagonal, left))[1] > 0)


def _factored(diagonal: Array, left: Array, gains: Array) -> tuple[Array, Array]:
    """The entry to the left of L's diagonal, and 1 / D, by row and then by ridge."""

    def step(over: Array, entries: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        factor = gains * entries[1] * over
        over = 1 / (1 + gains * (entries[0] - factor * entries[1]))
        return over, (factor, over)

    return lax.scan(step, jnp.ones_like(gains), (diagonal, left))[1]


def _solved(factors: Array, overs: Array, b: Array) -> Array:
    """(L D Lᵀ)⁻¹ b, by row, ridge and column of b."""

    def step(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (found := row[0] - row[1] * last), found

    start = 0 * factors[0] * b[:1]
    half = lax.scan(step, start, (b[:, None], factors))[1] * overs
    return lax.scan(step, start, (half, jnp.roll(factors, -1, 0)), reverse=True)[1]


def press_path(ops: Operators, v: Array, ridges: Array) -> tuple[Array, Array]:
    """By ridge and response, and whether it is accurate. `ops` has no ridge of its own."""
    G, null, v = ops.whole_inverse_gram(), ops.factors.expected_null(), ops.factors.off_span(v)
    # A typical eigenvalue in place of the zeros, whose rounding a large ridge would bring out.
    fill, gains = jnp.trace(G) / ops.n, (ridges * ops.unit() * ops.unit())[:, None]
    U, diagonal, left = _reduce(G if null is None else G + fill * null.projector())
    UT = diagonal[:, None] * U + left[:, None] * jnp.roll(U, 1, 0)
    UT += jnp.roll(left[:, None] * U, -1, 0)

    # With P = U L⁻ᵀ and PT = U T L⁻ᵀ, G's diagonal adds up PT P / D over their columns.
    def step(last: Any, row: Any) -> tuple[Any, None]:
        (P, PT, G_ii), (u, uT, factor, over) = last, row
        P, PT = u[None] - factor * P, uT[None] - factor * PT
        return (P, PT, G_ii + PT * P * over), None

    factors, overs = _factored(diagonal, left, gains)
    zeros = jnp.zeros((len(ridges), ops.n), v.dtype)
    G_ii = lax.scan(step, (zeros,) * 3, (U, UT, factors, overs))[0][2]
    z = _solved(factors, overs, dot(U, v))
    Gv = cross(z.reshape(ops.n, -1), UT).reshape(len(ridges), -1, ops.n)
    on_span = squares(ops.span.basis, 1)
    G_ii -= fill / (1 + gains * fill) * on_span[None]
    press = squares(jnp.where(ops.live[None, None], Gv / nonzero(G_ii)[:, None], 0), 2)
    accurate = _well_conditioned(diagonal, left) & ~too_large(ops.inverse.error)
    in_range = jnp.isfinite(press).all() & jnp.all(gains < epsilon(v.dtype) ** -2)
    return press, accurate & in_range & ops.interpolates() & jnp.all(on_span < 0.5)
