"""The factors of a design that is known by its Gram matrix K = W Wᵀ.

The design is then [K, T], with a dual coefficient for each row. It is wide, and A's penalized rows
are G itself, in y's units. With a ridge, only K + ridge is inverted. Heavy columns of W, which
would have cost K its digits, may stand between K and T, with coefficients of their own.

G inverts PKP + λ, where P projects off T, and T's coefficients are T†(y - Kα) for α = Gy. A new
row is [k, t], and where a formula needs ‖Wᵀa - x‖², that is k(x, x) - 2 a·k + aᵀKa.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols._jax.arithmetic import (
    cross,
    default_rtol,
    dot,
    epsilon,
    finite,
    nonzero,
    norms,
    offset_noise,
    squares,
    with_slope_of,
)
from jaxols._jax.batch import in_turn_on_cpu, varying
from jaxols._jax.operation import Operation
from jaxols._jax.repair import repair
from jaxols._linalg.factors import Factors, factor_shapes
from jaxols._linalg.leverage import from_columns
from jaxols._linalg.problem import Columns, Problem, Status, is_valid, sanitize, weigh
from jaxols._linalg.pseudoinverse import InverseFactors, Pseudoinverse
from jaxols._linalg.routes import factorize_columns
from jaxols._linalg.stable import noisy_pseudoinverse
from jaxols._linalg.unpenalized import Span, span_from, span_of_one
from jaxols._linalg.whitener import whitener

_LARGE = 256  # rows, from which LAPACK's factor alone is quicker than the kernel's inverse


def _allowance(rtol: Array, n: int) -> Array:
    """How far rounding may take a K of n rows from semidefinite, once its diagonal is one.

    Kernels are often computed with some cancellation.
    """
    return epsilon(rtol.dtype) ** 0.5 + 4 * rtol * n**0.5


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


def least_rtol(problem: Problem) -> tuple[float, float]:
    """K's least eigenvalue, and an `rtol` at which it would pass for semidefinite."""
    K = _live_part(problem)
    scaled = np.linalg.eigvalsh(_scaled(K, _sizes(jnp.diag(K))))[0]
    return np.linalg.eigvalsh(K)[0], -scaled / 2 / len(K) ** 0.5


def _has_factor(K: Array) -> Array:
    return lax.linalg.cholesky(K.T, symmetrize_input=False)[-1, -1] > 0  # in LAPACK's order


_is_definite = Operation(
    _has_factor, lambda K: jax.ShapeDtypeStruct((), bool), over_batch=in_turn_on_cpu(_has_factor)
)


def is_semidefinite(problem: Problem) -> Array:
    K = _live_part(problem)
    sizes = _sizes(jnp.diag(K))
    K += jnp.diag(_allowance(problem.rtol, len(K)) * sizes**2)
    return whitener(K, limit=np.inf).trusted if len(K) < _LARGE else _is_definite(K)


class _Rounding(NamedTuple):
    sizes: Array  # the size of the numbers that each row of A was computed from
    offset: Array  # the noise that projecting T out leaves in the eigenvalues of the scaled A


class _Inverse(NamedTuple):
    """Of A, which is K in scaled rows and off T's span. Fields are as in `Pseudoinverse`."""

    plain: Array
    ridged: Array | None
    null: Array
    rank: Array
    covers: Array
    semidefinite: Array


def _features(values: Array, V: Array, keep: Array, noise: Array) -> Array:
    """Rows with the kept eigenvalues, and with no row in a dependency that only noise puts there.

    In a light row, that noise would pass for a large share.
    """
    kept, null = jnp.where(keep[None], V, 0), jnp.where(keep[None], 0, V)
    tilt = noise * jnp.sqrt(squares(kept / jnp.where(keep, values, 1)[None], 1))
    tilt = jnp.minimum(tilt, epsilon(V.dtype) ** 0.5)  # or removing it would move K by more
    null = jnp.where((jnp.sqrt(squares(null, 1)) > tilt)[:, None], null, 0)
    features = kept * jnp.sqrt(jnp.abs(values))[None]
    return features - dot(null, cross(null, features))


def _root(A: Array, rounding: _Rounding, rtol: Array) -> tuple[Array, Array]:
    """Features that have A and its rank, and whether it is semidefinite."""
    values, V = jnp.linalg.eigh(finite(_scaled(A, rounding.sizes)))
    top, least = jnp.maximum(values.max(), 1), default_rtol(A.dtype, len(A))
    # A negative eigenvalue shows how large the noise is.
    noise = jnp.maximum(least * top + rounding.offset, -2 * values.min())
    features = _features(values, V, values > jnp.maximum(rtol * top, noise), noise)
    semidefinite = values.min() >= -_allowance(rtol, len(A)) - least * top - rounding.offset
    return rounding.sizes[:, None] * features, semidefinite


