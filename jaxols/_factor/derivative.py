"""The derivative of the factorization, from the stored factors alone."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxols._factor.factors import Factors
from jaxols._factor.problem import Problem, sanitize, weigh
from jaxols._factor.pseudoinverse import pseudoinverse_tangent
from jaxols._runtime.arithmetic import cross, dot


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
    dinverse = pseudoinverse_tangent(f.inverse, dZ.T if f.wide else dZ, dridge, f.expected_null())

    # N is the null projector less B Bᵀ when wide, and I - Q Qᵀ - B Bᵀ when tall.
    if f.wide:
        ddiagonal = jnp.sum(dinverse.null * jnp.eye(len(f.X), dtype=dX.dtype), axis=1)
    else:
        ddiagonal = -2 * jnp.sum(f.inverse.plain.Q * dinverse.plain.Q, axis=1)
    ddiagonal -= 2 * jnp.sum(B * dspan.basis, axis=1)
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
