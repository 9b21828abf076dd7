"""The designs that every statistic is tested on. They share shapes, as compiling is slow."""

import functools
from typing import NamedTuple

import numpy as np
import pytest

import jaxols

TALL, SQUARE, WIDE = (12, 5), (8, 8), (8, 14)


class Problem(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    X_new: np.ndarray
    options: dict
    regular: bool  # Well conditioned and of full rank, so that Cholesky must succeed.
    precise: bool  # The reference needs more digits than float64 has.

    @property
    def reference_options(self):
        return {**self.options, "precise": self.precise}


def normal(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape)


def low_rank(seed, n, p, rank):
    return normal((seed, 0), n, rank) @ normal((seed, 1), rank, p)


def _problem(X, *, regular=False, precise=False, **options):
    n, p = X.shape
    return Problem(X, 1 + normal(1, n), normal(2, 3, p), options, regular, precise)


def _replace(X, index, values):
    X = X.copy()
    X[index] = values
    return X


def _family(shape):
    n, p = shape
    X = normal(0, n, p)
    weights = np.linspace(0.5, 3, n)
    zeros = _replace(weights, [1, 5], 0)
    repeated = _replace(X, 6, X[2])
    collinear = _replace(X, np.s_[:, 3], X[:, 0] - 2 * X[:, 1])
    dependent_T = _replace(X, np.s_[:, 2], 2 * X[:, 0])
    # One row has the last column to itself, so its leverage is one; the repeated rows' is not.
    mixed = _replace(repeated, np.s_[:, -1], np.arange(n) == 4)
    T = {"intercept": True, "unpenalized": (0, 2)}
    return {
        "plain": _problem(X, regular=True),
        "repeated-rows": _problem(repeated),
        "collinear": _problem(collinear),
        "low-rank": _problem(low_rank(3, n, p, 3)),
        "mixed-leverage": _problem(mixed),
        "scaled-columns": _problem(X * np.logspace(-5, 5, p), precise=True),
        "ridge": _problem(X, ridge=0.7, regular=True),
        "intercept": _problem(X, intercept=True, regular=True),
        "intercept-offset": _problem(X + 1e4, intercept=True, precise=True),
        "intercept-mixed-leverage": _problem(mixed, intercept=True),
        "weighted": _problem(X, weights=weights, regular=True),
        "zero-weights": _problem(X, weights=zeros, regular=True),
        "weighted-repeated-rows": _problem(repeated, weights=zeros),
        "T": _problem(X, **T, regular=True),
        "T-deficient": _problem(dependent_T, **T),
        "T-spans-a-column": _problem(_replace(X, np.s_[:, 1], 0.3 * X[:, 0]), **T),
        "everything": _problem(X, **T, weights=zeros, ridge=0.3, regular=True),
        "everything-deficient": _problem(
            _replace(dependent_T, 6, dependent_T[2]), **T, weights=zeros, ridge=0.3
        ),
    }


DESIGNS = {
    **{f"tall-{name}": problem for name, problem in _family(TALL).items()},
    **{f"wide-{name}": problem for name, problem in _family(WIDE).items()},
    "square-plain": _problem(normal(0, *SQUARE), regular=True),
    "square-low-rank": _problem(low_rank(3, *SQUARE, 5)),
    "square-intercept": _problem(normal(0, *SQUARE), intercept=True, regular=True),
    "tall-made-wide-by-weights": _problem(normal(0, *TALL), weights=1.0 * (np.arange(12) < 4)),
}
REGULAR = [name for name, problem in DESIGNS.items() if problem.regular]

every_design = pytest.mark.parametrize("name", DESIGNS)
every_safe_solver = pytest.mark.parametrize("solver", ["auto", "svd"])
tall_and_wide = pytest.mark.parametrize("shape", [TALL, WIDE], ids=["tall", "wide"])
every_design_and_solver = pytest.mark.parametrize(
    ("name", "solver"),
    [(name, solver) for solver in ("auto", "svd") for name in DESIGNS]
    + [(name, "cholesky") for name in REGULAR],
)


@functools.cache
def fitted(name, solver="auto"):
    """A shared design, and jaxols's fit to it."""
    problem = DESIGNS[name]
    return problem, jaxols.fit(problem.X, problem.y, solver=solver, **problem.options)
