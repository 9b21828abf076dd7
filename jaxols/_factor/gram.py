"""The factors of a design that is known by its Gram matrix K = W Wᵀ.

The design is then [K, T], with a dual coefficient for each row. It is wide, and A's penalized rows
are G itself, in y's units. With a ridge, only K + ridge is inverted.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols._factor.factors import Factors, factor_shapes
from jaxols._factor.leverage import from_columns
from jaxols._factor.problem import Columns, Problem, Status, is_valid, sanitize, weigh
from jaxols._factor.pseudoinverse import Halves, Pseudoinverse
from jaxols._factor.routes import factorize_columns
from jaxols._factor.stable import noisy_pseudoinverse
from jaxols._factor.unpenalized import Span, span_from, span_of_one
from jaxols._factor.whitener import inflation, whitener
from jaxols._runtime.arithmetic import (
    cross,
    default_rtol,
    dot,
    epsilon,
    finite,
    nonzero,
    norms,
    squares,
    with_slope_of,
)
from jaxols._runtime.batch import in_turn_on_cpu, varying
from jaxols._runtime.primitive import Operation
from jaxols._runtime.rescue import rescue

_LARGE = 256  # rows, from which LAPACK's factor alone is quicker than the kernel's inverse


def _allowance(rtol: Array, size: Array | float) -> Array:
    """How far rounding may take K from symmetric and semidefinite, once its diagonal is one.

    `size` is its largest eigenvalue. Kernels are often computed with some cancellation.
    """
    return epsilon(rtol.dtype) ** 0.5 + 4 * rtol * size


def _scaled(K: Array, sizes: Array) -> Array:
    return K * (1 / sizes)[:, None] * (1 / sizes)[None]


def _largest(K: Array, sizes: Array) -> Array:
    """A bound on the largest eigenvalue of the scaled K, by its rows' sums."""
    return jnp.max(jnp.sum(jnp.abs(lax.stop_gradient(K)) * (1 / sizes)[None], axis=1) / sizes)


def _sizes(diagonal: Array) -> Array:
    """The rows' lengths. One that is nearly zero counts as rounding beside the others."""
    diagonal = lax.stop_gradient(jnp.abs(diagonal))
    return jnp.sqrt(jnp.where(diagonal > 0, diagonal, nonzero(diagonal.max())))


def _live_part(problem: Problem) -> Array:
    K, weights = lax.stop_gradient(problem.X[:, : len(problem.X)]), problem.weights
    return K if weights is None else jnp.where(jnp.outer(weights > 0, weights > 0), K, 0)


def is_symmetric(problem: Problem) -> Array:
    K, rtol = _live_part(problem), problem.rtol
    return jnp.all(jnp.abs(_scaled(K - K.T, _sizes(jnp.diag(K)))) <= _allowance(rtol, 1))


def _has_factor(K: Array) -> Array:
    return lax.linalg.cholesky(K.T, symmetrize_input=False)[-1, -1] > 0  # in LAPACK's order


_is_definite = Operation(
    _has_factor, lambda K: jax.ShapeDtypeStruct((), bool), over_batch=in_turn_on_cpu(_has_factor)
)


def is_semidefinite(problem: Problem) -> Array:
    K = _live_part(problem)
    sizes = _sizes(jnp.diag(K))
    K += jnp.diag(_allowance(problem.rtol, _largest(K, sizes)) * sizes**2)
    return whitener(K, limit=np.inf).trusted if len(K) < _LARGE else _is_definite(K)


class _Inverse(NamedTuple):
    """Of A, which is K in scaled rows and off T's span. Fields are as in `Pseudoinverse`."""

    plain: Array
    ridged: Array | None
    null: Array
    rank: Array
    covers: Array
    semidefinite: Array


def _by_eigenvalues(A: Array, sizes: Array, ridge: Array | None, rtol: Array) -> _Inverse:
    """The stable route. The eigenvalues settle the rank, and give features that have it."""
    values, V = jnp.linalg.eigh(finite(_scaled(A, sizes)))
    top, least = jnp.maximum(values.max(), 1), default_rtol(A.dtype, len(A))
    # A negative eigenvalue shows how large the noise is.
    keep = values > jnp.maximum(jnp.maximum(rtol, least) * top, -2 * values.min())
    features = sizes[:, None] * V * jnp.sqrt(jnp.where(keep, values, 0))[None]
    columns, cutoff = Columns(len(A), False, ()), jnp.full_like(rtol, least)
    found = factorize_columns(Problem(features, None, ridge, cutoff, columns, "svd")).inverse
    halves = found.plain.W, found.ridged and found.ridged.W
    semidefinite = values.min() >= -_allowance(rtol, top)
    return _Inverse(*halves, found.null, found.rank, found.ridge_covers_null, semidefinite)


def _tangent(found: _Inverse, args: Any, dargs: Any) -> _Inverse:
    """At constant rank, by products of the results."""
    dA, dridge = (dargs[0] + dargs[0].T) / 2, dargs[2]
    lean = dot(found.null, dA, found.plain, found.plain.T)  # of the range, into the null space

    def change(W: Array, moved: Array, leans: Array | bool = True) -> Array:
        return jnp.where(leans, dot(lean, W), 0) - dot(W, cross(W, moved)) / 2

    plain, ridged = change(found.plain, dot(dA, found.plain)), found.ridged
    if ridged is not None:
        ridged = change(ridged, dot(dA, ridged) + dridge * ridged, ~found.covers)
    return found._replace(plain=plain, ridged=ridged, null=-lean - lean.T)


def _shapes(A: Any, sizes: Any, ridge: Any, rtol: Any) -> _Inverse:
    rank, flag = (jax.ShapeDtypeStruct((), dtype) for dtype in (jnp.int32, bool))
    return _Inverse(A, None if ridge is None else A, A, rank, flag, flag)  # type: ignore[arg-type]


