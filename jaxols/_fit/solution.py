"""A design's fit to given responses, with its leave-one-out residuals."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxols._fit.design import Design
from jaxols._fit.loo_map import LeaveOne, leave_one
from jaxols._fit.operators import Operators
from jaxols._jax.arithmetic import dot, finite, nan_unless
from jaxols._linalg.problem import Status


class HeldOut(NamedTuple):
    """The leave-one-out residuals, in two forms."""

    residuals: Array  # in y's own units and shape
    weighted: Array  # in scaled rows, with an axis of responses, and zero in place of NaN
    defined: Array  # false at the rows without which the unpenalized columns lose rank
    norms: Array  # squared, of the rows of the matrix that maps y to `weighted`
    has_leverage_one: Array  # the rows without which X loses rank; arbitrary with a ridge
    refitted: Array  # the rows at which the shortcut's estimated error was too large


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
    design: Design,
    y: Array,
    held_out: Callable[[Operators, Array], LeaveOne] = leave_one,
    Z: Array | None = None,
) -> Solution:
    y = lax.optimization_barrier(y)  # or XLA folds a constant y row by row, slowly
    ops, clean = Operators(design), as_matrix(finite(y))
    v = ops.weigh(clean)
    coef, loo = ops.solve(v, Z), held_out(ops, v)
    overflows = ~jnp.isfinite(coef.astype(ops.factors.precision)).all()
    status = jnp.where(design.ok & overflows, int(Status.OVERFLOW), design.status)
    status = jnp.where(jnp.isfinite(y).all(), status, int(Status.BAD_INPUT))
    ok, errors = status <= int(Status.STABLE), clean - dot(ops.X, coef)

    def result(a: Array, defined: Array | bool = True) -> Array:
        a = nan_unless(ok & defined, a)
        return a[..., 0] if y.ndim == 1 else a

    weighted, known = loo.residuals, loo.defined
    if not ops.factors.may_repair:  # a row in doubt is NaN, and so is all that depends on it
        weighted, known = nan_unless(~loo.refitted.any(), weighted), known & ~loo.refitted
    held = HeldOut(
        result(ops.unweigh(loo.residuals, errors), known[:, None]),
        jnp.where(ok, weighted, 0),
        loo.defined,
        loo.norms,
        loo.has_leverage_one,
        loo.refitted,
    )
    intercept = coef[-1] if ops.intercept else jnp.zeros_like(coef[-1])
    residuals = result(ops.unweigh(ops.residuals(v), errors))
    return Solution(result(coef), result(intercept), residuals, status, finite(y), held)
