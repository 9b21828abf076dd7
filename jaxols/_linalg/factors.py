"""What both routes produce from a matrix M, and how it changes when M does."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._linalg.arithmetic import dot
from jaxols._linalg.batching import batched_like
from jaxols._linalg.slopes import attach, with_slope_of


class Scale(NamedTuple):
    """How to tell M's entries from rounding noise.

    Entry (i, j) was computed from numbers as large as `|M[i, j]| + long[i] * short[j]`.
    `rows` holds known row scales; without it they are taken from the entries.
    """

    long: Array
    short: Array
    rows: Array | None


class Roots(NamedTuple):
    """W Wᵀ inverts MᵀM + ridge on M's row space, and M W = lead @ mix."""

    W: Array
    lead: Array
    mix: Array


class Route(NamedTuple):
    """The raw output of either route."""

    plain: Roots
    ridged: Roots | None
    null: Array  # projects on M's null space
    rank: Array
    absorbed: Array  # the ridge is large enough for `ridged` to cover the null space too
    error: Array  # expected relative error in W Wᵀ beyond that of a stable method


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Factor:
    """The ridge inverse of M is W Qᵀ, with Q = M W.

    Only products that survive a common rotation of W's and Q's columns are differentiable.
    """

    W: Array
    Q: Array
    lead: Array
    mix: Array

    # Q costs as much as the Gram matrix did, and a fit alone never forms it.
    def times(self, v: Array) -> Array:
        """Q v."""
        return with_slope_of(dot(*lax.stop_gradient((self.lead, self.mix, v))), dot(self.Q, v))

    def transposed_times(self, v: Array) -> Array:
        """Qᵀ v."""
        return with_slope_of(
            dot(*lax.stop_gradient((self.mix.T, self.lead.T, v))), dot(self.Q.T, v)
        )


@attach
def _differentiable(values: Any, inputs: Any, changes: Any) -> Any:
    """The derivative at constant rank, by products of the outputs, so that it nests.

    Differentiating the SVD or QR themselves gives NaN at repeated singular values.
    """
    plain, ridged, null = values
    _, _, absorbed = inputs
    dM, dridge, _ = changes

    def change(W: Array, Q: Array, turn: Array, dridge: Array | None) -> tuple[Array, Array]:
        D = dot(dM, W)
        S = dot(Q.T, D)
        S = S + S.T if dridge is None else S + S.T + dridge * dot(W.T, W)
        return dot(turn, W) - dot(W, S) / 2, D - dot(Q, S) / 2

    W, Q = plain
    turn = dot(null, dot(dM.T, Q), W.T)  # how the row space leans into the null space
    dridged = ridged and change(ridged[0], ridged[1], jnp.where(absorbed, 0, turn), dridge)
    return change(W, Q, turn, None), dridged, -turn - turn.T


def differentiable(M: Array, ridge: Array | None, route: Route) -> tuple[Factor, Factor, Array]:
    """The plain and ridged factors and the null projector, as functions of M and ridge."""
    plain, ridged = (r and (r.W, dot(r.lead, r.mix)) for r in (route.plain, route.ridged))
    plain, null = batched_like((M, route.plain.W), (plain, route.null))
    ridged = ridged and batched_like((M, ridge), ridged)
    first, second, null = _differentiable((plain, ridged, null), (M, ridge, route.absorbed))
    factor = Factor(first[0], first[1], *route.plain[1:])
    if route.ridged is None:
        return factor, factor, null
    return factor, Factor(second[0], second[1], *route.ridged[1:]), null


def with_ridged(M: Array, ridge: Array, plain: Factor, null: Array, W: Array, Q: Array) -> Factor:
    """The factor (W, Q) of M at `ridge`, found by other means, as a function of M and ridge."""
    values = (plain.W, plain.Q), batched_like((M, ridge), (W, Q)), null
    W, moving = _differentiable(values, (M, ridge, jnp.bool_(False)))[1]
    return Factor(W, moving, Q, jnp.eye(len(W), dtype=W.dtype))