def _by_eigenvalues(A: Array, rounding: _Rounding, ridge: Array | None, rtol: Array) -> _Inverse:
    """The stable route. The eigenvalues settle the rank, and give features that have it."""
    features, semidefinite = _root(A, rounding, rtol)
    least = jnp.full_like(rtol, default_rtol(A.dtype, len(A)))
    problem = Problem(features, None, ridge, least, Columns(len(A), False, ()), "svd")
    found = factorize_columns(problem).inverse
    parts = found.plain.W, found.ridged and found.ridged.W
    return _Inverse(*parts, found.null, found.rank, found.ridge_covers_null, semidefinite)


def _tangent(found: _Inverse, args: Any, dargs: Any) -> _Inverse:
    """At constant rank, by products of the results."""
    dA, dridge = (dargs[0] + dargs[0].T) / 2, dargs[2]
    into_null = dot(found.null, dA, found.plain, found.plain.T)  # of the range, into the null space

    def change(W: Array, moved: Array, off_null: Array | bool = True) -> Array:
        return jnp.where(off_null, dot(into_null, W), 0) - dot(W, cross(W, moved)) / 2

    plain, ridged = change(found.plain, dot(dA, found.plain)), found.ridged
    if ridged is not None:
        ridged = change(ridged, dot(dA, ridged) + dridge * ridged, ~found.covers)
    return found._replace(plain=plain, ridged=ridged, null=-into_null - into_null.T)


def _shapes(A: Any, rounding: Any, ridge: Any, rtol: Any) -> _Inverse:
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


def _off_span(f: Factors) -> tuple[Array, _Rounding]:
    """A, with a typical eigenvalue in place of those that are zero by construction."""
    n, B = len(f.X), f.span.basis
    S = f.X[:, :n] if f.root is None else f.X[:, :n] * jnp.outer(f.root, f.root)
    typical = lax.stop_gradient(nonzero(jnp.diag(S).sum()) / nonzero(f.count).astype(S.dtype))
    A = S if f.root is None else S + jnp.diag(jnp.where(f.live, 0, typical))
    if not B.size:
        return A, _Rounding(_sizes(jnp.diag(A)), jnp.zeros((), A.dtype))
    along = dot(S, B)
    inner = cross(B, along)
    along -= dot(B, inner + typical * jnp.eye(len(inner), dtype=S.dtype)) / 2
    sizes = _sizes(jnp.diag(A) + dot(B * B, jnp.abs(jnp.diag(inner)) + typical))
    rounding = _Rounding(sizes, offset_noise(S.dtype) * _largest(S, sizes))
    return A - dot(jnp.hstack([B, along]), jnp.hstack([along, B]).T), rounding


def projected_gram(problem: Problem) -> tuple[Factors, Array, Array]:
    """Factors without an inverse, that A, and the noise that projecting has left in it."""
    A, (sizes, offset) = _off_span(f := _without_inverse(problem))
    return f, A, offset * sizes.max() ** 2


def _completed(f: Factors, found: _Inverse) -> _Inverse:
    """From the inverse of that A to the one without its typical eigenvalues."""
    if (known := f.expected_null()) is None:
        return found
    plain, ridged = jax.tree.map(f.off_span, found[:2])
    null, rank = found.null + known.projector(), found.rank - known.size
    return found._replace(plain=plain, ridged=ridged, null=null, rank=rank)


def _by_cholesky(f: Factors, unit: Array) -> tuple[_Inverse, Array, Array]:
    """The inverse by Cholesky, its relative error, and whether it can be trusted.

    It is as accurate as K allows wherever the eigenvalues would leave the rank full. K's entries
    were rounded to this `unit`.
    """
    (A, (sizes, _)), n, cutoff = _off_span(f), len(f.X), f.cutoff()
    if f.ridge is not None:
        A += f.ridge * jnp.eye(n, dtype=A.dtype)
        sizes = jnp.hypot(sizes, jnp.sqrt(lax.stop_gradient(f.ridge)))
        # A ridge says what to do with small eigenvalues, so it need only stand above their noise.
        cutoff = jnp.where(f.ridge > 0, unit, cutoff)
    C, definite = whitener(A, sizes**2, limit=np.inf)
    inflations = lax.stop_gradient(sizes**2 * squares(C, 0))
    inverse = jnp.sqrt(inflations.max() * inflations.sum())  # about the scaled inverse's norm
    if f.ridge is not None:
        inverse = jnp.minimum(inverse, sizes.max() ** 2 / lax.stop_gradient(f.ridge))
    # No scaled eigenvalue is above n.
    trusted = definite & ((cutoff + offset_noise(A.dtype) * bool(f.columns.free)) * n * inverse < 1)
    yes, ridged = jnp.bool_(True), None if f.ridge is None else C.T
    found = _Inverse(C.T, ridged, jnp.zeros_like(C), jnp.int32(n), yes, yes)
    return _completed(f, found), epsilon(A.dtype) * inverse, trusted


