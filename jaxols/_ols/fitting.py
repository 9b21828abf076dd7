"""The minimum-norm fit."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxols import _inputs
from jaxols._linalg.arithmetic import dot, nan_unless
from jaxols._linalg.batching import fused
from jaxols._linalg.design import Design, Options, Status
from jaxols._linalg.factoring import build
from jaxols._linalg.operators import Operators
from jaxols._ols.options import Problem, explain, finite, prepare, sanitize
from jaxols._ols.result import Fit, View, as_matrix, check_new_rows, design_of, per_row, scaled_loo


def _design(problem: Problem, options: Options) -> Design:
    arguments, valid = sanitize(problem, options)
    design = build(*arguments, options)  # type: ignore[call-arg]
    status = jnp.where(valid, design.status, int(Status.BAD_INPUT))
    return dataclasses.replace(design, status=status)


@functools.partial(jax.jit, static_argnums=1)
def factor_problem(problem: Problem, options: Options) -> Design:
    return fused(lambda problem: _design(problem, options))(problem)


@jax.jit
def fit_design(design: Design, y: Array) -> Fit:
    ops, clean = Operators(design), as_matrix(finite(y))
    coef = ops.solve(ops.weigh(clean))
    residuals = ops.unweigh(ops.residuals(ops.weigh(clean)), clean - dot(ops.X, coef))
    status = jnp.where(design.ok & ~jnp.isfinite(coef).all(), int(Status.OVERFLOW), design.status)
    status = jnp.where(jnp.isfinite(y).all(), status, int(Status.BAD_INPUT))
    intercept = coef[-1] if design._options.intercept else jnp.zeros_like(coef[-1])
    ok = status <= int(Status.STABLE)
    coef, intercept, residuals = (
        nan_unless(ok, a[..., 0] if y.ndim == 1 else a) for a in (coef, intercept, residuals)
    )
    # Two more matrix-vector products while the factor is in the cache spare a batch from storing
    # its factors for later. Under jit they are dropped unless used.
    loo = scaled_loo(design, ops.weigh(clean)) if ops.wide else None
    return Fit(coef, intercept, residuals, status, design, finite(y), loo)


@functools.partial(jax.jit, static_argnums=1)
def fit_problem(problem: Problem, options: Options, y: Array) -> Fit:
    # Fused, so that each problem of a batch is solved while it is still in the cache.
    def solve(problem: Problem, y: Array) -> Fit:
        return fit_design(_design(problem, options), y)

    return fused(solve, vectorize_last=True)(problem, y)


def _rejected(result: Design | Fit) -> bool:
    return not _inputs.traced(result) and int(result.status) == Status.BAD_INPUT


def factor(
    X: Any,
    *,
    intercept: bool = False,
    unpenalized: Sequence[int] = (),
    weights: Any = None,
    ridge: Any = 0.0,
    solver: str = "auto",
    rtol: Any = None,
) -> Design:
    """Do all the work that does not depend on y, once for any number of responses.

    Args:
        X: The `(n, p)` design, of any shape and rank.
        intercept: Append an unpenalized column of ones, last.
        unpenalized: Static indices of the columns that are left out of the norm and the ridge.
        weights: One weight for each row. Zero deletes the row, and gets a gradient of zero.
        ridge: The penalty on the squared norm of the penalized coefficients.
        solver: `"auto"` takes Cholesky where that is accurate to about 1e-8 (1e-3 in float32)
            and the stable route otherwise. `"cholesky"` gives NaN and `ok=False` instead of
            falling back, and compiles faster. `"svd"` always takes the stable route.
        rtol: Singular values of the equilibrated design below this fraction of the largest
            count as zero. The default is a small multiple of epsilon times `sqrt(max(n, p))`.

    Example:
        >>> design = jaxols.factor([[1.0, 0.0, 0.0], [0.0, 2.0, 0.0]])
        >>> print(jaxols.fit(design, [1.0, 1.0]).coef.round(3) + 0)
        [1.  0.5 0. ]
    """
    _inputs.check_aligned(X=X, weights=weights)
    problem, options = prepare(
        *_inputs.floats(X=X),
        intercept=intercept,
        unpenalized=unpenalized,
        weights=weights,
        ridge=ridge,
        solver=solver,
        rtol=rtol,
    )
    design = factor_problem(problem, options)
    if _rejected(design):
        explain(problem)
    return design


def fit(
    X: Any,
    y: Any,
    *,
    intercept: bool = False,
    unpenalized: Sequence[int] = (),
    weights: Any = None,
    ridge: Any = 0.0,
    solver: str = "auto",
    rtol: Any = None,
) -> Fit:
    """Minimize `sum(w * (y - X b)**2) + ridge * |b_penalized|**2`.

    At `ridge=0` this is the limit: the least-squares solution whose penalized part has the
    smallest norm. `X` is an `(n, p)` array with the options of `factor`, or a `Design` without
    any. `y` is `(n,)`, or `(n, m)`, which gives every result a last axis `m`.

    A bad value raises `ValueError`. Under `jit`, `vmap` or `grad` it gives NaN and `ok=False`
    for that problem alone, which then adds nothing to any gradient.

    Example:
        >>> fit = jaxols.fit([[1, 0, 0], [0, 1, 0]], [1, 3], intercept=True)
        >>> print(fit.coef.round(3) + 0)
        [-1.  1.  0.  2.]
    """
    if isinstance(X, Design):
        no_ridge = isinstance(ridge, int | float) and ridge == 0
        defaults = not intercept and not len(unpenalized) and no_ridge and solver == "auto"
        if not (defaults and weights is None and rtol is None):
            raise TypeError(
                "A Design already has its options. Pass intercept, unpenalized, weights, ridge, "
                "solver and rtol to jaxols.factor instead."
            )
        y = _inputs.like("y", y, design_of(X)._X)
        _inputs.check_response("y", y, len(X._X))
        result = fit_design(X, y)
    else:
        _inputs.check_aligned(X=X, y=y, weights=weights)
        X, y = _inputs.floats(X=X, y=y)
        problem, options = prepare(
            X,
            intercept=intercept,
            unpenalized=unpenalized,
            weights=weights,
            ridge=ridge,
            solver=solver,
            rtol=rtol,
        )
        _inputs.check_response("y", y, len(X))
        result = fit_problem(problem, options, y)
        if _rejected(result):
            explain(problem)
    if _rejected(result):
        _inputs.check_values("y", y)
    return result


@jax.jit
def _predict(fit: Fit, X_new: Array) -> Array:
    view = View(fit)
    rows, good = view.new_rows(X_new)
    return per_row(view.result(dot(rows, view.coef), good), X_new)


def predict(fit: Fit, X_new: Any) -> Float[Array, "..."]:
    """`X_new @ coef + intercept`, for `X_new` of shape `(t, p)` or `(p,)`.

    Example:
        >>> fit = jaxols.fit([[0.0], [1.0]], [1.0, 3.0], intercept=True)
        >>> print(f"{jaxols.predict(fit, [2.0]):.1f}")
        5.0
    """
    return _predict(fit, check_new_rows(fit, X_new))


@jax.jit
def _leverage(design: Design, ok: Array) -> Array:
    return nan_unless(ok, Operators(design).leverage())


def leverage(fit: Fit | Design) -> Float[Array, " n"]:
    """The diagonal of the hat matrix: how much each fitted value moves with its own y.

    It is one in every row when the fit interpolates, and zero at a weight of zero.

    Example:
        >>> print(jaxols.leverage(jaxols.fit([[1.0], [1.0]], [0.0, 1.0])).round(3))
        [0.5 0.5]
    """
    return _leverage(design_of(fit), fit.ok)
