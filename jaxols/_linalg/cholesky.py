"""The Cholesky route: one pass where that is accurate, and more wherever the rank is full.

For a Gram matrix K, let v(d) = Σ d_i (K⁻¹)_ii. One pass is off by about 2ε v(diag K). The rounding
of a wide X's long rows also meets its short ones, and spoils the fitted values. So there the
estimate is 2ε √(v(diag K) v(d)), where d is the diagonal that K would have if every row, before its
weight, were as long as the longest. With a ridge, the same is estimated for K + ridge.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxols._jax.arithmetic import (
    accuracy,
    cancellation_floor,
    cross,
    dot,
    epsilon,
    nonzero,
    squares,
)
from jaxols._linalg.pseudoinverse import InverseFactors, NullSpace, Pseudoinverse, Target
from jaxols._linalg.whitener import inflation, whitener

_MOST_PASSES = 6


class _Pass(NamedTuple):
    parts: InverseFactors
    gram: Array  # the Gram matrix of Q stacked on the extra rows
    done: Array
    passes: Array


def _orthonormalize(
    M: Array,
    gram: Array,
    under: Callable[[Array], Array],
    go_on: Callable[[Array], Array],
    definite: Array,
) -> tuple[InverseFactors, Array]:
    """Cholesky QR, repeated until Q is orthonormal (Fukaya and others, 2020), and whether it is.

    `under(W)` is the Gram matrix of any rows stacked under M, times W. Unless `gram` is known to be
    `definite` to rounding, a shift makes it so. One refinement makes the product with R's inverse
    backward stable, as substitution would, and leaves sharded rows where they are.
    """
    (m, k), eye = M.shape, jnp.eye(len(gram), dtype=M.dtype)
    shift = epsilon(M.dtype) * k**0.5 * (4 + min(m, 1024) ** 0.5)  # exceeds the rounding in gram

    def whiten(state: _Pass) -> _Pass:
        (W, Q), K = state.parts, state.gram
        last = squares(K - eye) < 0.5
        K += jnp.where(last | (definite & (state.passes == 0)), 0, shift * K * eye)
        R = lax.linalg.cholesky(K, symmetrize_input=False).T
        W, inverse = jnp.split(lax.linalg.triangular_solve(R, jnp.vstack([W, eye])), 2)
        rough = dot(Q, inverse)
        Q = rough + dot(Q - dot(rough, R), inverse)
        return _Pass(InverseFactors(W, Q), cross(Q, Q) + under(W), last, state.passes + 1)

    scale = lax.rsqrt(jnp.diag(gram))[None]
    start = InverseFactors(eye * scale, M * scale), gram * scale * scale.T
    end = lax.while_loop(
        lambda state: ~state.done & (state.passes < _MOST_PASSES) & go_on(state.parts.W),
        whiten,
        _Pass(*start, jnp.bool_(False), jnp.int32(0)),
    )
    return end.parts, end.done


def _stiff(sizes: Array, Q: Array, roots: Array | None, precision: DTypeLike) -> Array:
    """Whether heavy rows are dependent, so that their rounding swamps light rows that matter.

    Equilibrated `sizes` hide the `roots` of the weights where a column has only light rows, though
    its coefficient is in the data's own units.
    """
    leverage, eps = squares(Q, 1), epsilon(Q.dtype)

    def spread(weights: Array) -> Array:
        heavy = jnp.max(weights * jnp.maximum(1 - leverage, eps))
        return heavy * jnp.max(leverage / nonzero(weights))

    own = spread(squares(sizes, 1))
    given = own if roots is None else jnp.maximum(own, spread(roots**2))
    return eps * jnp.sqrt(own * given) > accuracy(precision) / 4


class _Gram(NamedTuple):
    """MᵀM, with a typical eigenvalue in place of those that are zero by construction."""

    K: Array
    null: NullSpace | None
    fill: Array  # the square root of that eigenvalue
    sizes: Array  # K's diagonal before T was projected out, which sets its rounding
    even: Array  # the diagonal that K would have if every row of X were as long as the longest

    def ridged(self, ridge: Array) -> Array:
        return self.K + ridge * jnp.eye(len(self.K), dtype=self.K.dtype)

    def in_range(self) -> Array:
        """Whether no square has overflowed or been flushed to zero."""
        safe = float(jnp.finfo(self.K.dtype).tiny) / epsilon(self.K.dtype)
        return jnp.all((jnp.diag(self.K) > safe) & (jnp.diag(self.K) < 1 / safe))

    def off_null(self, W: Array) -> Array:
        return W if self.null is None else self.null.remove(W)

    def under(self, W: Array) -> Array:
        """The Gram matrix of the rows that this stacks under M, times W."""
        return _gram_of(self.fill * self.null.part(W)) if self.null else jnp.zeros_like(W)

    def condition(self, W: Array) -> Array:
        """Bounds the inverse of M's least singular value, once that is equilibrated."""
        return jnp.sqrt(inflation(self.sizes, W.T))

    def error(self, C: Array) -> Array:
        """The relative error of one pass. In a wide X, long rows spoil short ones too."""
        own, even = inflation(jnp.diag(self.K), C), inflation(self.even, C)
        return 2 * epsilon(C.dtype) * jnp.sqrt(own * jnp.maximum(own, even))


class _Found(NamedTuple):
    plain: InverseFactors
    ridged: InverseFactors | None
    error: Array
    trusted: Array


def _gram_of(A: Array) -> Array:
    return cross(A, A)


