"""The span of the unpenalized columns T, and projecting it out."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxols._jax.arithmetic import (
    column_noise,
    cross,
    dot,
    epsilon,
    nonzero,
    norms,
    on_kernel,
    squares,
)
from jaxols._jax.operation import Operation
from jaxols._linalg.pseudoinverse import InverseFactors, Pseudoinverse
from jaxols._linalg.tangent import pseudoinverse_tangent


def _off_span(basis: Array, v: Array) -> Array:
    v = v - dot(basis, cross(basis, v))
    # A second pass clears the rounding that a large mean leaves behind.
    return v - lax.stop_gradient(dot(basis, cross(basis, v)))


_in_one_step = Operation(_off_span, lambda basis, v: v, kernel=lambda basis, v: {}, elementary=True)


class Span(NamedTuple):
    """An orthonormal basis of T, with zeros past its rank: T† = W basisᵀ."""

    basis: Array
    W: Array
    null: Array  # projects on T's null space
    rank: Array

    def solve(self, v: Array) -> Array:
        """T† v."""
        return dot(self.W, cross(self.basis, v))

    def remove(self, v: Array) -> Array:
        """v's residuals on T."""
        if not self.basis.shape[1]:
            return v
        return (_in_one_step if on_kernel(self.basis, v) else _off_span)(self.basis, v)

    def as_pseudoinverse(self) -> Pseudoinverse:
        halves, zero = InverseFactors(self.W, self.basis), jnp.zeros((), self.W.dtype)
        return Pseudoinverse(halves, None, self.null, self.rank, zero, zero)

    def tangent(self, dT: Array, *, careful: bool) -> "Span":
        if not self.basis.shape[1]:
            return self
        # One column has no conditioning, and if it is zero then so is its change.
        change = pseudoinverse_tangent(
            self.as_pseudoinverse(), dT, careful=careful and len(self.W) > 1
        )
        return Span(change.plain.Q, change.plain.W, change.null, self.rank)


def span_of_one(T: Array) -> Span:
    """The span of at most one column, which needs no factorization."""
    t, size, present = T.shape[1], nonzero(norms(T, 0))[None], jnp.any(T != 0)
    length = jnp.sqrt(nonzero(squares(T / size, 0)))[None]
    W = jnp.where(present, 1 / (size * length), 0).reshape(t, t)
    null = jnp.full((t, t), ~present, T.dtype)
    return Span(T / size / length, W, null, present.astype(jnp.int32))


def span_from(found: Pseudoinverse, live: Array) -> Span:
    Q = jnp.where(live[:, None], found.plain.Q, 0)
    # One Newton-Schulz step squares Cholesky's loss of orthogonality.
    polish = (3 * jnp.eye(Q.shape[1], dtype=Q.dtype) - cross(Q, Q)) / 2
    return Span(dot(Q, polish), dot(found.plain.W, polish), found.null, found.rank)


class Partialled(NamedTuple):
    Z: Array  # W's residuals on T
    slopes: Array  # its coefficients on T
    sizes: Array  # of its columns, before cancellation
    unsure: Array  # whether a column counts as spanned that wider arithmetic might keep


def _relative_squares(Z: Array, size: Array) -> Array:
    return squares(Z * (1 / nonzero(size))[None], 0)


def partial_out(
    T: Array, span: Span, W: Array, root: Array | None, precision: DTypeLike
) -> Partialled:
    slopes = span.solve(W)
    if T.shape[1] == 0:
        return Partialled(W, slopes, jnp.zeros(W.shape[1], W.dtype), jnp.bool_(False))
    Z = W - dot(span.basis, cross(span.basis, W))
    again = cross(span.basis, Z)  # the rounding that a large mean leaves behind
    Z, slopes = Z - dot(span.basis, again), slopes + dot(span.W, again)
    size = dot(norms(T, 0), jnp.abs(slopes))
    # A column in T's span leaves noise, which could pass for signal beside smaller columns.
    left = _relative_squares(Z, size)
    if root is not None:  # what is left may be small only because its rows are light
        roots = nonzero(root)[:, None]
        unweighted = dot(norms(T / roots, 0), jnp.abs(slopes))
        left = jnp.maximum(left, _relative_squares(Z / roots, unweighted))
    least = column_noise(precision, widened=True)
    noise = 8 * epsilon(precision) if W.dtype == precision else least
    spanned = (left <= noise**2) & (size > 0)
    unsure = jnp.any(spanned & (left > least**2))
    return Partialled(jnp.where(spanned[None], 0, Z), slopes, jnp.where(spanned, 0, size), unsure)
