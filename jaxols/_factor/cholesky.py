"""The Cholesky route: one pass where that is accurate, and more wherever the rank is full."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._factor.decompositions import over
from jaxols._factor.pseudoinverse import Halves, NullSpace, Pseudoinverse, Rounding
from jaxols._factor.whitener import inflation, whitener
from jaxols._runtime.arithmetic import accuracy, cross, dot, epsilon, nonzero, squares
from jaxols._runtime.batch import anywhere

_MOST_PASSES = 6


class _Pass(NamedTuple):
    halves: Halves
    gram: Array  # of Q, and of the rows stacked under it
    done: Array
    count: Array


def orthonormalize(
    M: Array,
    gram: Array,
    under: Callable[[Array], Array] = jnp.zeros_like,
    go_on: Callable[[Array], Array | bool] = lambda W: True,
) -> tuple[Halves, Array]:
    """Cholesky QR, repeated until Q is orthonormal (Fukaya and others, 2020), and whether it is.

    `under(W)` is the Gram matrix of the rows stacked under M, times W. Substitution, unlike a
    product with the inverse, keeps each pass backward stable.
    """
    (m, k), eye = M.shape, jnp.eye(len(gram), dtype=M.dtype)
    shift = epsilon(M.dtype) * k**0.5 * (4 + min(m, 1024) ** 0.5)  # above the Gram's rounding

    def whiten(state: _Pass) -> _Pass:
        (W, Q), K = state.halves, state.gram
        last = squares(K - eye) < 0.5
        R = lax.linalg.cholesky(K * (1 + jnp.where(last, 0, shift) * eye), symmetrize_input=False).T
        W, Q = over(W, R), over(Q, R)
        return _Pass(Halves(W, Q), cross(Q, Q) + under(W), last, state.count + 1)

    scale = lax.rsqrt(jnp.diag(gram))[None]
    end = lax.while_loop(
        lambda state: ~state.done & (state.count < _MOST_PASSES) & go_on(state.halves.W),
        whiten,
        _Pass(
            Halves(eye * scale, M * scale), gram * scale * scale.T, jnp.bool_(False), jnp.int32(0)
        ),
    )
    return end.halves, end.done


def _stiff(M: Array, Q: Array) -> Array:
    """Whether heavy rows are dependent, so that their rounding swamps light rows that matter."""
    sizes, leverage, eps = squares(M, 1), squares(Q, 1), epsilon(M.dtype)
    heavy = jnp.max(sizes * jnp.maximum(1 - leverage, eps))
    return eps * heavy * jnp.max(leverage / nonzero(sizes)) > accuracy(M.dtype) / 4


def cholesky_route(
    M: Array, ridge: Array | None, rounding: Rounding, rtol: Array, null: NullSpace | None
) -> tuple[Pseudoinverse, Array]:
    """Factor M, and say whether that was accurate and M's only null space is the given one."""
    k, eps = M.shape[1], epsilon(M.dtype)
    K, rank, projector = cross(M, M), jnp.int32(k), jnp.zeros((k, k), M.dtype)
    if null is not None:
        # K is singular there by construction; a typical eigenvalue keeps it well conditioned.
        rank, projector = rank - null.size, null.projector()
        typical = jnp.trace(K) / nonzero(rank).astype(M.dtype)
        K += projector * typical
    diagonal, safe = jnp.diag(K), float(jnp.finfo(M.dtype).tiny) / eps  # squares flush below it
    in_range = jnp.all((diagonal > safe) & (diagonal < 1 / safe))
    sizes = diagonal + squares(rounding.rows) * rounding.columns**2

    def condition(W: Array) -> Array:
        """Bounds the inverse of M's least singular value, once that is equilibrated."""
        return jnp.sqrt(inflation(sizes, W.T))

    def off_null(W: Array) -> Array:
        return W if null is None else null.remove(W)

    def ridged(K: Array) -> Array:
        return K + ridge * jnp.eye(k, dtype=M.dtype)

    def once(C: Array) -> Halves:
        return Halves(off_null(C.T), dot(M, off_null(C.T)))

    C, trusted = whitener(K)
    error = 2 * eps * inflation(diagonal, C)
    trusted &= in_range & (error + eps * condition(C.T) < accuracy(M.dtype))
    trusted &= rtol * condition(C.T) * k**0.5 < 1  # the stable route would find the same rank
    first = once(C), None if ridge is None else once(whitener(ridged(K)).C), error, trusted

    def under(W: Array) -> Array:
        if null is None:
            return jnp.zeros_like(W)
        along = dot(projector, W) * jnp.sqrt(typical)
        return cross(along, along)

    def again() -> tuple[Halves, Halves | None, Array, Array]:
        scale = lax.rsqrt(sizes)
        correlations = K * scale[:, None] * scale[None]
        top = squares(dot(correlations, correlations)) ** 0.125  # bounds the largest singular value

        def full_rank(W: Array) -> Array:
            return jnp.maximum(rtol, eps) * jnp.maximum(top, 1) * condition(W) < 1

        needed = in_range & ~trusted
        (W, Q), done = orthonormalize(M, K, under, lambda W: needed & full_rank(W))
        done &= full_rank(W) & ~_stiff(M * scale[None], Q)
        plain, other = Halves(off_null(W), Q), None
        if ridge is not None:
            root = jnp.sqrt(ridge)
            (W, Q), also = orthonormalize(
                M, ridged(K), lambda W: under(W) + cross(root * W, root * W), lambda W: done
            )
            other, done = Halves(off_null(W), Q), done & also
        return jax.tree.map(
            lambda new, old: jnp.where(done, new, old),
            (plain, other, jnp.zeros_like(error), done),
            first,
        )

    plain, other, error, trusted = lax.cond(anywhere(in_range & ~trusted), again, lambda: first)
    return Pseudoinverse(plain, other, projector, rank, jnp.bool_(False), error), trusted
