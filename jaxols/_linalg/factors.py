"""What both routes produce from a matrix M, and how it changes when M does."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._linalg.arithmetic import cross, dot
from jaxols._linalg.axes import batched_like
from jaxols._linalg.fallbacks import anywhere
from jaxols._linalg.slopes import attach, with_slope_of


class Scale(NamedTuple):
    """How to tell M's entries from rounding noise.

    Entry (i, j) was computed from numbers as large as `|M[i, j]| + long[i] * short[j]`.
    `rows` holds known row scales; without it they are taken from the entries.
    """

    long: Array
    short: Array
    rows: Array | None

    @property
    def transposed(self) -> bool:
        """Whether M is the transpose of a design, and so lies in memory column by column."""
        return self.rows is None


class Route(NamedTuple):
    """The raw output of either route. W Wᵀ inverts MᵀM on M's row space."""

    lead: Array  # M on the fast route, and M W on the stable one
    W: Array
    ridged: tuple[Array, Array] | None  # W for MᵀM + ridge, and the mix with M W = lead @ mix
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
    transposed: bool = dataclasses.field(metadata={"static": True})  # as in `Scale`

    # Q costs as much as the Gram matrix did, and a fit alone never forms it.
    def times(self, v: Array) -> Array:
        """Q v."""
        lead, mix, fixed = lax.stop_gradient((self.lead, self.mix, v))
        mixed = cross(mix.T, fixed)
        value = cross(lead.T, mixed) if self.transposed else dot(lead, mixed)
        return with_slope_of(value, dot(self.Q, v))

    def transposed_times(self, v: Array) -> Array:
        """Qᵀ v."""
        lead, mix, fixed = lax.stop_gradient((self.lead, self.mix, v))
        led = dot(lead.T, fixed) if self.transposed else cross(lead, fixed)
        return with_slope_of(dot(mix.T, led), dot(self.Q.T, v))


@attach
def _differentiable(values: Any, inputs: Any, changes: Any) -> Any:
    """The derivative at constant rank, by products of the outputs, so that it nests.

    Differentiating the SVD or QR themselves gives NaN at repeated singular values.
    """
    plain, ridged, null = values
    _, _, absorbed = inputs
    dM, dridge, _ = changes

    def change(W: Array, Q: Array, seen: Array, dridge: Array | None) -> tuple[Array, Array]:
        S = dot(seen, W)
        S = S + S.T if dridge is None else S + S.T + dridge * dot(W.T, W)
        return -dot(W, S) / 2, dot(dM, W) - dot(Q, S) / 2

    W, Q = plain
    seen = dot(Q.T, dM)
    dW, dQ = change(W, Q, seen, None)

    def turning(seen: Array) -> tuple[Array, Array, Array | None]:
        """How the row space leans into the null space, and takes W with it."""
        turn = dot(null, seen.T, W.T)
        return -turn - turn.T, dot(turn, W), ridged and jnp.where(absorbed, 0, dot(turn, ridged[0]))

    def still(seen: Array) -> tuple[Array, Array, Array | None]:
        return 0 * seen, 0 * seen, ridged and 0 * seen

    dnull, lean, ridged_lean = lax.cond(anywhere(jnp.trace(null) > 0.5), turning, still, seen)
    if ridged is None:
        return (dW + lean, dQ), None, dnull
    ridged_dW, ridged_dQ = change(ridged[0], ridged[1], dot(ridged[1].T, dM), dridge)
    return (dW + lean, dQ), (ridged_dW + ridged_lean, ridged_dQ), dnull


def differentiable(
    M: Array, ridge: Array | None, route: Route, fast: Array, transposed: bool
) -> tuple[Factor, Factor, Array]:
    """The plain and ridged factors and the null projector, as functions of M and ridge."""
    lead, mix = route.lead, jnp.where(fast, route.W, jnp.eye(len(route.W), dtype=M.dtype))
    plain, null = batched_like((M, route.W), ((route.W, dot(lead, mix)), route.null))
    ridged = route.ridged and batched_like(
        (M, ridge), (route.ridged[0], dot(lead, route.ridged[1]))
    )
    first, second, null = _differentiable((plain, ridged, null), (M, ridge, route.absorbed))
    factor = Factor(first[0], first[1], lead, mix, transposed)
    if route.ridged is None:
        return factor, factor, null
    return factor, Factor(second[0], second[1], lead, route.ridged[1], transposed), null


def with_ridged(M: Array, ridge: Array, plain: Factor, null: Array, W: Array, Q: Array) -> Factor:
    """The factor (W, Q) of M at `ridge`, found by other means, as a function of M and ridge."""
    values = (plain.W, plain.Q), batched_like((M, ridge), (W, Q)), null
    W, moving = _differentiable(values, (M, ridge, jnp.bool_(False)))[1]
    return Factor(W, moving, Q, jnp.eye(len(W), dtype=W.dtype), plain.transposed)
