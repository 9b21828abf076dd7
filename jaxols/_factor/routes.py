"""Factoring columns: the Cholesky route where its guard holds, and the stable route elsewhere."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols._factor.cholesky import cholesky_route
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
from jaxols._factor.pseudoinverse import NullSpace, Pseudoinverse, Rounding
from jaxols._factor.stable import stable_route
from jaxols._factor.unpenalized import partial_out, span_from, span_of_one
from jaxols._runtime.arithmetic import accuracy, default_rtol, norms, offset_noise
from jaxols._runtime.batch import in_turn_on_cpu
from jaxols._runtime.primitive import Operation
from jaxols._runtime.rescue import rescue

# The fields that a route fills.
_FOUND = ("rank", "span", "slopes", "inverse", "null_diagonal", "null_error")


def _blank(problem: Problem) -> Factors:
    zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), factor_shapes(problem))
    X, root, ridge = sanitize(problem)
    padding = zeros.high_leverage + len(X)
    return dataclasses.replace(
        zeros, X=X, root=root, ridge=ridge, rtol=problem.rtol, high_leverage=padding
    )


def _by_route(problem: Problem, *, stable: bool) -> tuple[dict[str, Any], Array]:
    """Project out T and invert what is left; also says whether the result can be trusted."""
    f, verdicts = _blank(problem), [jnp.bool_(True)]
    n, dtype = len(f.X), f.X.dtype

    def invert(
        M: Array,
        ridge: Array | None,
        rounding: Rounding,
        null: NullSpace | None = None,
        basis: Array | None = None,
    ) -> Pseudoinverse:
        if stable:
            known = null.basis if null and null.basis.size else None
            return stable_route(M, ridge, rounding, f.rtol, known, basis)
        found, trusted = cholesky_route(M, ridge, rounding, f.rtol, null)
        verdicts.append(trusted)
        return found

    root = jnp.ones(n, dtype) if f.root is None else f.root
    # X as given, which spares a copy: what a bad value spoils is discarded.
    X = with_ones(problem.X, problem.X.shape[1] < f.columns.width)
    T, W = f.columns.split(weigh(f.root, X))
    # Or the compiler works out all that follows from a column of ones, a row at a time.
    T, root = lax.optimization_barrier((T, root))
    exact = Rounding(jnp.zeros(n, dtype), jnp.zeros(T.shape[1], dtype), root)
    span = span_of_one(T) if T.shape[1] <= 1 else span_from(invert(T, None, exact), f.live)
    Z, slopes, sizes = partial_out(T, span, W, f.root)
    # The rank is judged on the centered columns: their offsets count only for their rounding.
    sizes *= offset_noise(dtype) / jnp.maximum(f.rtol, offset_noise(dtype))
    reach = norms(span.basis, 1)

    if f.wide:
        null = dataclasses.replace(f, span=span).expected_null()
        inverse = invert(Z.T, f.ridge, Rounding(sizes, reach, None, f.root), null)
    elif Z.shape[1]:
        inverse = invert(Z, f.ridge, Rounding(reach, sizes, root), basis=span.basis)
    else:
        inverse = f.inverse
    f = dataclasses.replace(
        f, rank=span.rank + inverse.rank, span=span, slopes=slopes, inverse=inverse
    )
    if stable and f.wide:
        diagonal, error, _ = from_columns(f, jnp.arange(n))
        f = dataclasses.replace(f, null_diagonal=diagonal, null_error=error)
    return {name: getattr(f, name) for name in _FOUND}, jnp.stack(verdicts).all()


def _stable(problem: Problem) -> dict[str, Any]:
    return _by_route(problem, stable=True)[0]


def _factorize(problem: Problem) -> Factors:
    blank, valid, trusted = _blank(problem), is_valid(problem), jnp.bool_(False)
    found = {name: getattr(blank, name) for name in _FOUND}
    if problem.solver != "svd":
        quick, trusted = _by_route(problem, stable=False)
        found = jax.tree.map(lambda a, zero: jnp.where(valid & trusted, a, zero), quick, found)
    falls_back = problem.solver not in ("cholesky", FIRST_PASS)
    if falls_back:
        found = rescue(valid & ~trusted, found, _stable, problem)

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
