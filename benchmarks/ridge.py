"""Choosing a ridge, for one response and for each of thousands."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from sklearn.linear_model import RidgeCV

import jaxols
from timing import Side, compare, data

PENALTIES, FOLDS = np.logspace(-1, 5, 13), 6


def one_response(repeats: int) -> Iterator[dict[str, Any]]:
    ((X,), (y,)), penalties = data(1, 900, 2000), np.logspace(-2, 4, 20)

    def ours() -> np.ndarray:
        found = jaxols.ridge_cv(X, y, penalties, intercept=True)
        return np.append(found.fit.coef[:-1], found.scores.min())

    def theirs() -> np.ndarray:
        found = RidgeCV(penalties).fit(X, y)
        return np.append(found.coef_, -found.best_score_)

    task = "ridge_cv, 20 penalties at 900×2,000"
    yield from compare(task, Side("jaxols", ours), [Side("RidgeCV", theirs)], repeats)


def _voxels(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Responses whose signal ranges from none to strong."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 1000))
    beta = rng.standard_normal((1000, count)) * rng.uniform(0, 0.1, count)
    return X, X @ beta + rng.standard_normal((300, count))


def _by_eigh(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """The coefficients at the penalties that are best out of fold, by refits."""

    def refit(rows: np.ndarray) -> tuple[np.ndarray, ...]:
        Z, mean = X - X[rows].mean(0), Y[rows].mean(0)
        values, V = np.linalg.eigh(Z[rows] @ Z[rows].T)
        return Z, V, values[:, None], V.T @ (Y[rows] - mean), mean

    folds, errors = np.arange(len(X)) * FOLDS // len(X), np.zeros((len(PENALTIES), Y.shape[1]))
    for out in (folds == fold for fold in range(FOLDS)):
        Z, V, values, along, mean = refit(~out)
        new, wanted = Z[out] @ Z[~out].T @ V, Y[out] - mean
        for i, penalty in enumerate(PENALTIES):
            errors[i] += np.sum((wanted - (new / (values.T + penalty)) @ along) ** 2, axis=0)
    Z, V, values, along, _ = refit(folds >= 0)
    return (Z.T @ V) @ (along / (values + PENALTIES[errors.argmin(0)]))


def each_response(repeats: int) -> Iterator[dict[str, Any]]:
    for count in 2000, 20_000:
        X, Y = _voxels(count)

        def ours(folds: int | None, X: Any = X, Y: Any = Y) -> jax.Array:
            found = jaxols.ridge_cv(X, Y, PENALTIES, folds=folds, per_response=True, intercept=True)
            return found.fit.coef

        def scikit_learn(X: Any = X, Y: Any = Y) -> np.ndarray:
            return RidgeCV(PENALTIES, alpha_per_target=True).fit(X, Y).coef_.T

        used = jax.jit(lambda X, Y: ours(None, X, Y)).lower(X, Y).compile().memory_analysis()
        held = used.argument_size_in_bytes + used.output_size_in_bytes
        task, turns = f"A penalty for each of {count:,} responses at 300×1,000", min(repeats, 5)
        loo = Side("jaxols", lambda: ours(None))
        for row in compare(task, loo, [Side("RidgeCV", scikit_learn)], turns):
            yield row | {"memory_over_data": 1 + used.temp_size_in_bytes / held}
        by_eigh = Side("NumPy refits", lambda X=X, Y=Y: _by_eigh(X, Y))
        yield from compare(
            f"{task}, by folds", Side("jaxols", lambda: ours(FOLDS)), [by_eigh], turns
        )


def ridge(repeats: int) -> Iterator[dict[str, Any]]:
    yield from one_response(repeats)
    yield from each_response(repeats)
