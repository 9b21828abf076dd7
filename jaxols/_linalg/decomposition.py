"""The choice between the two routes, for one matrix."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._linalg.batching import one_at_a_time, rescue
from jaxols._linalg.factors import Factor, Roots, Route, Scale, differentiable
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
        roots = Roots(empty, fixed, empty)
        ridged = None if ridge is None else roots
        route = Route(roots, ridged, empty, jnp.int32(0), jnp.bool_(False), zero)
        fast = jnp.bool_(solver != "svd")
    elif solver == "svd":
        route, fast = _stable(fixed, penalty, scale, rtol), jnp.bool_(False)
    else:
        route, fast = fast_route(fixed, penalty, known, scale, rtol)
        if solver == "auto":
            route = rescue(~fast, route, _stable, fixed, penalty, scale, rtol)
    plain, factor, null = differentiable(M, ridge, route)
    return Decomposition(
        plain,
        None if ridge is None else factor,
        null,
        route.rank,
        route.absorbed,
        route.error,
        fast,
    )
