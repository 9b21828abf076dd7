"""Factoring columns: the Cholesky route where its guard holds, and the stable route elsewhere."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols._factor.cholesky import Attempt, cholesky_route
from jaxols._factor.derivative import factors_tangent
from jaxols._factor.factors import Factors, factor_shapes
from jaxols._factor.leverage import from_columns, with_tall_diagonal
from jaxols._factor.problem import (
    FIRST_PASS,
    SOLVERS,
    Problem,
    Status,
    is_valid,
    sanitize,
    weigh,
    with_ones,
)
from jaxols._factor.pseudoinverse import Pseudoinverse, Rounding, Target
from jaxols._factor.stable import stable_route
from jaxols._factor.unpenalized import partial_out, span_from, span_of_one
from jaxols._runtime.arithmetic import accuracy, default_rtol, norms, offset_noise
from jaxols._runtime.batch import in_turn_on_cpu
from jaxols._runtime.primitive import Operation
from jaxols._runtime.rescue import only_if, rescue

# The fields that a route fills.
_FOUND = ("rank", "span", "slopes", "inverse", "null_diagonal", "null_error")


class _Rest(NamedTuple):
    """What projecting out T leaves."""

    factors: Factors  # so far
    target: Target | None  # if any column is penalized
    trusted: Array


def _blank(problem: Problem) -> Factors:
    zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), factor_shapes(problem))
    X, root, ridge = sanitize(problem)
    padding = zeros.high_leverage + len(X)
    return dataclasses.replace(
        zeros, X=X, root=root, ridge=ridge, rtol=problem.rtol, high_leverage=padding
    )


def _off_span(problem: Problem, invert: Callable[[Target], Attempt]) -> _Rest:
    f, trusted = _blank(problem), jnp.bool_(True)
    n, dtype = len(f.X), f.X.dtype
    root = jnp.ones(n, dtype) if f.root is None else f.root
    # X as given, which spares a copy: what a bad value spoils is discarded.
    X = with_ones(problem.X, problem.X.shape[1] < f.columns.width)
    T, W = f.columns.split(weigh(f.root, X))
    # Or the compiler works out all that follows from a column of ones, a row at a time.
    T, root = lax.optimization_barrier((T, root))
    if T.shape[1] <= 1:
        span = span_of_one(T)
    else:
        exact = Rounding(jnp.zeros(n, dtype), jnp.zeros(T.shape[1], dtype), root)
        inverse, trusted = invert(Target(T, None, exact, f.rtol))
        span = span_from(inverse, f.live)
    Z, slopes, sizes = partial_out(T, span, W, f.root)
    # The rank is judged on the centered columns: their offsets count only for their rounding.
    sizes *= offset_noise(dtype) / jnp.maximum(f.rtol, offset_noise(dtype))
    f, reach = dataclasses.replace(f, span=span, slopes=slopes), norms(span.basis, 1)
    if f.wide:
        rest = Target(Z.T, f.ridge, Rounding(sizes, reach, None, f.root), f.rtol, f.expected_null())
    else:
        rest = Target(Z, f.ridge, Rounding(reach, sizes, root), f.rtol, beside=span.basis)
    return _Rest(f, rest if Z.shape[1] else None, trusted)


def _completed(f: Factors, inverse: Pseudoinverse) -> Factors:
    return dataclasses.replace(f, rank=f.span.rank + inverse.rank, inverse=inverse)


def _found(f: Factors) -> dict[str, Any]:
    return {name: getattr(f, name) for name in _FOUND}


def _stable(problem: Problem) -> dict[str, Any]:
    f, rest, _ = _off_span(problem, lambda T: Attempt(stable_route(T), jnp.bool_(True)))
    f = _completed(f, stable_route(rest) if rest else f.inverse)
    if f.wide:
        diagonal, error, _ = from_columns(f, jnp.arange(len(f.X)))
        f = dataclasses.replace(f, null_diagonal=diagonal, null_error=error)
    return _found(f)


def _in_passes(target: Target) -> Attempt:
    first, again = cholesky_route(target)
    return only_if(~first.trusted, again, lambda: first)


def _by_cholesky(problem: Problem, valid: Array, falls_back: bool) -> tuple[dict[str, Any], Array]:
    """Also whether that was trusted. All rare work is in one branch, as each costs a copy of Q."""
    f, rest, so_far = _off_span(problem, _in_passes)
    nothing = Attempt(f.inverse, jnp.bool_(True))
    first, again = cholesky_route(rest) if rest else (nothing, lambda: nothing)

    def result(attempt: Attempt) -> tuple[dict[str, Any], Array]:
        return _found(_completed(f, attempt.found)), valid & so_far & attempt.trusted

    def mended() -> tuple[dict[str, Any], Array]:
        found, trusted = result(again())
        found = jax.tree.map(lambda a: jnp.where(trusted, a, jnp.zeros_like(a)), found)
        return rescue(valid & ~trusted, found, _stable, problem) if falls_back else found, trusted

    quick = result(first)
    return only_if(~quick[1], mended, lambda: quick)


def _factorize(problem: Problem) -> Factors:
    blank, valid = _blank(problem), is_valid(problem)
    falls_back = problem.solver not in ("cholesky", FIRST_PASS)
    if problem.solver == "svd":
        found, trusted = rescue(valid, _found(blank), _stable, problem), jnp.bool_(False)
    else:
        found, trusted = _by_cholesky(problem, valid, falls_back)

    otherwise = Status.STABLE if falls_back else Status.UNTRUSTED
    status = jnp.where(trusted, np.int32(Status.CHOLESKY), np.int32(otherwise))
    f = dataclasses.replace(
        blank, status=jnp.where(valid, status, np.int32(Status.BAD_INPUT)), **found
    )
    return f if f.wide else with_tall_diagonal(f, f.status <= int(Status.STABLE))


def kernel_attributes(problem: Problem, *_: Any) -> dict[str, Any]:
    """The static side of a problem, and the thresholds that both lowerings share."""
    n, columns, dtype = problem.X.shape[0], problem.columns, problem.X.dtype
    return {
        "width": columns.width,
        "free": np.array(columns.free, np.int64),
        "intercept": columns.intercept,
        "wide": columns.wide(n),
        "solver": (*SOLVERS, FIRST_PASS).index(problem.solver),
        "accuracy": accuracy(dtype),
        "least_cutoff": default_rtol(dtype, max(n, columns.width)),
        "offset_noise": offset_noise(dtype),
    }


factorize_columns = Operation(
    _factorize,
    factor_shapes,
    tangent=factors_tangent,
    kernel=kernel_attributes,
    over_batch=in_turn_on_cpu(_factorize),
)
