"""Factoring and solving as one operation, so that a problem is solved while it is in the cache."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._fit.design import design_from
from jaxols._fit.loo_map import (
    beyond_doubt,
    directly,
    from_row,
    leave_one,
    row_of_map,
    unrefitted,
)
from jaxols._fit.operators import Operators
from jaxols._fit.refits import without_rows
from jaxols._fit.solution import HeldOut, Solution, as_matrix, solve
from jaxols._jax.arithmetic import dot, nan_unless
from jaxols._jax.batch import Batch, in_turn_on_cpu, varying
from jaxols._jax.operation import Operation, tangent_of
from jaxols._linalg.derivative import factors_need_care, span_is_fixed, tangent_with, with_care
from jaxols._linalg.escalation import Outcome, Tries, escalate
from jaxols._linalg.factorize import factorize
from jaxols._linalg.factors import Factors, factor_shapes
from jaxols._linalg.problem import Problem, Status, sanitize, weigh
from jaxols._linalg.routes import (
    by_cholesky,
    by_stable_route,
    in_one_pass,
    kernel_attributes,
    reads_null_diagonal,
)

Arguments = tuple[Problem, Array]


class Solved(NamedTuple):
    factors: Factors
    solution: Solution


def _fit(problem: Problem, y: Array) -> Solved:
    factors = factorize(problem)
    return Solved(factors, solve(design_from(factors), y))


def _shapes(problem: Problem, y: Array) -> Solved:
    def array(*shape: int, dtype: Any = y.dtype) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    n, *targets = y.shape
    flags = array(n, dtype=bool)
    held = HeldOut(y, array(n, *targets or [1]), flags, array(n), flags, flags)
    coef, status = array(problem.columns.width, *targets), array(dtype=jnp.int32)
    return Solved(factor_shapes(problem), Solution(coef, array(*targets), y, status, y, held))


def _quick(problem: Problem, y: Array, *, wanted: Solved) -> Outcome:
    f, Z, cancelled = in_one_pass(problem)
    design, doubtful = design_from(f), ~f.ok
    if any(wanted.solution.loo):
        doubtful |= cancelled | ~beyond_doubt(Operators(design))
    elif reads_null_diagonal(wanted.factors):
        doubtful |= cancelled
    return Outcome(Solved(f, solve(design, y, directly, Z)), doubtful)


def _without_refits(f: Factors, y: Array) -> Solved:
    return Solved(f, solve(design_from(f), y, unrefitted))


def _to_refit(solution: Solution) -> Array:
    return solution.loo.refitted & (solution.status <= int(Status.STABLE))


def _thorough(problem: Problem, y: Array, *, wanted: Solved) -> Outcome:
    solved = _without_refits(by_cholesky(problem), y)
    doubtful = solved.factors.status == int(Status.UNTRUSTED)
    if any(wanted.solution.loo):
        doubtful |= _to_refit(solved.solution).any()
    return Outcome(solved, doubtful)


def _with_refit(problem: Problem, solved: Solved, rest: Operators, i: Array) -> Solved:
    """With row i's held-out results from `rest`, the design without it."""
    (f, solution), root = solved, sanitize(problem)[1]
    y, T = as_matrix(solution.y), f.columns.split(rest.X)[0]
    # M annihilates T, whose part in y would only bring rounding.
    v = weigh(root, y - dot(T, rest.span.solve(rest.weigh(y))))
    row = from_row(row_of_map(problem, rest, i), rest, (f.span.rank, f.rank), v)
    residuals = nan_unless(row.defined, row.residuals / (1 if root is None else root[i]))
    residuals = residuals.reshape(solution.y.shape[1:])
    new = HeldOut(
        residuals, row.residuals, row.defined, row.norms, row.has_leverage_one, row.refitted
    )
    loo = jax.tree.map(lambda a, entry: a.at[i].set(entry), solution.loo, new)
    return Solved(f, solution._replace(loo=loo))


def _stable(problem: Problem, y: Array, status: Array, *, wanted: Solved) -> Solved:
    """The design, then each row in doubt, in one loop so that the stable route is compiled once."""
    n, places = len(y), lax.iota(jnp.int32, len(y))
    # The loop carries none of the large factors that nobody has asked for.
    carried = jax.tree.leaves(wanted.factors)

    def slim(solved: Solved) -> Solved:
        leaves, tree = jax.tree.flatten(solved.factors)
        pairs = zip(leaves, carried, strict=True)
        leaves = [a if kept or not a.ndim else jnp.zeros(0, a.dtype) for a, kept in pairs]
        return solved._replace(factors=jax.tree.unflatten(tree, leaves))

    def whole(f: Factors) -> Solved:
        # A design that is here for its rows alone keeps its status.
        root, found = sanitize(problem)[1], jnp.where(f.ok, jnp.minimum(f.status, status), f.status)
        return slim(_without_refits(dataclasses.replace(f, root=root, status=found), y))

    if not any(wanted.solution.loo):
        return whole(by_stable_route(problem))

    def step(state: tuple[Solved, Array]) -> tuple[Solved, Array]:
        solved, i = state
        least_rank = solved.factors.rank - solved.solution.loo.has_leverage_one[i]
        rest = by_stable_route(without_rows(problem, places == i, least_rank))  # at first, no row
        solved = lax.cond(
            i < 0,
            lambda: whole(rest),
            lambda: _with_refit(problem, solved, Operators(design_from(rest)), i),
        )
        return solved, jnp.min(jnp.where(_to_refit(solved.solution) & (places > i), places, n))

    blank = slim(jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), _shapes(problem, y)))
    return lax.while_loop(lambda state: state[1] < n, step, (blank, jnp.int32(-1)))[0]


def _over_batch(batch: Batch, *args: Any, wanted: Solved, **how: Any) -> list[Array]:
    steps: Any = _quick, _thorough, _stable
    tries = Tries(*(functools.partial(step, wanted=wanted) for step in steps))
    return escalate(batch, tries, wanted, *args, **how)


def _rule(solved: Solved, args: Arguments, dargs: Arguments, *, careful: bool) -> Solved:
    f, (problem, y), (dproblem, dy) = solved.factors, args, dargs

    def formula(f: Factors, y: Array) -> Solution:
        if span_is_fixed(problem):  # or each projection would store vectors for a zero tangent
            f = dataclasses.replace(f, span=lax.stop_gradient(f.span))
        held_out = leave_one if careful else functools.partial(unrefitted, doubts=False)
        return solve(design_from(f), y, held_out)

    df = tangent_with(f, problem, dproblem, careful=careful)
    return varying(Solved(df, tangent_of(formula, (f, y), (df, dy))), args)


def _tangent(solved: Solved, args: Arguments, dargs: Arguments) -> Solved:
    """One repair for the whole derivative, so that a healthy problem copies nothing for a refit."""
    f = solved.factors
    doubtful = factors_need_care(f)
    if f.may_repair:
        doubtful |= solved.solution.loo.refitted.any()
    return with_care(f, doubtful, _rule, solved, args, dargs)


_from_columns = Operation(
    _fit,
    _shapes,
    tangent=_tangent,
    kernel=kernel_attributes,
    over_batch=_over_batch,
    staged=True,
    repairs=True,
    escalates=True,
)
_from_gram = Operation(_fit, _shapes, over_batch=in_turn_on_cpu(_fit), staged=True, repairs=True)


def factorize_and_solve(problem: Problem, y: Array) -> Solved:
    return (_from_gram if problem.columns.dual else _from_columns)(problem, y)
