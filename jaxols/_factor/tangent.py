"""How a matrix's pseudoinverse changes when the matrix does."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._factor.pseudoinverse import Halves, NullSpace, Pseudoinverse
from jaxols._runtime.arithmetic import accuracy, cross, dot, epsilon
from jaxols._runtime.batch import anywhere
from jaxols._runtime.primitive import Operation


class Moving(NamedTuple):
    value: Array
    change: Array


def _lean_toward(basis: Array, Q: Array, roots: list[Array], dM: Array) -> list[Array]:
    """How the row space leans into the null space: the change in its projector, and in each W.

    `basis` times its transpose projects on the null space.
    """
    lean = dot(roots[0], cross(Q, dot(dM, basis)))
    turn = dot(basis, lean.T)
    return [-turn - turn.T, *(dot(basis, cross(lean, W)) for W in roots)]


def _either(deficient: Array, bases: Any, f: Callable[[Array], Any]) -> Any:
    return lax.cond(deficient, lambda: f(bases[0]), lambda: f(bases[1]))


def _leaning(dM: Array, Q: Array, roots: list[Array], deficient: Array, bases: Any) -> list[Array]:
    return _either(deficient, bases, lambda basis: _lean_toward(basis, Q, roots, dM))


def _leaning_back(
    pulled: list[Array], Q: Array, roots: list[Array], deficient: Array, bases: Any
) -> Array:
    def back(basis: Array) -> Array:
        return jax.linear_transpose(partial(_lean_toward, basis, Q, roots), Q)(pulled)[0]

    return _either(deficient, bases, back)


# One step, as JAX's own transpose of a `cond` copies all that it reads.
_lean = Operation(
    _leaning, lambda dM, Q, roots, *_: [roots[0]] * (1 + len(roots)), transpose=_leaning_back
)


def _halved(S: Array) -> Array:
    """The triangle that adds up to a symmetric S with its transpose.

    Any such matrix would do below, but a triangle keeps W's later columns, which may be far longer,
    out of the earlier ones.
    """
    return jnp.triu(S, 1) + S * jnp.eye(len(S), dtype=S.dtype) / 2


def _is_graded(W: Array) -> Array:
    """Whether W's columns are so unequal that an error in the square of their ratio would show."""
    lengths = jnp.max(jnp.abs(lax.stop_gradient(W)), axis=0, initial=0)
    ratio = jnp.max(lengths, initial=0) / jnp.min(lengths, initial=jnp.inf, where=lengths > 0)
    return ratio > (accuracy(W.dtype) / epsilon(W.dtype) / 16) ** 0.5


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


def _change(
    f: Halves, dM: Array, lean: Array, ridge: Moving | None, beside: Moving | None
) -> Halves:
    # Both halves take S from this one product. Its rounding then acts as a change in dM, where two
    # roundings of it would cost the square of the condition number.
    moved = dot(dM, f.W)
    S = cross(f.Q, moved)
    S = -_halved(S + S.T if ridge is None else S + S.T + ridge.change * cross(f.W, f.W))
    change = Halves(lean + dot(f.W, S), moved + dot(f.Q, S))
    graded = anywhere(_is_graded(f.W))
    return change._replace(
        Q=lax.cond(graded, lambda: _refined(f, change, S, ridge, beside), lambda: change.Q)
    )


def pseudoinverse_tangent(
    found: Pseudoinverse,
    dM: Array,
    ridge: Moving | None = None,
    expected: NullSpace | None = None,
    beside: Moving | None = None,
) -> Pseudoinverse:
    """The derivative at constant rank, by products of the results, so that it nests.

    Differentiating the SVD or QR themselves gives NaN at repeated singular values. It is cheaper
    where the null space is just the `expected` one, whose coordinates must be zero in dM. M's
    columns are orthogonal to the basis `beside`.
    """
    plain, ridged = found.plain, found.ridged
    roots, k = [f.W for f in (plain, ridged) if f], len(plain.W)
    basis, size = (expected.basis, expected.size) if expected else (plain.W[:, :0], 0)
    dnull, *leans = _lean(dM, plain.Q, roots, anywhere(found.rank + size < k), (found.null, basis))

    if ridged:
        ridged = _change(ridged, dM, jnp.where(found.ridge_covers_null, 0, leans[1]), ridge, beside)
    dplain, zero = _change(plain, dM, leans[0], None, beside), jnp.zeros_like(found.error)
    return found._replace(plain=dplain, ridged=ridged, null=dnull, error=zero)