def _with(f: Factors, found: _Inverse, error: Array) -> Factors:
    def parts(W: Array) -> InverseFactors:
        return InverseFactors(W, weigh(f.root, W))

    ridged = None if found.ridged is None else parts(found.ridged)
    inverse = Pseudoinverse(parts(found.plain), ridged, found.null, found.rank, found.covers, error)
    return dataclasses.replace(f, rank=f.span.rank + found.rank, inverse=inverse)


def _stable(problem: Problem) -> tuple[_Inverse, Array]:
    """The inverse and N's diagonal. It starts from K, so a healthy problem stores nothing."""
    f = _without_inverse(problem)
    found = _completed(f, _stable_inverse(*_off_span(f), f.ridge, f.rtol))
    diagonal = from_columns(_with(f, found, f.inverse.error), jnp.arange(len(f.X)))[0]
    rough = jnp.diag(found.null) - squares(f.span.basis, 1)
    return found, jnp.where(diagonal > 0, with_slope_of(diagonal, rough), 0)


_constant_root = Operation(
    _root,
    lambda A, *_: (A, jax.ShapeDtypeStruct((), bool)),
    over_batch=in_turn_on_cpu(_root),
)


def _with_heavy_columns(problem: Problem) -> Factors:
    """As columns, with features that have K in its place. K is a constant to differentiation."""
    n, (X, root, _) = len(problem.X), sanitize(problem)
    K, rtol = lax.stop_gradient((X[:, :n], problem.rtol))
    features = _constant_root(K, _Rounding(_sizes(jnp.diag(K)), 0 * rtol), rtol)[0]
    columns, primal = problem.columns._replace(dual=False), problem.X.at[:, :n].set(features)
    f = factorize_columns(dataclasses.replace(problem, X=primal, columns=columns))

    def parts(found: InverseFactors) -> InverseFactors:
        return found._replace(Q=jnp.vstack([weigh(root, f.off_span(found.W)), found.Q[n:]]))

    plain, ridged = f.inverse[:2]
    inverse = f.inverse._replace(plain=parts(plain), ridged=ridged and parts(ridged))
    slopes = jnp.hstack([f.span.solve(weigh(root, K)), f.slopes[:, n:]])
    return dataclasses.replace(f, X=X, columns=problem.columns, slopes=slopes, inverse=inverse)


def _rounding_unit(problem: Problem) -> Array:
    """That of K's entries. The default `rtol` shows if they were stored in a narrower type."""
    n, dtype, rtol = len(problem.X), problem.X.dtype, problem.rtol
    narrower = (rtol > 2 * default_rtol(dtype, problem.X.shape[1])) & problem.default_rtol
    return jnp.where(narrower, rtol / (2 + n**0.5), epsilon(dtype))


def factorize_gram(problem: Problem) -> Factors:
    if problem.columns.penalized.size > len(problem.X):
        return _with_heavy_columns(problem)
    f, valid = _without_inverse(problem), is_valid(problem)
    if not problem.known:
        valid &= is_symmetric(problem)
        # The routes find a negative eigenvalue themselves, unless a ridge or T hides it.
        if problem.ridge is not None or problem.columns.free:
            valid &= is_semidefinite(problem)
    found, error, trusted = _by_cholesky(f, _rounding_unit(problem))
    # A ridge under K's rounding leaves the fit to that rounding, unless `rtol` says what to drop.
    refused = ~trusted & (f.ridge is not None and problem.default_rtol and f.ridge > 0)
    trusted &= problem.solver != "svd"
    found, diagonal = varying((found, f.null_diagonal), problem)
    if problem.solver != "cholesky":
        found, diagonal = repair(valid & ~trusted & ~refused, (found, diagonal), _stable, problem)
    otherwise = Status.UNTRUSTED if problem.solver == "cholesky" else Status.STABLE
    status = jnp.where(trusted, np.int32(Status.CHOLESKY), np.int32(otherwise))
    status = jnp.where(refused, np.int32(Status.UNTRUSTED), status)
    status = jnp.where(valid & found.semidefinite, status, np.int32(Status.BAD_INPUT))
    f = _with(f, found, jnp.where(trusted, error, 0))
    return dataclasses.replace(f, status=status, null_diagonal=diagonal)
