"""Data that was centered before the fit, so that each row can be read off from the others."""

import jax.numpy as jnp
from jax import Array, lax

from jaxols._fit.solution import Solution, as_matrix
from jaxols._jax import elementary
from jaxols._jax.arithmetic import dot, finite, norms, squares
from jaxols._jax.repair import repair
from jaxols._linalg.factors import Factors
from jaxols._linalg.problem import Problem, Status, sanitize, weigh

_CENTERED = 1e-3  # a mean over its column's size, with room for data that was rounded afterwards
MESSAGE = (
    "X and y were centered beforehand, so each row is fixed by the others and its held-out error "
    "is near zero. Pass intercept=True, with the data centered or not."
)


def _centered(root: Array, data: Array) -> Array:
    """For each column. One that is far smaller than the rest may be only their rounding."""
    means = jnp.abs(dot(root**2, data)) / squares(root)
    sizes = norms(weigh(root, data), 0) / jnp.sqrt(squares(root))
    return means <= _CENTERED * (sizes + _CENTERED**2 * jnp.max(sizes, initial=0))


def _all_centered(root: Array, X: Array) -> Array:
    return _centered(root, finite(X)).all()


def is_centered(problem: Problem, y: Array) -> Array:
    """Whether X and some response are."""
    root = sanitize(problem)[1]
    root = jnp.ones(len(y), y.dtype) if root is None else root
    return _centered(root, finite(y)).any() & _all_centered(root, problem.X)


def leaks(f: Factors, s: Solution, X: Array) -> Array:
    """Whether X and y sum to zero, and the fit has little else to leave in its residuals.

    Centering alone gives the residuals one degree of freedom. With fewer than two in all, it
    shrinks the held-out errors by half or more.
    """
    if f.columns.intercept:
        return jnp.bool_(False)
    f, s, X = lax.stop_gradient((f, s, X))
    root, y = jnp.ones(len(X), X.dtype) if f.root is None else f.root, as_matrix(s.y)
    saturated = (f.rank >= f.count - 1) & (f.rank > 0)
    if f.ridge is not None:  # a residual over its held-out one is 1 - leverage
        residuals = weigh(root, as_matrix(finite(s.residuals)))
        few = f.count.astype(X.dtype) * norms(residuals, 0) < 2 * norms(s.loo.weighted, 0)
        saturated = jnp.where(f.ridge > 0, few, saturated)
    suspect = jnp.any(saturated & _centered(root, y) & jnp.any(y != 0, axis=0))
    suspect &= s.status <= int(Status.STABLE)
    if not f.may_repair or elementary.are_preferred():  # a branch would cost more to compile
        return suspect & _all_centered(root, X)
    # About one response in a hundred looks centered by chance, so every study needs this check.
    return repair(suspect, jnp.bool_(False), _all_centered, root, X, rare=False)
