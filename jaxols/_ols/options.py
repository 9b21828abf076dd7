"""The options that every fitting function shares, checked once."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxols import _inputs
from jaxols._linalg.arithmetic import default_rtol, finite, sqrt
from jaxols._linalg.design import Options
from jaxols._linalg.fallbacks import cleaned


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """What `factor` is asked to do, as the user gave it."""

    X: Array
    weights: Array | None
    ridge: Array | None
    rtol: Array
    options: Options = dataclasses.field(metadata={"static": True})
    solver: str = dataclasses.field(metadata={"static": True})
    ones: Array | None = None  # the intercept's column, if it has been whitened


def _scalar(name: str, value: Any, X: Array) -> Array:
    array = _inputs.like(name, value, X)
    if array.ndim:
        raise ValueError(
            f"{name} must be a scalar, but has shape {array.shape}. "
            "Use jax.vmap for several values, or ridge_cv to choose a penalty."
        )
    return array


def prepare(
    X: Array,
    *,
    intercept: bool = False,
    unpenalized: Any = (),
    weights: Any = None,
    ridge: Any = 0.0,
    solver: str = "auto",
    rtol: Any = None,
) -> Problem:
    """Check shapes and types."""
    _inputs.check_matrix("X", X)
    n, p = X.shape
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"intercept must be a static True or False; got {intercept!r}.")
    if p + intercept == 0:
        raise ValueError("X has no columns. Add one, or pass intercept=True.")
    _inputs.check_choice("solver", solver, ("auto", "cholesky", "svd"))
    free = tuple(sorted(_inputs.indices("unpenalized", unpenalized, p))) + (p,) * bool(intercept)
    if weights is not None:
        weights = _inputs.like("weights", weights, X)
        _inputs.check_vector("weights", weights, n)
    ridge = None if isinstance(ridge, int | float) and ridge == 0 else _scalar("ridge", ridge, X)
    if rtol is None:
        rtol = default_rtol(X.dtype, max(n, p))
    elif isinstance(rtol, int | float) and not 0 <= rtol < 1:
        raise ValueError(f"rtol must lie in [0, 1); got {rtol}. Leave it out for the default.")
    options = Options(bool(intercept), free)
    return Problem(X, weights, ridge, _scalar("rtol", rtol, X), options, solver)


def with_ones(X: Array, intercept: bool) -> Array:
    return jnp.hstack([X, jnp.ones((len(X), 1), X.dtype)]) if intercept else X


def sanitize(problem: Problem) -> tuple[tuple[Array, Array | None, Array | None, Array], Array]:
    """Harmless arguments for `build`, and whether the given ones were valid."""
    X, valid = cleaned(problem.X)
    weights, ridge, rtol = problem.weights, problem.ridge, problem.rtol
    valid &= (rtol >= 0) & (rtol < 1)
    root = None
    if weights is not None:
        good = jnp.isfinite(weights) & (weights >= 0)
        valid &= jnp.all(good) & jnp.any(weights > 0)
        root = sqrt(jnp.where(good, weights, 1))
    if ridge is not None:
        good = jnp.isfinite(ridge) & (ridge >= 0)
        valid &= good
        ridge = jnp.where(good, ridge, 0)
    if problem.ones is None:
        X = with_ones(X, problem.options.intercept)
    else:
        X = jnp.hstack([X, finite(problem.ones)])
    return (X, root, ridge, rtol), valid


def explain(problem: Problem) -> None:
    """Raise for the first bad value."""
    _inputs.check_values("X", problem.X)
    for name in ("weights", "ridge", "rtol"):
        _inputs.check_values(name, getattr(problem, name), nonnegative=True)
    if problem.weights is not None and not np.any(problem.weights):
        raise ValueError("weights are all zero, which leaves no row to fit.")
    if np.asarray(problem.rtol) >= 1:
        raise ValueError(f"rtol must lie in [0, 1); got {problem.rtol}.")
