"""Healthy and awkward designs, all of one shape so that they share a compiled program.

The data determines every answer: rounding it moves none by a tenth of the tolerance. So where
rank is lost it is lost exactly, by zeros or by equal values, and never just nearly.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

SHAPES = {"tall": (60, 12), "wide": (40, 48)}


def _healthy(rng: Generator, n: int, p: int) -> np.ndarray:
    """Singular values from 1 to 2."""
    U, _, Vt = np.linalg.svd(rng.standard_normal((n, p)), full_matrices=False)
    return U * np.linspace(1, 2, min(n, p)) @ Vt


def _correlated(rng: Generator, n: int, p: int) -> np.ndarray:
    """Every two columns have a correlation of 0.99."""
    return rng.standard_normal((n, 1)) + 0.1 * rng.standard_normal((n, p))


def _near_square(rng: Generator, n: int, p: int) -> np.ndarray:
    """At most two more columns than rows; zeros fill the shape."""
    return rng.standard_normal((n, p)) * (np.arange(p) < n + 2)


def _relu(rng: Generator, n: int, p: int) -> np.ndarray:
    """Features of positive inputs, as pixels are: some never fire, and some for a row or two."""
    inputs, layer = rng.uniform(size=(n, 64)), rng.standard_normal((64, p)) / 8
    return np.maximum(inputs @ layer - 0.25, 0)


def _one_hot(rng: Generator, n: int, p: int) -> np.ndarray:
    """All the dummies of two factors, whose last levels have one row or none."""
    chances = 1 / np.arange(1, p // 2 + 1) ** 2
    levels = rng.choice(p // 2, (n, 2), p=chances / chances.sum())
    return np.eye(p // 2)[levels].reshape(n, p)


def _repeated(rng: Generator, n: int, p: int) -> np.ndarray:
    """A quarter of the rows come twice, with other responses."""
    return rng.standard_normal((n, p))[np.arange(n) % (n - n // 4)]


def _units(rng: Generator, n: int, p: int) -> np.ndarray:
    """Columns whose sizes span four powers of ten, the largest a dummy for one row."""
    X = rng.standard_normal((n, p)) * np.logspace(-4, 0, p)
    X[:, -1] = np.arange(n) == 2
    return X


_DESIGNS: dict[str, Callable[[Generator, int, int], np.ndarray]] = {
    "healthy": _healthy,
    "correlated": _correlated,
    "n-near-p": _near_square,
    "relu": _relu,
    "one-hot": _one_hot,
    "repeated": _repeated,
    "units": _units,
}


class Batch(NamedTuple):
    """The values are exact in float32, so the device and NumPy see the same data."""

    names: list[str]
    X: np.ndarray
    y: np.ndarray


def batch(n: int, p: int) -> Batch:
    names = [name for name in _DESIGNS if name != "n-near-p" or n <= p]
    X = np.stack([_DESIGNS[name](np.random.default_rng(0), n, p) for name in names])
    y = X.sum(2) / np.sqrt(p) + np.random.default_rng(1).standard_normal(n)
    return Batch(names, *(a.astype(np.float32).astype(np.float64) for a in (X, y)))
