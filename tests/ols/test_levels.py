"""Each interval's level on awkward but ordinary data, by simulation. The responses are the draws.

A level that the manual guarantees must hold within four Monte Carlo errors. One that it calls
approximate may miss twice as often as it should, as the manual says.
"""

import itertools

import jax
import numpy as np
import pytest

import jaxols
from jaxols import causal

N, DRAWS = 96, 4000
KINDS = "normal", "binary", "count"
SIZES = {
    "rows": None,
    "unequal clusters": [40, 14, 8, 6, 5, 4, 4, 3, 3, 3, 2, 2, 1, 1],
    "few clusters": [16] * 6,
}


def outcomes(rng, kind, shared):
    """With a mean of zero, and correlated through `shared`."""
    latent = (shared + rng.standard_normal(shared.shape)) / np.sqrt(1 + shared.var())
    if kind == "binary":
        return (latent > 0) - 0.5
    return rng.poisson(np.exp(latent / 2)) - np.exp(1 / 8) if kind == "count" else latent


def setting(kind, sizes):
    rng = np.random.default_rng([KINDS.index(kind), list(SIZES).index(sizes)])
    groups = None if SIZES[sizes] is None else np.repeat(np.arange(len(SIZES[sizes])), SIZES[sizes])
    of_row = np.arange(N) if groups is None else groups
    rare = np.isin(np.arange(N), [3, 45, 60, 90])
    X = np.column_stack([of_row % 2, rng.lognormal(size=N), rare])
    return rng, X, outcomes(rng, kind, rng.normal(0, 0.7, (N, DRAWS))[of_row]), groups


def covered(lower, upper, truth=0):
    """A flagged draw is no miss, but nearly all must go unflagged."""
    assert np.isnan(lower).mean() < 0.01
    return np.mean(~((lower > truth) | (upper < truth)), axis=-1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize("sampling", [False, True], ids=["even", "sampling weights"])
@pytest.mark.long
def test_cr2_with_t_and_f(kind, sizes, sampling):
    rng, X, Y, groups = setting(kind, sizes)
    weights = rng.lognormal(0, 0.7 * sampling, N)
    fit = jaxols.fit(X, Y, intercept=True, weights=weights)
    table = jaxols.summary(fit, method="cr2", clusters=groups, dist="t")
    assert covered(table.lower[:2], table.upper[:2]).min() > 0.91
    assert np.mean(jaxols.f_test(fit, np.eye(2, 4), clusters=groups).p_value < 0.05) < 0.1


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.long
def test_the_jackknife_by_cluster_in_an_experiment(kind):
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(24), [2, 3, 4, 7] * 6)
    Y = outcomes(rng, kind, rng.normal(0, 0.7, (24, DRAWS))[groups])
    X, treated = rng.standard_normal((N, 2)), groups % 8 < 4
    for estimator in causal.lin, causal.regression_adjustment:
        assert covered(*estimator(X, Y, treated, clusters=groups)[2:4]) > 0.91


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("method", "level"), [("conformal", 0.95), ("minmax", 0.95), ("jackknife+", 0.9), ("cv+", 0.9)]
)
def test_prediction_intervals_hold_their_ties(method, level, dtype):
    rng, n = np.random.default_rng(0), 200
    for Y in rng.binomial(1, 0.2, (n + 3, 500)), 1e3 + 0.1 * rng.poisson(1, (n + 3, 500)):
        X, Y = dtype(np.eye(3)[np.arange(n + 3) % 3][:, 1:]), dtype(Y)
        fit, folds = jaxols.fit(X[:n], Y[:n], intercept=True), 10 if method == "cv+" else None
        ends = jaxols.prediction_interval(fit, X[n:], method=method, folds=folds)
        # Ties only add coverage, so every method reaches 95% here.
        assert covered(*ends, Y[n:]).mean() > max(level, 0.95) - 4 * (0.05 * 0.95 / 1500) ** 0.5


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("p", [0, 2, 20])
@pytest.mark.long
def test_randomization_is_exact_with_rare_events(p, dtype):
    every = np.array([d for d in itertools.product([0, 1], repeat=12) if sum(d) == 6], bool)
    X = dtype(np.random.default_rng(0).binomial(1, 0.4, (12, p)))
    events = np.arange(12)[:, None] >= np.array([[11, 10, 8, 11, 9]])
    effects = np.array([[0, 0, 0, 0.1, 3]])

    def interval(d, draws):
        y = (events + d[:, None] * effects).astype(dtype)
        return causal.randomization_interval(X, y, d, draws)

    others = np.stack([np.delete(every, b, axis=0) for b in range(len(every))])
    found = jax.vmap(interval)(every, others)
    holds = np.asarray((found.lower <= effects) & (effects <= found.upper))[np.asarray(found.ok)]
    assert found.ok.mean() > 0.99 and holds.mean(0).min() >= 0.95
    assert np.array_equal(found.p_value[found.ok, :3] > 0.05, holds[:, :3])


@pytest.mark.parametrize(("p", "k"), [(1, 30), (60, 20)])
@pytest.mark.long
def test_jackknife_iv_with_noisy_rows_of_high_leverage(p, k):
    rng, n = np.random.default_rng(p), 240
    scale = rng.lognormal(0, 0.5, (n, 1))
    X, Z = scale * rng.standard_normal((n, p)), rng.standard_normal((n, k))
    shared, own = rng.standard_normal((2, 400, n)) * scale.T
    doses = Z.sum(1) / k**0.5 + X[:, 0] + shared

    def interval(y, d):
        return causal.jackknife_iv(X, y, d, Z, alpha=0.1)[2:4]

    ends = jax.vmap(interval)(100 + 2 * doses + X.sum(1) + shared + own, doses)
    assert covered(*ends, 2) > 0.86
