"""The slow, obvious answers, from NumPy in float64. Every fit has an intercept, which is last."""

from collections.abc import Callable

import numpy as np

# The designs have no singular value near this fraction of the largest.
_CUTOFF = 1e-11
# The stencil's error is about its fourth power, plus a refit's error over it.
_STEP = 1e-3


def coef(X: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The least-squares slopes of smallest norm, and the intercept."""
    root = np.ones(len(y)) if weights is None else np.sqrt(weights)
    x_mean, y_mean = np.average(X, 0, weights), np.average(y, 0, weights)
    slopes = np.linalg.lstsq(root[:, None] * (X - x_mean), root * (y - y_mean), _CUTOFF)[0]
    return np.append(slopes, y_mean - x_mean @ slopes)


def held_out(
    X: np.ndarray, y: np.ndarray, out: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """The residuals of the rows in the mask `out`, from a fit to the others."""
    b = coef(X[~out], y[~out], None if weights is None else weights[~out])
    return y[out] - X[out] @ b[:-1] - b[-1]


def loo_residuals(X: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    return np.concatenate([held_out(X, y, out, weights) for out in np.eye(len(y), dtype=bool)])


def without_column(X: np.ndarray, y: np.ndarray, column: int) -> np.ndarray:
    return np.insert(coef(np.delete(X, column, 1), y), column, 0)


def standard_errors(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """HC3, which is the jackknife's."""
    refitted = np.stack([coef(X[~out], y[~out]) for out in np.eye(len(y), dtype=bool)])
    return np.linalg.norm(refitted - coef(X, y), axis=0)


def ridge_operator(X: np.ndarray, ridge: float) -> np.ndarray:
    """The matrix that maps y to the coefficients."""
    design, penalty = np.column_stack([X, np.ones(len(X))]), np.append(np.full(len(X.T), ridge), 0)
    return np.linalg.solve(design.T @ design + np.diag(penalty), design.T)


def ridge_loo_residuals(X: np.ndarray, y: np.ndarray, ridge: float) -> np.ndarray:
    others = ~np.eye(len(y), dtype=bool)
    refitted = np.stack([ridge_operator(X[rows], ridge) @ y[rows] for rows in others])
    return y - np.sum(X * refitted[:, :-1], axis=1) - refitted[:, -1]


def clustered_errors(X: np.ndarray, y: np.ndarray, labels: np.ndarray, ridge: float) -> np.ndarray:
    """CR2: each cluster's residuals are whitened as if the noise had equal variances."""
    A = ridge_operator(X, ridge)
    R = np.eye(len(y)) - X @ A[:-1] - A[-1]

    def score(rows: np.ndarray) -> np.ndarray:
        U, _, Vt = np.linalg.svd(R[rows], full_matrices=False)
        return A[:, rows] @ U @ Vt @ y

    return np.linalg.norm([score(labels == label) for label in np.unique(labels)], axis=0)


def gradient(f: Callable[[np.ndarray], float], size: int) -> np.ndarray:
    """At zero, from five-point stencils."""
    steps = _STEP * np.eye(size)
    return np.array([8 * (f(h) - f(-h)) - (f(2 * h) - f(-2 * h)) for h in steps]) / (12 * _STEP)
