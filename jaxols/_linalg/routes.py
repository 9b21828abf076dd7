"""Factoring columns by the Cholesky route or the stable one, and the operation that chooses."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols._jax.arithmetic import accuracy, column_noise, default_rtol, norms
from jaxols._jax.batch import Batch
from jaxols._jax.operation import Operation
from jaxols._linalg.cholesky import Attempt, cholesky_route
from jaxols._linalg.derivative import factors_tangent
from jaxols._linalg.escalation import Outcome, Tries, escalate
from jaxols._linalg.factors import Factors, factor_shapes
from jaxols._linalg.leverage import by_subtraction, from_columns, with_tall_diagonal
from jaxols._linalg.problem import (
    SOLVERS,
    Problem,
    Status,
    has_valid_options,
    is_valid,
    sanitize,
    weigh,
    with_ones,
)
from jaxols._linalg.pseudoinverse import Rounding, Target
from jaxols._linalg.real_directions import (
    STRICTER,
    STRICTEST,
    THRESHOLDS,
    drops_real_direction,
)
from jaxols._linalg.stable import stable_route
from jaxols._linalg.unpenalized import Partialled, partial_out, span_from, span_of_one


def _blank(problem: Problem) -> Factors:
    zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), factor_shapes(problem))
    X, root, ridge = sanitize(problem)
    padding = zeros.high_leverage + len(X)
    return dataclasses.replace(
        zeros, X=X, root=root, ridge=ridge, rtol=problem.rtol, high_leverage=padding
    )


def _projected(
    problem: Problem, invert: Callable[[Target], Attempt]
) -> tuple[Factors, Partialled, Array]:
    """The factors of T, the other columns' residuals on it, and whether those are accurate."""
    f, trusted = _blank(problem), jnp.bool_(True)
    n, dtype = len(f.X), f.X.dtype
    root = jnp.ones(n, dtype) if f.root is None else f.root
    # Using X unsanitized spares a copy. If it has a bad value, the results are discarded anyway.
    X = with_ones(problem.X, problem.X.shape[1] < f.columns.width)
    T, W = f.columns.split(weigh(f.root, X))
    # Without the barrier, XLA folds the constant column of ones row by row, which is very slow.
    T, root = lax.optimization_barrier((T, root))
    if T.shape[1] <= 1:
        span = span_of_one(T)
    else:
        exact = Rounding(jnp.zeros(n, dtype), jnp.zeros(T.shape[1], dtype), root)
        inverse, trusted = invert(Target(T, None, exact, f.rtol, f.precision))
        span = span_from(inverse, f.live)
    partialled = partial_out(T, span, W, f.root, f.precision)
    return dataclasses.replace(f, span=span, slopes=partialled.slopes), partialled, trusted


def projected_columns(problem: Problem) -> tuple[Factors, Array, Array]:
    """Factors without an inverse, Z, and whether one pass has made them accurate."""
    f, partialled, trusted = _projected(problem, functools.partial(cholesky_route, thorough=False))
    return f, partialled.Z, trusted & ~partialled.unsure


def _factored(
    problem: Problem,
    invert: Callable[[Target], Attempt],
    status: Status,
    valid: Array,
    strictness: Array | float = 1,
) -> tuple[Factors, Partialled]:
    """Project out T, and invert Z, which is what is left. Both are arbitrary unless `ok`."""
    f, partialled, trusted = _projected(problem, invert)
    Z, sizes, span = partialled.Z, partialled.sizes, f.span
    # The rank is judged on the centered columns. Their means matter only for the rounding they add.
    noise = column_noise(f.precision, widened=f.widened)
    sizes *= noise / jnp.maximum(f.rtol, noise)
    reach = norms(span.basis, 1)
    if f.wide:
        rounding, known = Rounding(sizes, reach, None, f.root), f.expected_null()
        rest = Target(Z.T, f.ridge, rounding, f.rtol, f.precision, known)
    else:
        root = lax.optimization_barrier(jnp.ones_like(reach)) if f.root is None else f.root
        rounding = Rounding(reach, sizes, root)
        rest = Target(Z, f.ridge, rounding, f.rtol, f.precision, beside=span.basis)
    rest = rest._replace(ranked=problem.ranked, strictness=strictness)
    inverse, also = invert(rest) if Z.shape[1] else (f.inverse, True)
    found = jnp.where(trusted & also, np.int32(status), np.int32(Status.UNTRUSTED))
    found = jnp.where(valid, found, np.int32(Status.BAD_INPUT))
    return dataclasses.replace(
        f, status=found, rank=span.rank + inverse.rank, inverse=inverse
    ), partialled


