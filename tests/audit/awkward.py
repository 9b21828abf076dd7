"""A seeded generator of designs that are awkward for least squares, and ordinary for its users.

Whatever is dependent in them is exactly so, in either dtype, which leaves one right answer.
"""

from typing import NamedTuple

import numpy as np


def relu(rng, n, p):
    """Inputs with a common mean leave some features dead, and some alive in a row or two."""
    inputs = rng.uniform(size=(n, 64)) ** 2 + rng.uniform(0, 0.5)
    return np.maximum(inputs @ rng.standard_normal((64, p)) / 8, 0)


def factors(rng, n, p):
    """One-hot factors with rare and empty levels, beside a few measurements."""
    measured = rng.integers(1, 4)
    first = rng.integers(2, p - measured - 1)
    blocks = [rng.standard_normal((n, measured)) + rng.choice([0, 5])]
    for levels in first, p - measured - first:
        odds = np.arange(1.0, levels + 1) ** -rng.uniform(0.5, 2)
        blocks.append(np.eye(levels)[rng.choice(levels, n, p=odds / odds.sum())])
    return np.hstack(blocks)


def variants(rng, n, p):
    """Genotypes, most of them rare, after an age."""
    X = rng.binomial(2, np.exp(rng.uniform(np.log(0.3 / n), np.log(0.3), p)), (n, p))
    return np.column_stack([rng.uniform(20, 80, n), X[:, 1:]])


def words(rng, n, p):
    """Counts that follow Zipf's law, in documents of very different lengths."""
    return rng.poisson(np.outer(rng.lognormal(0.5, 1, n), np.arange(1.0, p + 1) ** -1.2))


def repeated(rng, n, p):
    """A bootstrap sample, or a few rows entered twice."""
    X, count = rng.standard_normal((n, p)), rng.choice([1, 3, n])
    X[rng.choice(n, count, replace=False)] = X[rng.integers(n, size=count)]
    return X


def correlated(rng, n, p):
    """A few common factors, and noise."""
    common = rng.standard_normal((n, 3)) @ rng.standard_normal((3, p))
    return common + 10 ** rng.uniform(-2, 0) * rng.standard_normal((n, p))


def normal(rng, n, p):
    """Awkward only where n is near p."""
    return rng.standard_normal((n, p))


KINDS = relu, factors, variants, words, repeated, correlated, normal


class Setup(NamedTuple):
    """What a batch of problems shares. Only `general` ones have weights and a ridge."""

    n: int
    p: int
    intercept: bool = True
    general: bool = False
    unpenalized: tuple[int, ...] = ()


SETUPS = {
    "tall": Setup(40, 12),
    "square": Setup(24, 24),
    "wide": Setup(16, 32, intercept=False),
    "tall, weighted": Setup(30, 24, general=True, unpenalized=(0,)),
    "wide, weighted": Setup(20, 30, general=True),
    "nearly square": Setup(32, 28, intercept=False),
}


class Problem(NamedTuple):
    """The data, some rows and columns to leave out, and a direction that keeps every rank."""

    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    ridge: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    by_column: np.ndarray  # the relative changes in X's columns
    by_row: np.ndarray  # and in its rows
    dy: np.ndarray
    reweigh: np.ndarray  # the relative change in each weight


def draw(seed, setup, dtype):
    rng, (n, p) = np.random.default_rng([seed, *setup[:2]]), setup[:2]
    bits = 10 if np.dtype(dtype) == np.float32 else 22
    X = KINDS[seed % len(KINDS)](rng, n, p).astype(dtype)
    X[:, setup.unpenalized] = rng.standard_normal((n, len(setup.unpenalized)))
    signal = X @ (rng.standard_normal(p) / (X.std(0) + 0.1)) / p**0.5
    y = signal + rng.choice([0.1, 1, 10]) * rng.standard_normal(n) + rng.choice([0, 3])
    y = y > np.median(y) if rng.uniform() < 0.2 else y
    if rng.uniform() < 0.6:  # mixed units, in powers of two, which round nothing
        spread, some = rng.integers(2, bits + 1), rng.uniform(size=p) < rng.choice([0.2, 1])
        X = X * 2.0 ** (some * rng.integers(-spread, spread + 1, p))
    weights, ridge = np.ones(n), 0.0
    if setup.general:
        # A Gaussian window, as in local regression, with a few rows deleted.
        weights = 2.0 ** (-rng.choice([1, bits, 2 * bits]) * rng.uniform(size=n) ** 2)
        weights *= rng.uniform(size=n) > rng.choice([0, 0.1])
        ridge = rng.choice([0, 10 ** rng.uniform(-8, 1)])
    places = (rng.choice(size, 3, replace=False).astype(np.int32) for size in (n, p))
    data = (np.asarray(a, dtype) for a in (X, y, weights, ridge))
    by_column, by_row, dy, reweigh = (rng.integers(-512, 513, size) / 256 for size in (p, n, n, n))
    # Rows in other units keep their dependencies only where no column of ones stays as it is.
    changes = by_column, by_row * (not setup.intercept), dy, reweigh * setup.general
    return Problem(*data, *places, *(a.astype(dtype) for a in changes))
