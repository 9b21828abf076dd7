"""How a matrix's pseudoinverse changes when the matrix does."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxols._jax.arithmetic import accuracy, cross, dot, epsilon
from jaxols._linalg.pseudoinverse import InverseFactors, NullSpace, Pseudoinverse


class Moving(NamedTuple):
    value: Array
    change: Array


class Moved(NamedTuple):
    """A change in the factors that keeps Q = M W, though not Q's columns orthonormal."""

    W: Array
    dQ: Array
    dW: Array | None = None


class Unprojected(Protocol):
    """M with its zeros, before T was projected out. Its products are right up to T's span."""

    def times(self, x: Array) -> Array:
        """M x."""

    def into_null(self) -> Array:
        """M† dM times the projector on M's null space."""

    def moved(self, h: InverseFactors, off_null: Array | bool) -> Moved:
        """With W refined, so that an entry which meets M's large ones has its own digits."""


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
    f: InverseFactors, change: InverseFactors, S: Array, ridge: Moving | None, beside: Moving | None
) -> Array:
    """Refine dQ by two identities: QᵀQ + ridge WᵀW is a projector, and Q is orthogonal to `beside`.

    In M's heavy rows dQ is the small difference of large terms, and these settle it.
    """
    (W, Q), (dW, dQ) = f, change
    idle, rest = jnp.eye(len(W), dtype=W.dtype) - cross(Q, Q), jnp.zeros_like(S)
    if ridge is not None:
        idle -= cross(ridge.value * W, W)
        rest = cross(W, ridge.value * dW + ridge.change / 2 * W)
    # `idle` projects on the unused columns. Its fourth power has too little rounding for S to
    # magnify.
    idle = dot(idle, idle)
    rest += dot(idle, idle, S)
    for _ in range(2):
        if beside is not None:
            dQ -= dot(beside.value, cross(beside.value, dQ) + cross(beside.change, Q))
        misfit = cross(Q, dQ) + rest
        dQ -= dot(Q, _halved(misfit + misfit.T))
    return dQ


def pseudoinverse_tangent(
    found: Pseudoinverse,
    dM: Array,
    ridge: Moving | None = None,
    *,
    careful: bool = True,
    known: Moving | None = None,
    beside: Moving | None = None,
    unprojected: Unprojected | None = None,
) -> Pseudoinverse:
    """The derivative at constant rank, by products of the results, so that it nests.

    Differentiating the SVD or QR themselves gives NaN at repeated singular values. Unless M
    `needs_care`, its null space is spanned by the basis `known` and by coordinates that are zero
    in dM. Its columns are orthogonal to the basis `beside`.
    """
    plain, ridged = found.plain, found.ridged
    # How the row space turns into the null space, on which `basis` times its transpose projects.
    seen, unprojected = cross(plain.Q, dM), unprojected if careful else None
    if careful:
        basis, into_null = (
            found.null,
            unprojected.into_null() if unprojected else dot(plain.W, seen, found.null),
        )
    else:
        basis, turn = known or (plain.W[:, :0],) * 2
        into_null = dot(basis, cross(basis, turn)) - turn

    def change(
        f: InverseFactors, ridge: Moving | None, off_null: Array | bool = True
    ) -> InverseFactors:
        # With care both factors take S from one product. Its rounding then acts as a change in dM,
        # where two roundings of it would cost the square of the condition number.
        W, moved, drift = (
            unprojected.moved(f, off_null) if unprojected else Moved(f.W, dot(dM, f.W))
        )
        S = cross(f.Q, moved) if careful else dot(seen if f is plain else cross(f.Q, dM), W)
        if unprojected and beside:  # Q is orthogonal to it only to rounding
            S -= dot(cross(f.Q, beside.value), cross(beside.value, moved))
        if ridge is not None:
            S += cross(W, ridge.change / 2 * W + (0 if drift is None else ridge.value * drift))
        S = -_halved(S + S.T)
        dW = jnp.where(off_null, dot(basis, cross(into_null, W)), 0) + dot(f.W, S)
        dW += 0 if drift is None else drift
        turned = dot(f.Q, S)
        if unprojected:  # a huge S would magnify the rounding that Q has at M's zeros
            turned = jnp.where(off_null, unprojected.times(dot(W, S)), turned)
        rough = InverseFactors(dW, moved + turned)
        return (
            InverseFactors(dW, _refined(InverseFactors(W, f.Q), rough, S, ridge, beside))
            if careful
            else rough
        )

    turn = dot(basis, into_null.T)
    return found._replace(
        plain=change(plain, None),
        ridged=ridged and change(ridged, ridge, ~found.ridge_covers_null),
        null=-turn - turn.T,
        error=jnp.zeros_like(found.error),
    )