def _finite(problem: Problem, f: Factors) -> Factors:
    """With zeros for the factors of a design that has failed."""
    blank = _blank(problem)
    names = "rank", "span", "slopes", "inverse"
    found = {name: getattr(f, name) for name in names}
    found = jax.tree.map(lambda a: jnp.where(f.ok, a, jnp.zeros_like(a)), found)
    return dataclasses.replace(blank, status=f.status, **found)


def in_one_pass(problem: Problem) -> tuple[Factors, Array, Array]:
    """Factors that are arbitrary unless `ok`, Z, and whether N's diagonal has cancelled."""
    # A bad value in X reaches Z's Gram matrix and fails its guard, which spares a pass over X.
    valid = (has_valid_options if problem.columns.penalized.size else is_valid)(problem)
    route = functools.partial(cholesky_route, thorough=False)
    f, (Z, _, _, unsure) = _factored(problem, route, Status.CHOLESKY, valid)
    f = dataclasses.replace(f, status=jnp.where(unsure, int(Status.UNTRUSTED), f.status))
    if f.wide:
        return f, Z, jnp.bool_(False)
    f, cancelled = by_subtraction(f)
    return f, Z, cancelled.any()


def by_cholesky(problem: Problem) -> Factors:
    route = functools.partial(cholesky_route, thorough=True)
    f = _finite(problem, _factored(problem, route, Status.CHOLESKY, is_valid(problem))[0])
    return f if f.wide else with_tall_diagonal(f)


def _stably(problem: Problem, strictness: Array | float = 1) -> Factors:
    def invert(target: Target) -> Attempt:
        return Attempt(stable_route(target), jnp.bool_(True))

    return _factored(problem, invert, Status.STABLE, is_valid(problem), strictness)[0]


def _at_true_rank(problem: Problem) -> Factors:
    """The stable route, with a lower cutoff for as long as that drops a direction which is real."""
    least = 0 if problem.least_rank is None else problem.least_rank.astype(jnp.int32)

    def factor(state: tuple[Factors, Array]) -> tuple[Factors, Array]:
        f = _stably(problem, state[1])
        lower = drops_real_direction(f) | (f.rank < least)
        return f, jnp.where(f.ok & lower, state[1] * STRICTER, 0)

    start = _blank(problem), jnp.ones((), problem.X.dtype)
    return lax.while_loop(lambda state: state[1] >= STRICTEST, factor, start)[0]


def by_stable_route(problem: Problem) -> Factors:
    if problem.widened and problem.default_rtol:  # only wider arithmetic can see below the cutoff
        f = _finite(problem, _at_true_rank(problem))
    else:
        f = _finite(problem, _stably(problem))
    if not f.wide:
        return with_tall_diagonal(f)
    diagonal, error, _ = from_columns(f, jnp.arange(len(f.X)))
    return dataclasses.replace(f, null_diagonal=diagonal, null_error=error)


def reads_null_diagonal(wanted: Factors) -> bool:
    return any((wanted.null_diagonal, wanted.null_error, wanted.high_leverage))


def _over_batch(batch: Batch, problem: Problem, *, wanted: Factors, **how: Any) -> list[Array]:
    def quick(problem: Problem) -> Outcome:
        f, _, cancelled = in_one_pass(problem)
        return Outcome(f, ~f.ok | (cancelled & reads_null_diagonal(wanted)))

    def thorough(problem: Problem) -> Outcome:
        f = by_cholesky(problem)
        return Outcome(f, f.status == int(Status.UNTRUSTED))

    def stable(problem: Problem, status: Array) -> Factors:
        return by_stable_route(problem)

    return escalate(batch, Tries(quick, thorough, stable), wanted, problem, **how)


def _factorize(problem: Problem) -> Factors:
    return factorize_columns(problem)  # it has a derivative rule, and so is never expanded


def kernel_attributes(problem: Problem, *_: Any) -> dict[str, Any]:
    """The static side of a problem, and the thresholds that both lowerings share."""
    n, columns, dtype = problem.X.shape[0], problem.columns, problem.X.dtype
    return {
        "width": columns.width,
        "free": np.array(columns.free, np.int64),
        "intercept": columns.intercept,
        "wide": columns.wide(n),
        "solver": len(SOLVERS) if problem.one_pass else SOLVERS.index(problem.solver),
        "ranked": problem.ranked,
        "default_rtol": problem.default_rtol,
        "may_repair": problem.may_repair,
        "accuracy": accuracy(dtype),
        "least_cutoff": default_rtol(dtype, max(n, columns.width)),
        "offset_noise": column_noise(dtype, widened=dtype == np.float32),
        **THRESHOLDS,
    }


factorize_columns = Operation(
    _factorize,
    factor_shapes,
    tangent=factors_tangent,
    kernel=kernel_attributes,
    over_batch=_over_batch,
    repairs=True,
    escalates=True,
)
