"""Exact and unbiased treatment effects, against every assignment and against refits."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import reference
import ridge_limit
from designs import low_rank, normal
from jaxols import causal
from reference import assert_close

N = 10
EVERY = np.array(list(itertools.product([0, 1], repeat=N)))
HALVES = EVERY[EVERY.sum(1) == 5]
Y, TREATED = normal(1, N) ** 3, HALVES[77]
WIDE = normal(0, N, 30)
COVARIATES = {
    "none": np.zeros((N, 0)),
    "tall": normal(0, N, 3),
    "collinear": normal(0, N, 2) @ [[1, 0, 2], [0, 1, 0]],
    "one-residual": normal(0, N, 8),
    "wide": WIDE,
    "low-rank": low_rank(0, N, 30, 4),
    "repeated-alike": WIDE[[0, 1, 2, 3, 4, 5, 6, 7, 8, np.argmax(TREATED[9] == TREATED)]],
    "repeated-unlike": WIDE[[0, 1, 2, 3, 4, 5, 6, 7, 8, np.argmax(TREATED[9] != TREATED)]],
}


@pytest.mark.parametrize(
    ("name", "ridge"),
    [*((name, 0.0) for name in COVARIATES), ("wide", 9.0), ("repeated-alike", 1e-3)],
)
@pytest.mark.long
def test_randomization_against_a_search(name, ridge):
    X, draws = COVARIATES[name], np.vstack([EVERY[::19], TREATED, 1 - TREATED])
    found = causal.randomization_interval(X, Y, TREATED, draws, alpha=0.3, ridge=ridge)
    expected = ridge_limit.randomization(X, Y, TREATED, draws, 0.3, ridge)
    np.testing.assert_allclose(found[:4], expected, rtol=1e-6)
    assert_close(found.estimate, causal.regression_adjustment(X, Y, TREATED, ridge=ridge).estimate)


@pytest.mark.parametrize("name", ["tall", "one-residual", "wide", "repeated-alike"])
@pytest.mark.long
def test_exactly_its_share_of_assignments_covers(name):
    others = np.stack([np.delete(HALVES, b, axis=0) for b in range(len(HALVES))])

    def interval(d, draws):
        y = Y[:, None] + d[:, None] * np.array([[2.0, 0.0]])
        return causal.randomization_interval(COVARIATES[name], y, d, draws, alpha=0.1)

    found = jax.vmap(interval)(HALVES, others)
    covers = (found.lower <= np.array([[2, 0]])) & (np.array([[2, 0]]) <= found.upper)
    assert found.ok.all()
    assert covers.sum(0).tolist() == [228, 228]
    assert np.array_equal(found.p_value[:, 1] > 0.1, covers[:, 1])


def test_ties_count_against_rejecting():
    y = np.array([0, 1, 1, 0, 1, 0, 0, 1, 1, 1]) * 0.1 + 7
    differences = (HALVES - TREATED) @ (y > 7.05)
    tail = min(np.sum(differences >= 0), np.sum(differences <= 0)) + 1
    found = causal.randomization_interval(None, np.column_stack([y, 0 * y + 0.3]), TREATED, HALVES)
    assert_close(found.p_value, [min(1, 2 * tail / 253), 1])


def test_randomization_says_what_is_wrong():
    few = causal.randomization_interval(None, Y, TREATED, HALVES[:30])
    assert (few.lower, few.upper) == (-np.inf, np.inf)
    turned = pd.DataFrame(HALVES).iloc[:, ::-1]
    for X, draws, message in [
        (None, HALVES.T, r"shape \(B, 10\)"),
        (None, 2 * HALVES, r"assignments\[0, 5\] is 2"),
        (None, turned, "different indexes"),
        (np.column_stack([TREATED, Y, Y**2]), HALVES, "not identified"),
    ]:
        with pytest.raises(ValueError, match=message):
            causal.randomization_interval(X, Y, pd.Series(TREATED), draws)
    traced = jax.jit(causal.randomization_interval)(None, Y, TREATED, 2 * HALVES)
    assert not traced.ok
    assert np.isnan(traced[:4]).all()


@pytest.mark.parametrize("name", ["none", "collinear", "wide"])
@pytest.mark.parametrize("chance", [0.3, np.linspace(0.2, 0.7, N)], ids=["equal", "unequal"])
@pytest.mark.long
def test_loop_is_unbiased_over_every_assignment(name, chance):
    effects = 2 + normal(2, N)
    found = jax.vmap(lambda d: causal.loop(COVARIATES[name], Y + d * effects, d, chance))(EVERY)
    chances = np.where(EVERY, chance, 1 - chance).prod(axis=1)
    assert_close(chances @ found.estimate, effects.mean())
    assert np.flatnonzero(~found.ok).tolist() == [0, len(EVERY) - 1]


@pytest.mark.parametrize(("name", "ridge"), [("collinear", 0.0), ("wide", 0.0), ("wide", 2.0)])
def test_loop_against_refits(name, ridge):
    X, d, pi = COVARIATES[name], TREATED, 0.3

    def predicted(arm, i, Y=Y):
        weights = (d == arm) & (np.arange(N) != i)
        return reference.predict(X, Y, X[i], intercept=True, weights=weights, ridge=ridge)

    c, t = (np.array([predicted(arm, i) for i in range(N)]) for arm in (0, 1))
    estimate = np.mean((Y - (1 - pi) * t - pi * c) * (d / pi - (1 - d) / (1 - pi)))
    M1, M0 = np.mean((Y - t)[d == 1] ** 2), np.mean((Y - c)[d == 0] ** 2)
    error = np.sqrt(((1 - pi) * M1 / pi + pi * M0 / (1 - pi) + 2 * np.sqrt(M1 * M0)) / N)

    def freedom(arm):
        M = np.array(
            [np.eye(N)[i] - predicted(arm, i, np.eye(N)) for i in np.flatnonzero(d == arm)]
        )
        return np.sum(M**2) ** 2 / np.sum((M @ M.T) ** 2)

    found, df = causal.loop(X, Y, d, pi, ridge=ridge), min(freedom(0), freedom(1))
    assert_close(found[:3], [estimate, error, estimate - stats.t.isf(0.025, df) * error])


def test_loop_says_what_is_wrong():
    for chance in 0, 1.2, np.nan:
        with pytest.raises(ValueError, match="probability"):
            causal.loop(None, Y, TREATED, chance)
    assert not jax.jit(causal.loop)(None, Y, TREATED, 1.2).ok
    with pytest.warns(UserWarning, match="One arm is empty"):
        assert np.isfinite(causal.loop(None, Y, EVERY[0], 0.5).estimate)


def instrumented(n=40):
    X, Z, u = normal(0, n, 3), normal(1, n, 6), normal(2, n)
    d = Z.sum(1) / 2 + X[:, 0] + u
    return X, np.column_stack([2 * d + X[:, 1] + u + normal(3, n), u + 1]), d, Z


@pytest.mark.parametrize("kind", ["plain", "collinear", "singleton", "weighted"])
def test_jackknife_iv_against_refits(kind):
    X, y, d, Z = instrumented()
    n, w = len(d), np.arange(len(d)) % 4.0 if kind == "weighted" else None
    if kind == "collinear":
        X[:, 2], Z[:, 5] = X[:, 0], Z[:, 0] - X[:, 1]
    if kind == "singleton":
        Z[:, 5] = np.arange(n) == 7
    found = causal.jackknife_iv(X, y, d, Z, weights=w)

    w = (np.ones(n) if w is None else w) * ((kind != "singleton") | (np.arange(n) != 7))
    options = {"intercept": True, "weights": w}
    M0, M1 = (reference.loo_residuals(A, np.eye(n), **options) for A in (X, np.hstack([X, Z])))
    K = M0 - M1
    g = w * reference.residuals(X, K @ d, **options)
    for k, response in enumerate(y.T):
        estimate = g @ response / (g @ d)
        e = M0 @ (response - estimate * d)
        products = w * e * (M1 @ d)
        error = np.sqrt(np.sum((g * e) ** 2) + products @ (K * K.T) @ products) / abs(g @ d)
        assert_close([found.estimate[k], found.standard_error[k]], [estimate, error])


@pytest.mark.long
def test_jackknife_iv_says_what_is_wrong():
    X, y, d, Z = instrumented()
    for arguments, message in [
        ((X, y, d, np.hstack([X, X])), "Every instrument"),
        ((X, y, X[:, 0] + 1, Z), "explain none"),
        ((X[:4], y[:4], d[:4], Z[:4]), "fewer covariates"),
    ]:
        with pytest.raises(ValueError, match=message):
            causal.jackknife_iv(*arguments)


@pytest.mark.parametrize("weights", [None, 1.0 + np.arange(40) % 3], ids=["plain", "weighted"])
def test_first_stage_f_equals_statsmodels(weights):
    X, y, d, Z = instrumented()
    Z[:, 5] = Z[:, 0] - X[:, 1]

    def expected(d):
        long, short = (
            sm.WLS(d, sm.add_constant(A), 1.0 if weights is None else weights).fit()
            for A in (np.hstack([X, Z[:, :5]]), X)
        )
        return long.compare_f_test(short)[0]

    assert_close(causal.first_stage_f(X, d, Z, weights=weights), expected(d))
    assert_close(causal.first_stage_f(X, y, Z, weights=weights), [expected(each) for each in y.T])


def test_first_stage_f_says_what_is_wrong():
    X, _, d, Z = instrumented()
    with pytest.raises(ValueError, match="interpolates"):
        causal.first_stage_f(X[:9], d[:9], Z[:9])
    with pytest.raises(ValueError, match="Every instrument"):
        causal.first_stage_f(X, d, np.hstack([X, X]))
    assert np.isnan(jax.jit(causal.first_stage_f)(X, d, np.hstack([X, X])))


@pytest.mark.parametrize("penalize_all", [False, True])
@pytest.mark.long
def test_a_bound_on_the_confounding(penalize_all):
    def adjust(y, **options):
        return causal.regression_adjustment(WIDE, y, TREATED, penalize_all=penalize_all, **options)

    # The bias is linear in the coefficients: estimate with each column as the response.
    columns = np.column_stack([TREATED, np.ones(N), WIDE])
    worst = np.linalg.norm(adjust(columns).estimate - np.eye(32)[0])
    found = adjust(Y, bound=3.0)
    half, bias = found.upper - found.estimate, 3 * worst
    error = (adjust(Y, bound=0.0).upper - found.estimate) / stats.norm.isf(0.025)
    assert_close(
        stats.norm.cdf((half - bias) / error) - stats.norm.cdf((-half - bias) / error), 0.95
    )
    assert_close(found[:2], adjust(Y)[:2])


@pytest.mark.long
def test_derivatives():
    X, y, d, Z = instrumented()

    def f(t):
        A, B = WIDE + t * normal(4, N, 30), Z + t * normal(5, *Z.shape)
        parts = [
            causal.randomization_interval(A, Y + t * Y**2, TREATED, HALVES, alpha=0.1).upper,
            sum(causal.loop(A, Y, TREATED, 0.4 + t)[:2]),
            causal.regression_adjustment(A, Y, TREATED).standard_error,
            # With X fixed, as derivatives hold the degrees of freedom fixed.
            causal.regression_adjustment(WIDE, Y + t * Y**2, TREATED, bound=1 + t).upper,
            causal.jackknife_iv(X, y, d + t * d**2, B).upper.sum(),
            causal.first_stage_f(X, d, B),
        ]
        return jax.numpy.stack(parts)

    assert_close(jax.jit(jax.jacrev(f))(0.0), reference.derivatives(f, 1e-5)[0], 1e-6)
