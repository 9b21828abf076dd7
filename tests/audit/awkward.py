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


def skewed(rng, n, p):
    """Amounts that span orders of magnitude, such as sales, of which many may be zero."""
    amounts = rng.lognormal(0, rng.uniform(1, 3), (n, p))
    return amounts * (rng.uniform(size=(n, p)) < rng.choice([0.15, 0.5, 1]))


def offsets(rng, n, p):
    """Whole numbers far from zero, such as years."""
    spreads, means = rng.choice([1, 10, 100], p), rng.choice([0, 50, 2000], p)
    return np.round(spreads * rng.standard_normal((n, p))) + means


def splines(rng, n, p):
    """Hat functions of one input, which is scarce at their ends."""
    x = np.round(16 * (p - 1) * rng.beta(2, 5, (n, 1))) / 16
    return np.maximum(1 - np.abs(x - np.arange(p)), 0)


def linked(rng, n, p):
    """Genotypes from six haplotypes, with a few mutations."""
    haplotypes = rng.uniform(size=(6, p)) < 0.3
    return haplotypes[rng.integers(6, size=(2, n))].sum(0) + (rng.uniform(size=(n, p)) < 0.01)


def lags(rng, n, p):
    """The past values of a series that may be close to a random walk."""
    shocks = rng.standard_t(rng.choice([1, 3, 30]), n + p)
    series = np.convolve(shocks, (1 - 10 ** rng.uniform(-3, -1)) ** np.arange(n + p))
    return series[np.add.outer(np.arange(n), np.arange(p))]


def panel(rng, n, p):
    """A level and a trend for each of some groups of uneven sizes."""
    odds = rng.dirichlet(np.ones(p // 2))
    groups, years = np.eye(p - p // 2)[rng.choice(p // 2, n, p=odds)], rng.integers(20, size=(n, 1))
    return np.hstack([groups, groups[:, : p // 2] * (years + rng.choice([0, 2000]))])


def interactions(rng, n, p):
    """Products of a few yes-or-no answers."""
    answers = rng.uniform(size=(n, 8)) < rng.uniform(0.1, 0.9, 8)
    return answers[:, rng.integers(8, size=(p, 2))].prod(2)


FIRST_KINDS = relu, factors, variants, words, repeated, correlated, normal
KINDS = *FIRST_KINDS, splines, linked, lags, interactions
# Their condition numbers reach 1e4 and more, where the manual's known limits begin.
ILL_CONDITIONED = skewed, offsets, panel


class Setup(NamedTuple):
    """What a batch of problems shares. Only `general` ones have weights and a ridge."""

    n: int
    p: int
    intercept: bool = True
    general: bool = False
    unpenalized: tuple[int, ...] = ()
    kinds: tuple = KINDS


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
    X = setup.kinds[seed % len(setup.kinds)](rng, n, p).astype(dtype)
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
