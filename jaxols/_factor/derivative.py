"""The derivative of the factorization, from the stored factors alone."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._factor.factors import Factors
from jaxols._factor.leverage import cancellation_floor
from jaxols._factor.problem import Problem, sanitize, weigh
from jaxols._factor.pseudoinverse import Pseudoinverse
from jaxols._factor.tangent import Moving, pseudoinverse_tangent
from jaxols._factor.unpenalized import Span
from jaxols._runtime.arithmetic import cross, dot
from jaxols._runtime.batch import anywhere


def _diagonal_tangent(f: Factors, dspan: Span, dinverse: Pseudoinverse) -> Array:
    """N is the null projector less B Bᵀ when wide, and I - Q Qᵀ - B Bᵀ when tall."""
    B, Q, n = f.span.basis, f.inverse.plain.Q, len(f.X)
    if f.wide:
        ddiagonal = jnp.sum(dinverse.null * jnp.eye(n, dtype=B.dtype), axis=1)
        return ddiagonal - 2 * jnp.sum(B * dspan.basis, axis=1)

    def along(dB: Array, dQ: Array) -> Array:
        return -2 * (jnp.sum(B * dB, axis=1) + jnp.sum(Q * dQ, axis=1))

    def off_range(v: Array) -> Array:
        F = jnp.hstack([B, Q])
        for _ in range(2):
            v = v - dot(F, cross(F, v))
        return v

    # A turn within X's range adds nothing but rounding, which would swamp a small N_ii.
    small = jnp.any((f.null_diagonal > 0) & (f.null_diagonal < cancellation_floor(f)))
    return lax.cond(
        anywhere(small), lambda *d: along(*map(off_range, d)), along, dspan.basis, dinverse.plain.Q
    )


def factors_tangent(f: Factors, args: tuple[Problem], dargs: tuple[Problem]) -> Factors:
    # A bad value in X makes every factor zero, so its tangent needs no mask.
    (problem,), (change,) = args, dargs
    droot, dridge = jax.jvp(lambda problem: sanitize(problem)[1:], args, dargs)[1]
    dX = jnp.pad(change.X, ((0, 0), (0, f.columns.width - problem.X.shape[1])))
    dweighted = dX if droot is None else weigh(f.root, dX) + weigh(droot, f.X)
    (_, W), (dT, dW) = f.columns.split(weigh(f.root, f.X)), f.columns.split(dweighted)

    # Z = W - B BᵀW and slopes = span.W BᵀW, for the span's basis B.
    B, dspan, dZ, dslopes = f.span.basis, f.span.tangent(dT), dW, f.slopes
    if B.shape[1]:
        along, dalong = cross(B, W), cross(dspan.basis, W) + cross(B, dW)
        dZ = dW - dot(dspan.basis, along) - dot(B, dalong)
        dslopes = dot(dspan.W, along) + dot(f.span.W, dalong)
    ridge = None if f.ridge is None else Moving(f.ridge, dridge)
    if f.wide:
        dinverse = pseudoinverse_tangent(f.inverse, dZ.T, ridge, expected=f.expected_null())
    else:
        beside = Moving(B, dspan.basis) if B.shape[1] else None
        dinverse = pseudoinverse_tangent(f.inverse, dZ, ridge, beside=beside)

    ddiagonal = _diagonal_tangent(f, dspan, dinverse)
    return dataclasses.replace(
        f,
        X=dX,
        root=droot,
        ridge=dridge,
        rtol=jnp.zeros_like(f.rtol),
        span=dspan,
        slopes=dslopes,
        inverse=dinverse,
        null_error=jnp.zeros_like(f.null_error),
        null_diagonal=jnp.where(f.null_diagonal > 0, ddiagonal, 0),
    )
