"""The choice between the two routes, for one matrix."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._linalg.batching import block_size, one_at_a_time
from jaxols._linalg.factors import Factor, Route, Scale, differentiable
from jaxols._linalg.fallbacks import redo
from jaxols._linalg.fast import Known, fast_route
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
    M: Array, ridge: Array | None, known: Known | None, scale: Scale, rtol: Array
) -> tuple[Route, Array]:
    def flip(route: Route) -> Route:
        # These are transposed views, which a loop would have to copy out.
        lead = route.lead.T if scale.transposed else route.lead
        W, ridged = jax.tree.map(jnp.transpose, (route.W, route.ridged))
        return route._replace(lead=lead, W=W, ridged=ridged)

    def stable(fast: Route, *args: Any) -> Route:
        return flip(_stable(flip(fast).lead, *args))

    route, fast = _fast(M, ridge, known, scale, rtol)
    return flip(redo(~fast, flip(route), stable, ridge, scale, rtol)), fast


def _fast_only(M: Array, *args: Any) -> tuple[Route, Array]:
    route, fast = _fast(M, *args)
    W, ridged, error = jax.tree.map(
        lambda a: jnp.where(fast, a, 0), (route.W, route.ridged, route.error)
    )
    return route._replace(W=W, ridged=ridged, error=error), fast


def _fast(
    M: Array, ridge: Array | None, known: Known | None, scale: Scale, rtol: Array
) -> tuple[Route, Array]:
    """`fast_route`, in a loop that takes and gives only what it must, as it lies in memory."""

    def factor(A: Array, *args: Any) -> Any:
        route, fast = fast_route(A.T if scale.transposed else A, *args)
        roots = jax.tree.map(jnp.transpose, (route.W, route.ridged))
        return roots, (route.rank, route.absorbed, route.error), fast

    A = M.T if scale.transposed else M
    roots, scalars, fast = one_at_a_time(factor, block=block_size(M))(A, ridge, known, scale, rtol)
    W, ridged = jax.tree.map(jnp.transpose, roots)
    null = jnp.zeros_like(W) if known is None else known.projector()
    return Route(M, W, ridged, null, *scalars), fast


def decompose(
    M: Array,
    scale: Scale,
    rtol: Array,
    *,
    solver: str,
    ridge: Array | None = None,
    known: Known | None = None,
) -> Decomposition:
    """Factor M through MᵀM's side."""
    fixed, penalty, known, scale, rtol = lax.stop_gradient((M, ridge, known, scale, rtol))
    if M.shape[1] == 0:
        empty, zero = jnp.zeros((0, 0), M.dtype), jnp.zeros((), M.dtype)
        ridged = None if ridge is None else (empty, empty)
        route = Route(fixed, empty, ridged, empty, jnp.int32(0), jnp.bool_(False), zero)
        fast = jnp.bool_(solver != "svd")
    elif solver == "svd":
        route, fast = _stable(fixed, penalty, scale, rtol), jnp.bool_(False)
    elif solver == "cholesky":
        route, fast = _fast_only(fixed, penalty, known, scale, rtol)
    else:
        route, fast = _auto(fixed, penalty, known, scale, rtol)
    plain, factor, null = differentiable(M, ridge, route, fast, scale.transposed)
    return Decomposition(
        plain,
        None if ridge is None else factor,
        null,
        route.rank,
        route.absorbed,
        route.error,
        fast,
    )