def _largest(gram: _Gram) -> Array:
    """Bounds the largest singular value of the equilibrated M, or is one."""
    scale = lax.rsqrt(gram.sizes)[None]
    return jnp.maximum(squares(_gram_of(gram.K * scale * scale.T)) ** 0.125, 1)


def _one_pass(target: Target, gram: _Gram, top: Array | float) -> tuple[_Found, Array]:
    """One Cholesky pass, and whether K was positive definite. `top` is at least `_largest`."""
    M, ridge = target.M, target.ridge

    def parts(C: Array) -> InverseFactors:
        W = gram.off_null(C.T)
        return InverseFactors(W, dot(M, W))

    eps, (C, definite) = epsilon(M.dtype), whitener(gram.K, limit=0.5)
    error, condition = gram.error(C), gram.condition(C.T)
    trusted = gram.in_range() & definite & (error + eps * condition < accuracy(target.precision))
    trusted &= target.rtol * condition * top < 1  # the stable route would find the same rank
    ridged = None if ridge is None else parts(whitener(gram.ridged(ridge), limit=0.5).C)
    return _Found(parts(C), ridged, error, trusted), definite


def _more_passes(target: Target, gram: _Gram, needed: Array, definite: Array) -> _Found:
    """As accurate as Householder's QR, and trusted wherever the stable route would lose no rank."""
    M, ridge, rounding, rtol, precision, _, beside, *_ = target
    scale, top = lax.rsqrt(gram.sizes)[None], _largest(gram)

    def full_rank(W: Array) -> Array:
        return jnp.maximum(rtol, epsilon(M.dtype)) * top * gram.condition(W) < 1

    def parts(W: Array, Q: Array) -> InverseFactors:
        # M is orthogonal to `beside` only to rounding, which W magnifies by the condition number.
        return InverseFactors(
            gram.off_null(W), Q if beside is None else Q - dot(beside, cross(beside, Q))
        )

    (W, Q), done = _orthonormalize(M, gram.K, gram.under, lambda W: needed & full_rank(W), definite)
    done &= full_rank(W) & ~_stiff(rounding.sizes(M) * scale, Q, rounding.row_scales, precision)
    found = _Found(parts(W, Q), None, jnp.zeros((), M.dtype), done)
    if ridge is None:
        return found

    def under(W: Array) -> Array:
        return gram.under(W) + _gram_of(jnp.sqrt(ridge) * W)

    (W, Q), also = _orthonormalize(M, gram.ridged(ridge), under, lambda W: done, definite)
    return found._replace(ridged=parts(W, Q), trusted=done & also)


def _ridge_alone(target: Target, gram: _Gram, ridge: Array) -> _Found:
    """One pass on MᵀM + ridge, whatever M's rank. It must be accurate in the data's own dtype."""
    shifted = gram._replace(K=gram.ridged(ridge), sizes=gram.sizes + ridge, even=gram.even + ridge)
    parts, _, error, trusted = _one_pass(target._replace(ridge=None), shifted, len(gram.K) ** 0.5)[
        0
    ]
    precision = target.precision
    trusted &= error * (epsilon(precision) / epsilon(error.dtype)) < accuracy(precision)
    if target.beside is not None:  # a tall design needs its projector where the leverage is high
        leverage = squares(target.beside, 1) + squares(parts.Q, 1)
        trusted &= jnp.all(1 - leverage >= cancellation_floor(error, precision))
    return _Found(parts, parts, error, trusted)


def _first_trusted(first: _Found, second: _Found) -> _Found:
    return jax.tree.map(lambda a, b: jnp.where(first.trusted, a, b), first, second)


def _thoroughly(target: Target, gram: _Gram) -> _Found:
    """In as many passes as it takes, unless wider arithmetic makes one enough."""
    if target.M.dtype != target.precision:
        return _one_pass(target, gram, _largest(gram))[0]
    found, definite = _one_pass(target, gram, len(gram.K) ** 0.5)
    needed = gram.in_range() & ~found.trusted
    return _first_trusted(_more_passes(target, gram, needed, definite), found)


class Attempt(NamedTuple):
    found: Pseudoinverse
    trusted: Array  # whether that is accurate, and M's only null space is the given one


def cholesky_route(target: Target, *, thorough: bool) -> Attempt:
    M, rounding, null = target.M, target.rounding, target.null
    K, rank = _gram_of(M), jnp.int32(M.shape[1])
    projector, typical = jnp.zeros_like(K), jnp.zeros((), M.dtype)
    if null is not None:
        rank, projector = rank - null.size, null.projector()
        typical = jnp.trace(K) / nonzero(rank).astype(M.dtype)
        K += projector * typical
    sizes = jnp.diag(K) + squares(rounding.rows) * rounding.columns**2
    gram = _Gram(K, null, jnp.sqrt(typical), sizes, rounding.evened(jnp.diag(K)))

    # Without the barrier, XLA folds a wide X's transposition into a slower kind of product.
    target = target._replace(
        M=lax.platform_dependent(M, cpu=lax.optimization_barrier, default=lambda M: M)
    )
    ridge = None if target.ranked else target.ridge
    if thorough:
        found = _thoroughly(target, gram)
        found = found if ridge is None else _first_trusted(found, _ridge_alone(target, gram, ridge))
    elif ridge is None:
        found = _one_pass(target, gram, len(K) ** 0.5)[0]
    else:
        found = _ridge_alone(target, gram, ridge)
    plain, ridged, error, trusted = found
    return Attempt(Pseudoinverse(plain, ridged, projector, rank, jnp.bool_(False), error), trusted)