_stable_inverse = Operation(
    _by_eigenvalues, _shapes, tangent=_tangent, over_batch=in_turn_on_cpu(_by_eigenvalues)
)


def _span(T: Array, f: Factors) -> Span:
    if T.shape[1] <= 1:
        return span_of_one(lax.optimization_barrier(T))
    cutoff = jnp.full_like(f.rtol, default_rtol(T.dtype, len(T)))
    return span_from(noisy_pseudoinverse(T, 0 * norms(T, 0), cutoff), f.live)


def _without_inverse(problem: Problem) -> Factors:
    f = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), factor_shapes(problem))
    X, root, ridge = sanitize(problem)
    f = dataclasses.replace(f, X=X, root=root, ridge=ridge, rtol=problem.rtol)
    T, K = f.columns.split(weigh(root, X))
    span = _span(T, f)
    return dataclasses.replace(f, span=span, slopes=span.solve(K))


def _off_span(f: Factors, filled: bool) -> tuple[Array, Array]:
    """A, and the sizes that its rows were computed from.

    If `filled`, it has a typical eigenvalue in place of those that are zero by construction.
    """
    n, B = len(f.X), f.span.basis
    A = f.X[:, :n] if f.root is None else f.X[:, :n] * jnp.outer(f.root, f.root)
    diagonal = jnp.diag(A)
    typical = lax.stop_gradient(nonzero(diagonal.sum()) / nonzero(f.count).astype(A.dtype))
    if B.size:
        along = dot(A, B)
        inner = cross(B, along)
        along -= dot(B, inner + filled * typical * jnp.eye(len(inner), dtype=A.dtype)) / 2
        A -= dot(jnp.hstack([B, along]), jnp.hstack([along, B]).T)
        diagonal += dot(B * B, jnp.abs(jnp.diag(inner)))
    if filled and f.root is not None:
        A += jnp.diag(jnp.where(f.live, 0, typical))
    return A, _sizes(jnp.where(f.live, diagonal, typical))


def _by_cholesky(f: Factors) -> tuple[_Inverse, Array, Array]:
    """Also its error, and whether it is trusted.

    It is as accurate as K allows wherever the eigenvalues would leave the rank full.
    """
    A, sizes = _off_span(f, filled=True)
    if f.ridge is not None:
        A += f.ridge * jnp.eye(len(A), dtype=A.dtype)
        sizes = jnp.hypot(sizes, jnp.sqrt(lax.stop_gradient(f.ridge)))
    C, definite = whitener(A, sizes**2, limit=np.inf)
    inverse = lax.stop_gradient(
        jnp.sqrt(jnp.max(sizes**2 * squares(C, 0)) * inflation(sizes**2, C))
    )
    top = jnp.maximum(_largest(A, sizes), 1)
    # A ridge says what to do with the small eigenvalues, so it need only stand above their noise.
    cutoff = f.cutoff() if f.ridge is None else jnp.where(f.ridge > 0, epsilon(A.dtype), f.cutoff())
    W, known = f.off_span(C.T), f.expected_null()
    null = jnp.zeros_like(W) if known is None else known.projector()
    rank, yes = f.count - f.span.rank, jnp.bool_(True)
    found = _Inverse(W, None if f.ridge is None else W, null, rank, yes, yes)
    return found, epsilon(A.dtype) * inverse, definite & (cutoff * top * inverse < 1)


def _with(f: Factors, found: _Inverse, error: Array) -> Factors:
    def halves(W: Array) -> Halves:
        return Halves(W, weigh(f.root, W))

    ridged = None if found.ridged is None else halves(found.ridged)
    inverse = Pseudoinverse(
        halves(found.plain), ridged, found.null, found.rank, found.covers, error
    )
    return dataclasses.replace(f, rank=f.span.rank + found.rank, inverse=inverse)


def _stable(problem: Problem) -> tuple[_Inverse, Array]:
    """Also N's diagonal. It starts from the problem, so that a healthy one copies nothing."""
    f = _without_inverse(problem)
    found = _stable_inverse(*_off_span(f, filled=False), f.ridge, f.rtol)
    found = found._replace(ridged=None if found.ridged is None else f.off_span(found.ridged))
    found = found._replace(plain=f.off_span(found.plain))
    diagonal = from_columns(_with(f, found, f.inverse.error), jnp.arange(len(f.X)))[0]
    rough = jnp.diag(found.null) - squares(f.span.basis, 1)
    return found, jnp.where(diagonal > 0, with_slope_of(diagonal, rough), 0)


def factorize_gram(problem: Problem) -> Factors:
    f, valid = _without_inverse(problem), is_valid(problem)
    if not problem.known:
        valid &= is_symmetric(problem)
        # The routes find a negative eigenvalue themselves, unless a ridge or T hides it.
        if problem.ridge is not None or problem.columns.free:
            valid &= is_semidefinite(problem)
    found, error, trusted = _by_cholesky(f)
    trusted &= problem.solver != "svd"
    found, diagonal = varying((found, f.null_diagonal), problem)
    if problem.solver != "cholesky":
        found, diagonal = rescue(valid & ~trusted, (found, diagonal), _stable, problem)
    otherwise = Status.UNTRUSTED if problem.solver == "cholesky" else Status.STABLE
    status = jnp.where(trusted, np.int32(Status.CHOLESKY), np.int32(otherwise))
    status = jnp.where(valid & found.semidefinite, status, np.int32(Status.BAD_INPUT))
    f = _with(f, found, jnp.where(trusted, error, 0))
    return dataclasses.replace(f, status=status, null_diagonal=diagonal)
