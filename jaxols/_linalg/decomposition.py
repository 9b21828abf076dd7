"""The choice between the two routes, for one matrix."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._linalg.batching import one_at_a_time
from jaxols._linalg.factors import Factor, Route, Scale, differentiable
from jaxols._linalg.fallbacks import redo
from jaxols._linalg.fast import fast_route
from jaxols._linalg.stable import stable_route


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Decomposition:
    """A matrix factored without and with its ridge; `Route` explains the fields."""

    plain: Factor
    _ridged: Factor | None
    null: Array
    rank: Array
    absorbed: Array
    error: Array
    fast: Array

    @property
    def ridged(self) -> Factor:
        return self.plain if self._ridged is None else self._ridged


_stable = jax.jit(one_at_a_time(stable_route))


def _auto(
    M: Array, ridge: Array | None, known: Array | None, scale: Scale, rtol: Array
) -> tuple[Route, Array]:
    def flip(route: Route) -> Route:
        # A wide design's M is a transposed view, which a loop would have to copy out.
        return route._replace(lead=route.lead.T) if scale.rows is None else route

    def stable(fast: Route, *args: Any) -> Route:
        return flip(_stable(flip(fast).lead, *args))

    route, fast = fast_route(M, ridge, known, scale, rtol)
    return flip(redo(~fast, flip(route), stable, ridge, scale, rtol)), fast


def decompose(
    M: Array,
    scale: Scale,
    rtol: Array,
    *,
    solver: str,
    ridge: Array | None = None,
    known: Array | None = None,
) -> Decomposition:
    """Factor M through MᵀM's side. `known` projects on a null space that M has by construction."""
    fixed, penalty, known, scale, rtol = lax.stop_gradient((M, ridge, known, scale, rtol))
    if M.shape[1] == 0:
        empty, zero = jnp.zeros((0, 0), M.dtype), jnp.zeros((), M.dtype)
        ridged = None if ridge is None else (empty, empty)
        route = Route(fixed, empty, ridged, empty, jnp.int32(0), jnp.bool_(False), zero)
        fast = jnp.bool_(solver != "svd")
    elif solver == "svd":
        route, fast = _stable(fixed, penalty, scale, rtol), jnp.bool_(False)
    elif solver == "cholesky":
        route, fast = fast_route(fixed, penalty, known, scale, rtol)
    else:
        route, fast = _auto(fixed, penalty, known, scale, rtol)
    plain, factor, null = differentiable(M, ridge, route, fast)
    return Decomposition(
        plain,
        None if ridge is None else factor,
        null,
        route.rank,
        route.absorbed,
        route.error,
        fast,
    )
