"""The minimum-norm fit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from jaxols import _inputs
from jaxols._fit.deferring import fit_sparingly
from jaxols._fit.design import Design
from jaxols._fit.labeling import Labeling, labeling_of
from jaxols._fit.operators import Operators
from jaxols._fit.options import converted, explain, prepare
from jaxols._fit.result import (
    Fit,
    View,
    at_any_ridges,
    check_new_rows,
    design_of,
    labeled,
    labels_of,
    per_row,
    without_factors,
)
from jaxols._fit.solving import explained, factor_problem, fit_design, fit_problem
from jaxols._inputs import index
from jaxols._inputs.gram import rows_of
from jaxols._inputs.precision import in_data_precision
from jaxols._jax.arithmetic import dot, nan_unless
from jaxols._jax.batch import over_new_rows
from jaxols._jax.compiling import program
from jaxols._linalg.problem import Problem


@in_data_precision
def factor(
    X: Any,
    *,
    intercept: bool = False,
    unpenalized: Sequence[int | str] | None = None,
    weights: Any = None,
    ridge: Any = 0.0,
    solver: str = "auto",
    rtol: Any = None,
) -> Design:
    """Do all the work that does not depend on y, once for any number of responses.

    Args:
        X: The `(n, p)` design, of any shape and rank, or a `Gram`.
        intercept: Append an unpenalized column of ones, last.
        unpenalized: The columns that are left out of the norm and the ridge, as static indices or
            as the names that they have in a frame. By default, and without `intercept`, a column of
            ones that is named `Intercept` or `const`.
        weights: One weight for each row. Zero deletes the row, and gets a gradient of zero.
            The default intervals hold for precisions and for sampling weights.
        ridge: The penalty on the squared norm of the penalized coefficients.
        solver: `"auto"` takes Cholesky, in more than one pass if it must, and the stable route
            where the rank is lost. `"cholesky"` compiles far less, and gives NaN where it would
            have to fall back or refit. `"svd"` always takes the stable route.
        rtol: Singular values of the equilibrated design below this fraction of the largest
            count as zero. The default is a small multiple of epsilon times `sqrt(max(n, p))`,
            and discounts the rank that rounding to float16 or bfloat16 has clearly added.

    Example:
        >>> design = jaxols.factor([[1.0, 0.0, 0.0], [0.0, 2.0, 0.0]])
        >>> print(jaxols.fit(design, [1.0, 1.0]).coef.round(3) + 0)
        [1.  0.5 0. ]
    """
    _inputs.check_aligned(X=rows_of(X), weights=weights)
    (rows,) = converted(X)
    problem = prepare(
        rows,
        X,
        intercept=intercept,
        unpenalized=unpenalized,
        weights=weights,
        ridge=ridge,
        solver=solver,
        rtol=rtol,
    )
    labeling = labeling_of(X, rows.shape[1], weights)
    return explained(labeled(factor_problem(problem), labeling), problem)


class Posed(NamedTuple):
    """The arguments of `fit`, with their shapes and types checked."""

    problem: Problem
    y: Array
    labeling: Labeling
    given: Any  # X as it was


def pose(X: Any, y: Any, **options: Any) -> Posed:
    weights = options.get("weights")
    _inputs.check_aligned(X=rows_of(X), y=y, weights=weights)
    rows, response = converted(X, y=y)
    problem = prepare(rows, X, **options)
    _inputs.check_response("y", response, len(rows))
    return Posed(problem, response, labeling_of(X, rows.shape[1], weights, y), X)


def fit_posed(posed: Posed, outline: Fit | None = None) -> Fit:
    problem, y, labeling, given = posed
    try:
        result = labeled(fit_sparingly(problem, y, given, outline), labeling)
    except FloatingPointError:  # from `jax.debug_nans`, which cannot name the bad value
        if not _inputs.traced(problem, y):
            explain(problem)
            _inputs.check_values("y", y)
        raise
    if _inputs.traced(problem.X) and not problem.columns.dual:
        vars(result).update(_source=Partial(fit_problem, problem, y))
    return explained(result, problem, y)


def _fit_design(design: Design, y: Any) -> Fit:
    ops, labeling = Operators(design_of(design)), labels_of(design)
    response = _inputs.data_like("y", y, ops.X)
    _inputs.check_response("y", response, ops.n)
    _inputs.check_values("y", response)
    if (aligned := index.in_order("y", y, labeling.design_index, ops.n)) is not True:
        response = nan_unless(aligned, response)
    return labeled(fit_design(design, response), labeling.with_response(y))


@in_data_precision
def fit(
    X: Any,
    y: Any,
    *,
    intercept: bool = False,
    unpenalized: Sequence[int | str] | None = None,
    weights: Any = None,
    ridge: Any = 0.0,
    solver: str = "auto",
    rtol: Any = None,
) -> Fit:
    """Minimize `sum(w * (y - X b)**2) + ridge * |b_penalized|**2`.

    At `ridge=0` this is the limit: the least-squares solution whose penalized part has the
    smallest norm. `X` is an `(n, p)` array or a `Gram` with the options of `factor`, or a `Design`
    without any. `y` is `(n,)`, or `(n, m)`, which gives every result a last axis `m`. A fit
    from a frame remembers its columns' names and its index.

    A bad value raises `ValueError`. Under `jit`, `vmap` or `grad` it gives NaN and `ok=False`
    for that problem alone, which then adds nothing to any gradient.

    Example:
        >>> fit = jaxols.fit([[1, 0, 0], [0, 1, 0]], [1, 3], intercept=True)
        >>> print(fit.coef.round(3) + 0)
        [-1.  1.  0.  2.]
    """
    if isinstance(X, Design):
        no_ridge = isinstance(ridge, int | float) and ridge == 0
        defaults = (
            not intercept
            and (unpenalized is None or not len(unpenalized))
            and no_ridge
            and solver == "auto"
        )
        if not (defaults and weights is None and rtol is None):
            raise TypeError(
                "A Design already has its options. Pass intercept, unpenalized, weights, ridge, "
                "solver and rtol to jaxols.factor instead."
            )
        return _fit_design(X, y)
    options = {"intercept": intercept, "unpenalized": unpenalized, "weights": weights}
    return fit_posed(pose(X, y, **options, ridge=ridge, solver=solver, rtol=rtol))


@program
def _predict(fit: Fit, X_new: Array) -> Array:
    view = View(fit)
    rows, good = view.new_rows(X_new)
    return per_row(view.result(dot(rows, view.coef), good), X_new)


@in_data_precision
def predict(fit: Fit, X_new: Any) -> Float[Array, "..."]:
    """`X_new @ coef + intercept`, for `X_new` of shape `(t, p)` or `(p,)`.

    If X and `X_new` are both frames, their columns are matched by name.

    Example:
        >>> fit = jaxols.fit([[0.0], [1.0]], [1.0, 3.0], intercept=True)
        >>> print(f"{jaxols.predict(fit, [2.0]):.1f}")
        5.0
    """
    fit = at_any_ridges(fit)
    return over_new_rows(
        lambda rows: _predict(without_factors(fit), rows), check_new_rows(fit, X_new)
    )


@program
def _leverage(design: Design, ok: Array) -> Array:
    return nan_unless(ok, Operators(design).leverage())


@in_data_precision
def leverage(fit: Fit | Design) -> Float[Array, " n"]:
    """The diagonal of the hat matrix: how much each fitted value moves with its own y.

    It is one in every row when the fit interpolates, and zero at a weight of zero.

    Example:
        >>> print(jaxols.leverage(jaxols.fit([[1.0], [1.0]], [0.0, 1.0])).round(3))
        [0.5 0.5]
    """
    return _leverage(design_of(fit), fit.ok)
