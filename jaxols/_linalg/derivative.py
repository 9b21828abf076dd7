"""The derivative of the factorization, from the stored factors alone."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._jax.arithmetic import accuracy, cross, dot, epsilon, nan_unless, norms, squares
from jaxols._jax.batch import varying
from jaxols._jax.primitive import is_float
from jaxols._jax.repair import repair
from jaxols._linalg import unprojected
from jaxols._linalg.factors import Factors
from jaxols._linalg.problem import Problem, sanitize, weigh
from jaxols._linalg.pseudoinverse import Pseudoinverse
from jaxols._linalg.tangent import Moving, needs_care, pseudoinverse_tangent
from jaxols._linalg.unpenalized import Span

T = TypeVar("T")


def _diagonal_tangent(f: Factors, dspan: Span, dinverse: Pseudoinverse, careful: bool) -> Array:
    """N is the null projector less B Bᵀ when wide, and I - F Fᵀ for F = [B, Q] when tall."""
    B, Q = f.span.basis, f.inverse.plain.Q
    if f.wide:
        eye, dB = jnp.eye(len(B), dtype=B.dtype), dspan.basis
        if not careful:
            return jnp.sum(dinverse.null * eye, axis=1) - 2 * jnp.sum(B * dB, axis=1)
        # N_ii is also the squared length of N's column, and so a small one keeps its digits.
        return 2 * jnp.sum(f.null(eye) * (dinverse.null - dot(B, dB.T) - dot(dB, B.T)), axis=0)
    if not careful:
        return -2 * (jnp.sum(B * dspan.basis, axis=1) + jnp.sum(Q * dinverse.plain.Q, axis=1))

    # A change within X's range leaves N as it is, but its rounding would swamp a small N_ii.
    def off_range(dF: Array) -> Array:
        for _ in range(2):
            dF -= dot(B, cross(B, dF)) + dot(Q, cross(Q, dF))
        return dF

    return -2 * (
        jnp.sum(B * off_range(dspan.basis), 1) + jnp.sum(Q * off_range(dinverse.plain.Q), 1)
    )


def factors_need_care(f: Factors) -> Array:
    needed = needs_care(f.inverse, f.expected_null()) | needs_care(f.span.as_pseudoinverse())
    if not f.wide:
        needed |= jnp.any((f.null_diagonal > 0) & (f.null_diagonal < f.cancellation_floor()))
    return needed & f.ok


def span_is_fixed(problem: Problem) -> bool:
    """Whether T is only the column of ones that is appended, with no weights."""
    return problem.weights is None and problem.columns.free == (problem.X.shape[1],)


def _changes(
    f: Factors, dX: Array, droot: Array | None, dridge: Array | None, *, careful: bool, fixed: bool
) -> dict[str, Any]:
    dweighted = dX if droot is None else weigh(f.root, dX) + weigh(droot, f.X)
    (_, W), (dT, dW) = f.columns.split(weigh(f.root, f.X)), f.columns.split(dweighted)

    # Z = W - B BᵀW and slopes = span.W BᵀW, for the span's basis B.
    B, dspan, dZ, dslopes = f.span.basis, f.span.tangent(dT, careful=careful), dW, f.slopes
    if fixed:
        dspan, dalong = jax.tree.map(jnp.zeros_like, f.span), cross(B, dW)
        dZ, dslopes = dW - dot(B, dalong), dot(f.span.W, dalong)
    elif B.shape[1]:
        along, dalong = cross(B, W), cross(dspan.basis, W) + cross(B, dW)
        dZ = dW - dot(dspan.basis, along) - dot(B, dalong)
        dslopes = dot(dspan.W, along) + dot(f.span.W, dalong)
    dinverse = pseudoinverse_tangent(
        f.inverse,
        dZ.T if f.wide else dZ,
        None if f.ridge is None or dridge is None else Moving(f.ridge, dridge),
        careful=careful,
        known=Moving(B, dspan.basis) if f.wide and not fixed else None,
        beside=Moving(B, dspan.basis) if B.shape[1] and not f.wide else None,
        unprojected=unprojected.Wide(f, dX, droot, dZ, dspan.basis)
        if f.wide
        else unprojected.Tall(f, dweighted),
    )
    ddiagonal = jnp.where(f.null_diagonal > 0, _diagonal_tangent(f, dspan, dinverse, careful), 0)
    changes = {"span": dspan, "slopes": dslopes, "inverse": dinverse, "null_diagonal": ddiagonal}
    return varying(changes, dweighted)


def tangent_with(f: Factors, problem: Problem, change: Problem, *, careful: bool) -> Factors:
    # A bad value in X makes every factor zero, so its tangent needs no mask.
    droot, dridge = jax.jvp(lambda problem: sanitize(problem)[1:], (problem,), (change,))[1]
    dX = jnp.pad(change.X, ((0, 0), (0, f.columns.width - problem.X.shape[1])))
    changes = _changes(f, dX, droot, dridge, careful=careful, fixed=span_is_fixed(problem))
    changes |= {"rtol": jnp.zeros_like(f.rtol), "null_error": jnp.zeros_like(f.null_error)}
    return dataclasses.replace(f, X=dX, root=droot, ridge=dridge, **changes)


def _loses_digits(f: Factors) -> Array:
    """Whether the quick rule's error, about epsilon times the condition squared, is too large."""
    f = lax.stop_gradient(f)
    Z = f.off_span(f.columns.split(weigh(f.root, f.X))[1])
    W = (f.inverse.ridged or f.inverse.plain).W
    inflation = squares(norms(Z, int(f.wide)) * norms(W, 1))
    inflation += squares(f.columns.split(f.column_norms()[None])[0][0] * norms(f.span.W, 1))
    least = jnp.min(jnp.where(f.null_diagonal > 0, f.null_diagonal, 1))
    return epsilon(Z.dtype) * (inflation + jnp.sqrt(inflation) / least) > accuracy(Z.dtype)


def with_care(f: Factors, doubtful: Array, rule: Callable[..., T], *args: Any) -> T:
    """A derivative by `rule(*args, careful=...)`. With no repairs, it is NaN if inaccurate."""
    quick = rule(*args, careful=False)
    if f.may_repair:
        return repair(
            doubtful, quick, functools.partial(rule, careful=True), *args, design=f.status
        )
    mark = nan_unless(~(doubtful & _loses_digits(f)), jnp.ones_like(f.rtol))
    return jax.tree.map(lambda a: a * mark if is_float(a) else a, quick)


def factors_tangent(f: Factors, args: tuple[Problem], dargs: tuple[Problem]) -> Factors:
    if args[0].solver == "svd":  # as a refit is, which nearly always needs the care
        return tangent_with(f, *args, *dargs, careful=True)
    return with_care(f, factors_need_care(f), tangent_with, f, *args, *dargs)
