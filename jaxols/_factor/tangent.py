"""How a matrix's pseudoinverse changes when the matrix does."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxols._factor.pseudoinverse import Halves, NullSpace, Pseudoinverse
from jaxols._runtime.arithmetic import accuracy, cross, dot, epsilon


class Moving(NamedTuple):
    value: Array
    change: Array


class Given(NamedTuple):
    """M with its zeros, before T was projected out of its columns, or its rows if `wide`."""

    times: Callable[[Array], Array]
    change: Array
    wide: bool


def _halved(S: Array) -> Array:
    """The triangle that adds up to a symmetric S with its transpose.

    Any such matrix would do below, but a triangle keeps W's later columns, which may be far longer,
    out of the earlier ones.
    """
    return jnp.triu(S, 1) + S * jnp.eye(len(S), dtype=S.dtype) / 2


def needs_care(found: Pseudoinverse, expected: NullSpace | None = None) -> Array:
    """Whether M has lost rank, or is so ill conditioned that the square of that would show."""
    W = found.plain.W
    lengths = jnp.max(jnp.abs(lax.stop_gradient(W)), axis=0, initial=0)
    ratio = jnp.max(lengths, initial=0) / jnp.min(lengths, initial=jnp.inf, where=lengths > 0)
    graded = ratio > (accuracy(W.dtype) / epsilon(W.dtype) / 16) ** 0.5
    return graded | (found.rank + (expected.size if expected else 0) < len(W))


def _refined(
    f: Halves, change: Halves, S: Array, ridge: Moving | None, beside: Moving | None
) -> Array:
    """dQ once more, from two things that hold: QᵀQ + ridge WᵀW projects, and Q is off `beside`.

    In M's heavy rows dQ is the small difference of large terms, and these settle it.
    """
    (W, Q), (dW, dQ) = f, change
    idle, rest = jnp.eye(len(W), dtype=W.dtype) - cross(Q, Q), jnp.zeros_like(S)
    if ridge is not None:
        idle -= cross(ridge.value * W, W)
        rest = cross(W, ridge.value * dW + ridge.change / 2 * W)
    rest += dot(idle, idle, S)  # the projector turns; twice, which squares its rounding
    for _ in range(2):
        if beside is not None:
            dQ -= dot(beside.value, cross(beside.value, dQ) + cross(beside.change, Q))
        misfit = cross(Q, dQ) + rest
        dQ -= dot(Q, _halved(misfit + misfit.T))
    return dQ


def _step(f: Halves, M: Given, x: Array, target: Array) -> Array:
    """Refines x toward M x = target. An entry that meets M's large ones then has its own digits."""
    return dot(f.W, cross(f.Q, target - M.times(x)))


def pseudoinverse_tangent(
    found: Pseudoinverse,
    dM: Array,
    ridge: Moving | None = None,
    *,
    careful: bool = True,
    expected: NullSpace | None = None,
    beside: Moving | None = None,
    given: Given | None = None,
) -> Pseudoinverse:
    """The derivative at constant rank, by products of the results, so that it nests.

    Differentiating the SVD or QR themselves gives NaN at repeated singular values. Unless M
    `needs_care`, its null space is the `expected` one, whose coordinates must be zero in dM. Its
    columns are orthogonal to the basis `beside`.
    """
    plain, ridged = found.plain, found.ridged
    # How the row space leans into the null space, on which `basis` times its transpose projects.
    basis = found.null if careful else expected.basis if expected else plain.W[:, :0]
    seen = cross(plain.Q, dM)
    if careful and given:
        pushed = dot(dM if given.wide else given.change, basis)
        lean = dot(plain.W, cross(plain.Q, pushed))
        lean += _step(plain, given, lean, pushed)
    else:
        lean = dot(plain.W, seen, basis)

    def change(f: Halves, ridge: Moving | None, leans: Array | bool = True) -> Halves:
        # With care both halves take S from one product. Its rounding then acts as a change in dM,
        # where two roundings of it would cost the square of the condition number.
        moved = dot(dM, f.W)
        if careful and given and given.wide:  # a W that leans is orthogonal to T
            step = lax.stop_gradient(_step(f, given, f.W, f.Q))
            f = f._replace(W=f.W + jnp.where(leans, step, 0))
            moved = jnp.where(leans, dot(given.change, f.W), moved)
        S = cross(f.Q, moved) if careful else dot(seen if f is plain else cross(f.Q, dM), f.W)
        S = -_halved(S + S.T if ridge is None else S + S.T + ridge.change * cross(f.W, f.W))
        dW = jnp.where(leans, dot(basis, cross(lean, f.W)), 0) + dot(f.W, S)
        turned = dot(f.Q, S)
        if careful and given:  # S may be huge where Q has only rounding in place of M's zeros
            turned = jnp.where(leans, given.times(dot(f.W, S)), turned)
        rough = Halves(dW, moved + turned)
        return Halves(dW, _refined(f, rough, S, ridge, beside)) if careful else rough

    turn = dot(basis, lean.T)
    return found._replace(
        plain=change(plain, None),
        ridged=ridged and change(ridged, ridge, ~found.ridge_covers_null),
        null=-turn - turn.T,
        error=jnp.zeros_like(found.error),
    )
