"""What is to be factored, and whether it can be."""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxols._jax.arithmetic import finite, sqrt

SOLVERS = ("auto", "cholesky", "svd")


class Status(enum.IntEnum):
    """Which route made a fit, or why none did; compare it with `fit.status`.

    Attributes:
        CHOLESKY: The fast route ran and was accurate.
        STABLE: The rank-revealing route ran.
        UNTRUSTED: `solver="cholesky"` would have been inaccurate; use `solver="auto"`. Or a
            `Gram`'s ridge is under the rounding of its K.
        BAD_INPUT: A value was not finite, or a weight or the ridge was out of range. The same
            call outside `jit`, `vmap` and `grad` names the place.
        OVERFLOW: The coefficients do not fit in the dtype; rescale X or y.

    Example:
        >>> fit = jaxols.fit([[1.0, 1.0], [2.0, 2.0]], [1.0, 2.0])
        >>> jaxols.Status(int(fit.status)).name
        'STABLE'
    """

    CHOLESKY = 0
    STABLE = 1
    UNTRUSTED = 2
    BAD_INPUT = 3
    OVERFLOW = 4


class Columns(NamedTuple):
    """The roles of a design's columns. An intercept is the last of them, and is `free`."""

    width: int
    intercept: bool
    free: tuple[int, ...]  # the unpenalized ones, in order
    dual: bool = False  # whether the penalized ones are a Gram matrix

    @property
    def penalized(self) -> np.ndarray:
        return np.delete(np.arange(self.width), np.array(self.free, dtype=int))

    def wide(self, n: int) -> bool:
        """Whether n rows make the smaller Gram matrix."""
        return n <= self.width and len(self.free) < self.width

    def split(self, X: Array) -> tuple[Array, Array]:
        """The unpenalized columns and the penalized ones."""
        return _take(X, np.array(self.free, dtype=int)), _take(X, self.penalized)


def _take(X: Array, columns: np.ndarray) -> Array:
    """A slice where that will do, as a gather is slower."""
    if columns.size and np.all(np.diff(columns) == 1):
        return X[:, columns[0] : columns[-1] + 1]
    return X[:, columns]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """The arguments of `factor`, with any values. X may leave out an intercept's column of ones."""

    X: Array
    weights: Array | None
    ridge: Array | None
    rtol: Array
    columns: Columns = dataclasses.field(metadata={"static": True})
    solver: str = dataclasses.field(metadata={"static": True})
    least_rank: Array | None = None  # that a refit is known to have, in X's dtype
    # Whether X was factored before, so that a Gram matrix need not be checked again.
    known: bool = dataclasses.field(default=False, metadata={"static": True})
    # Whether `rtol` is the default, so that what falls under it must also look like rounding.
    default_rtol: bool = dataclasses.field(default=False, metadata={"static": True})
    # Whether to factor X without its ridge too, as its rank and its projectors need.
    ranked: bool = dataclasses.field(default=False, metadata={"static": True})
    # Whether the kernel should give up where one Cholesky pass is not enough.
    one_pass: bool = dataclasses.field(default=False, metadata={"static": True})
    # Whether this is float32 data that is held in float64 for the arithmetic's sake.
    widened: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def may_repair(self) -> bool:
        return self.solver != "cholesky"


def with_ones(X: Array, intercept: bool) -> Array:
    return jnp.hstack([X, jnp.ones((len(X), 1), X.dtype)]) if intercept else X


def _allowed(a: Array) -> Array:
    return jnp.isfinite(a) & (a >= 0)


def is_valid(problem: Problem) -> Array:
    return jnp.isfinite(problem.X).all() & has_valid_options(problem)


def has_valid_options(problem: Problem) -> Array:
    valid = (problem.rtol >= 0) & (problem.rtol < 1)
    if problem.weights is not None:
        valid &= _allowed(problem.weights).all() & jnp.any(problem.weights > 0)
    return valid if problem.ridge is None else valid & _allowed(problem.ridge)


def sanitize(problem: Problem) -> tuple[Array, Array | None, Array | None]:
    """X with all its columns, the weights' roots and the ridge, with bad values made harmless."""
    X, weights, ridge = problem.X, problem.weights, problem.ridge
    return (
        with_ones(finite(X), X.shape[1] < problem.columns.width),
        None if weights is None else sqrt(jnp.where(_allowed(weights), weights, 1)),
        None if ridge is None else jnp.where(_allowed(ridge), ridge, 0),
    )


def weigh(root: Array | None, v: Array) -> Array:
    return v if root is None else root[:, None] * v
