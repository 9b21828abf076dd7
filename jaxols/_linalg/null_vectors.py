"""Null vectors of an equilibrated matrix, taken back to its own units.

That would magnify the noise which a dependency among large columns has at a small one. So the small
columns' dependencies are taken out first, and noise is set to zero.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxols._jax.arithmetic import dot, nonzero, squares
from jaxols._jax.batch import varying
from jaxols._linalg.decompositions import product

_STEPS = 8  # of conjugate gradients; a dependency's own columns are seldom ill conditioned
_ROUNDS = 3


def _graded(null: Array, count: Array, columns: Array, noise: Array) -> Array:
    """The same span, in which each vector leaves out the small columns that earlier ones took."""

    def extract(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, basis = state
        sizes = jnp.sqrt(squares(rest, 1))
        j = lax.argmax(jnp.where(sizes > noise, sizes / columns, 0), 0, jnp.int32)
        direction = rest[j] / sizes[j]
        vector = dot(rest, direction)
        return rest - jnp.outer(vector, direction), basis.at[:, i].set(vector)

    return lax.fori_loop(jnp.int32(0), count, extract, (null, jnp.zeros_like(null)))[1]


class _Descent(NamedTuple):
    null: Array
    misfit: Array  # E null, in units of two roundings
    direction: Array
    slope: Array  # the last gradient's squared length
    steps: Array


def _with_zeros(E: Array, null: Array, zeros: Array, eps: Array | float) -> tuple[Array, Array]:
    """The nearest vectors with these `zeros` that E sends to nothing, and what it does leave."""
    unit, places = 2 * eps, lax.iota(jnp.int32, len(null))[:, None]
    # The largest entry is held too, or the whole vector could shrink away.
    held = zeros | (places == lax.argmax(jnp.abs(null), 0, jnp.int32)[None])

    def step(now: _Descent) -> _Descent:
        gradient = jnp.where(held, 0, product(E.T, now.misfit))
        slope, left = squares(gradient, 0), squares(now.misfit, 0)
        direction = gradient + (slope / nonzero(now.slope))[None] * now.direction
        change = product(E, direction)
        goes_on = (left > 1) & (slope > 1e-6 * left)
        length = jnp.where(goes_on, slope / nonzero(squares(change, 0)), 0)[None]
        null, misfit = now.null - unit * length * direction, now.misfit - length * change
        return _Descent(null, misfit, direction, slope, now.steps + 1)

    misfit = -product(E, jnp.where(zeros, null, 0)) / unit
    end = lax.while_loop(
        lambda now: jnp.any(squares(now.misfit, 0) > 1) & (now.steps < _STEPS),
        step,
        _Descent(jnp.where(zeros, 0, null), misfit, 0 * null, 0 * null[0], jnp.int32(0)),
    )
    return end.null, unit * jnp.sqrt(squares(end.misfit, 0))


def unscaled(
    null: Array,
    count: Array,
    columns: Array,
    noise: Array,
    E: Array,
    rtol: Array,
    eps: Array | float,
) -> Array:
    """A basis of the null space of E times `columns`, in the first `count` columns.

    `null` spans that of E, whose norm is one. An entry below its `noise` may yet be real. Then no
    null vector has a zero there, and the bar is lowered.
    """
    null = _graded(null, count, columns, noise)

    def attempt(state: Any) -> Any:
        found, settled, bar, rounds = state
        new, misfit = _with_zeros(E, null, jnp.abs(null) <= bar[:, None], eps)
        found = jnp.where(settled[None], found, new)
        return found, settled | (misfit <= rtol), bar / 8, rounds + 1

    start = null, varying(jnp.zeros(len(null), bool), null), noise, jnp.int32(0)
    found = lax.while_loop(lambda s: ~s[1].all() & (s[3] < _ROUNDS), attempt, start)[0]
    return found / columns[:, None]
