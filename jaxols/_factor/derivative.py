"""The derivative of the factorization, from the stored factors alone."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxols._factor.arithmetic import cross, dot
from jaxols._factor.factors import Factors
from jaxols._factor.problem import Problem, sanitize, weigh
from jaxols._factor.pseudoinverse import pseudoinverse_tangent


def _weighted_columns(problem: Problem) -> tuple[tuple[Array, ...], tuple[Array | None, ...]]:
    X, root, ridge = sanitize(problem)
    return problem.columns.split(weigh(root, X)), (X, root, ridge)


def factors_tangent(f: Factors, args: tuple[Problem], dargs: tuple[Problem]) -> Factors:
    ((_, W), _), ((dT, dW), (dX, droot, dridge)) = jax.jvp(_weighted_columns, args, dargs)

    # Z = W - B BᵀW and slopes = span.W BᵀW, for the span's basis B.
    B, dspan, dZ, dslopes = f.span.basis, f.span.tangent(dT), dW, f.slopes
    if B.shape[1]:
        along, dalong = cross(B, W), cross(dspan.basis, W) + cross(B, dW)
        dZ = dW - dot(dspan.basis, along) - dot(B, dalong)
        dslopes = dot(dspan.W, along) + dot(f.span.W, dalong)
    dinverse = pseudoinverse_tangent(f.inverse, dZ.T if f.wide else dZ, dridge)

    # N is the null projector less B Bᵀ when wide, and I - Q Qᵀ - B Bᵀ when tall.
    if f.wide:
        ddiagonal = jnp.diag(dinverse.null)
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
        null_diagonal=jnp.where(f.null_diagonal > 0, ddiagonal, 0),
    )
