"""A design's fit to given responses, with its leave-one-out residuals."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._design.design import Design, design_from
from jaxols._design.leave_one import LeaveOne, at_any_leverage, leave_one
from jaxols._design.operators import Operators
from jaxols._factor.derivative import factors_need_care, span_is_fixed, tangent_with
from jaxols._factor.factorize import factorize
from jaxols._factor.factors import Factors, factor_shapes
from jaxols._factor.problem import Problem, Status
from jaxols._factor.routes import kernel_attributes
from jaxols._runtime.arithmetic import dot, finite, nan_unless
from jaxols._runtime.batch import in_turn_on_cpu, varying
from jaxols._runtime.choice import with_care_if
from jaxols._runtime.primitive import Operation, tangent_of

Arguments = tuple[Problem, Array]


class HeldOut(NamedTuple):
    """The leave-one-out residuals, in two forms."""

    residuals: Array  # as users get them
    weighted: Array  # in scaled rows, with an axis of responses, and zero in place of NaN
    defined: Array  # false at the rows without which the unpenalized columns lose rank
    norms: Array  # squared, of the rows of the matrix that maps y to `weighted`
    one: Array  # the rows without which X loses rank; arbitrary with a ridge
    refitted: Array  # the rows at which the shortcut doubted itself


class Solution(NamedTuple):
    """The fields of a `Fit`, with `y` made finite."""

    coef: Array
    intercept: Array
    residuals: Array
    status: Array
    y: Array
    loo: HeldOut


def as_matrix(y: Array) -> Array:
    return y[:, None] if y.ndim == 1 else y


def solve(
    design: Design, y: Array, held_out: Callable[[Operators, Array], LeaveOne] = leave_one
) -> Solution:
    y = lax.optimization_barrier(y)  # or the compiler works through a fixed y, a row at a time
    ops, clean = Operators(design), as_matrix(finite(y))
    v = ops.weigh(clean)
    coef, loo = ops.solve(v), held_out(ops, v)
    status = jnp.where(design.ok & ~jnp.isfinite(coef).all(), int(Status.OVERFLOW), design.status)
    status = jnp.where(jnp.isfinite(y).all(), status, int(Status.BAD_INPUT))
    ok, errors = status <= int(Status.STABLE), clean - dot(ops.X, coef)

    def result(a: Array, defined: Array | bool = True) -> Array:
        a = nan_unless(ok & defined, a)
        return a[..., 0] if y.ndim == 1 else a

    held = HeldOut(
        result(ops.unweigh(loo.residuals, errors), loo.defined[:, None]),
        jnp.where(ok, loo.residuals, 0),
        loo.defined,
        loo.norms,
        loo.one,
        loo.refitted,
    )
    intercept = coef[-1] if ops.intercept else jnp.zeros_like(coef[-1])
    residuals = result(ops.unweigh(ops.residuals(v), errors))
    return Solution(result(coef), result(intercept), residuals, status, finite(y), held)


class Solved(NamedTuple):
    factors: Factors
    solution: Solution


def _fit(problem: Problem, y: Array) -> Solved:
    factors = factorize(problem)
    return Solved(factors, solve(design_from(factors), y))


def _rule(solved: Solved, args: Arguments, dargs: Arguments, *, careful: bool) -> Solved:
    f, (problem, y), (dproblem, dy) = solved.factors, args, dargs

    def formula(f: Factors, y: Array) -> Solution:
        if span_is_fixed(problem):  # or each projection off it would hold its vectors
            f = dataclasses.replace(f, span=lax.stop_gradient(f.span))
        return solve(design_from(f), y, functools.partial(at_any_leverage, refit=careful))

    df = tangent_with(f, problem, dproblem, careful=careful)
    return varying(Solved(df, tangent_of(formula, (f, y), (df, dy))), args)


def _tangent(solved: Solved, args: Arguments, dargs: Arguments) -> Solved:
    """One choice for the whole derivative, so that a healthy problem copies nothing for a refit."""
    doubts = factors_need_care(solved.factors) | solved.solution.loo.refitted.any()
    return with_care_if(doubts, solved.factors.status, _rule, solved, args, dargs)


def _shapes(problem: Problem, y: Array) -> Solved:
    def array(*shape: int, dtype: Any = y.dtype) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    n, *targets = y.shape
    flags = array(n, dtype=bool)
    held = HeldOut(y, array(n, *targets or [1]), flags, array(n), flags, flags)
    coef, status = array(problem.columns.width, *targets), array(dtype=jnp.int32)
    return Solved(factor_shapes(problem), Solution(coef, array(*targets), y, status, y, held))


# One step, so that the kernel can solve each problem while its factors are still in the cache.
_in_one_step = Operation(
    _fit,
    _shapes,
    tangent=_tangent,
    kernel=kernel_attributes,
    over_batch=in_turn_on_cpu(_fit),
    staged=True,
)


# A CPU takes these one at a time, which keeps each in the cache too.
_from_gram = Operation(_fit, _shapes, over_batch=in_turn_on_cpu(_fit), staged=True)


def factorize_and_solve(problem: Problem, y: Array) -> Solved:
    return (_from_gram if problem.columns.dual else _in_one_step)(problem, y)
