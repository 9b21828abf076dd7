"""The options that every fitting function shares, checked once."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from jaxols import _inputs
from jaxols._fit import dual
from jaxols._fit.half_precision import without_rounding
from jaxols._inputs import frames, gram, names
from jaxols._inputs.gram import Gram
from jaxols._jax.arithmetic import default_rtol
from jaxols._linalg.problem import SOLVERS, Columns, Problem

_CONSTANTS = "intercept", "(intercept)", "const"


def _scalar(name: str, value: Any, X: Array) -> Array:
    array = _inputs.like(name, value, X)
    if array.ndim:
        raise ValueError(
            f"{name} must be a scalar, but has shape {array.shape}. "
            "Use jax.vmap for several values, or ridge_cv to choose a penalty."
        )
    return array


def unpenalized_columns(X: Any, p: int, given: Any, intercept: bool) -> tuple[int, ...]:
    """Those that are `given`. By default, the column of ones that a formula has put in X."""
    codes = names.of_columns(X, p)
    if given is not None:
        return names.positions("unpenalized", given, codes)
    if intercept or not np.any(codes):
        return ()
    for j, name in enumerate(names.decode(codes) or ()):
        if name.lower() in _CONSTANTS:
            column = frames.select(X, [j]) if frames.is_frame(X) else np.asarray(X)[:, j]
            if np.all(_inputs.numbers("X", column) == 1):
                return (j,)
    return ()


def prepare(
    X: Array,
    frame: Any = None,
    /,
    *,
    intercept: bool = False,
    unpenalized: Any = None,
    weights: Any = None,
    ridge: Any = 0.0,
    solver: str = "auto",
    rtol: Any = None,
) -> Problem:
    """Check shapes and types. `frame` is X as it was given, with its names and its precision."""
    _inputs.check_matrix("X", X)
    n, p = X.shape
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"intercept must be a static True or False; got {intercept!r}.")
    if p + intercept == 0:
        raise ValueError("X has no columns. Add one, or pass intercept=True.")
    _inputs.check_choice("solver", solver, SOLVERS)
    chosen = unpenalized_columns(frame, p, unpenalized, intercept)
    free = tuple(sorted(chosen)) + (p,) * bool(intercept)
    if weights is not None:
        weights = _inputs.like("weights", weights, X)
        _inputs.check_vector("weights", weights, n)
    ridge = None if isinstance(ridge, int | float) and ridge == 0 else _scalar("ridge", ridge, X)
    if isinstance(rtol, int | float) and not 0 <= rtol < 1:
        raise ValueError(f"rtol must lie in [0, 1); got {rtol}. Leave it out for the default.")
    columns = Columns(p + bool(intercept), bool(intercept), free)
    cutoff = _scalar("rtol", default_rtol(X.dtype, max(n, p)) if rtol is None else rtol, X)
    problem = Problem(X, weights, ridge, cutoff, columns, solver)
    if isinstance(frame, Gram):
        return dual.as_dual(problem, frame, default=rtol is None)
    if rtol is not None:
        return problem
    return without_rounding(dataclasses.replace(problem, default_rtol=True), frame)


def converted(X: Any, adapting: tuple[str, ...] = (), /, **others: Any) -> list[Array]:
    """X, or a `Gram`'s parts side by side, and the other arrays, in one float type."""
    if not isinstance(X, Gram):
        return _inputs.floats(adapting, X=X, **others)
    given = gram.parts(X) | others
    arrays = dict(zip(given, _inputs.floats(adapting, **given), strict=True))
    parts = (arrays.pop(name, None) for name in ("heavy", "covariates"))
    return [gram.design_of_parts(arrays.pop("K"), *parts), *arrays.values()]


def explain(problem: Problem) -> None:
    """Raise for the first bad value."""
    n, X = len(problem.X), problem.X
    for name, part in (
        {"K": X[:, :n], "covariates": X[:, n:]} if problem.columns.dual else {"X": X}
    ).items():
        _inputs.check_values(name, part)
    for name in ("weights", "ridge", "rtol"):
        _inputs.check_values(name, getattr(problem, name), nonnegative=True)
    if problem.weights is not None and not np.any(problem.weights):
        raise ValueError("weights are all zero, which leaves no row to fit.")
    if np.asarray(problem.rtol) >= 1:
        raise ValueError(f"rtol must lie in [0, 1); got {problem.rtol}.")
    if problem.columns.dual:
        dual.check(problem)
