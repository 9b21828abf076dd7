"""The paper's identities, written as it states them, through the public API."""

import numpy as np
import pytest
from numpy.linalg import inv, pinv

import jaxols
from designs import TALL, WIDE, normal, tall_and_wide
from reference import assert_close


def data(shape):
    X, y = normal(0, *shape), normal(1, shape[0])
    return X, y, jaxols.fit(X, y)


def loo_matrix(X):
    """The paper's map from y to the leave-one-out residuals, in either regime."""
    n, p = X.shape
    K = np.eye(n) - X @ pinv(X) if n > p else inv(X @ X.T)
    return K / np.diag(K)[:, None]


def refits(X, y):
    return np.stack([pinv(np.delete(X, i, 0)) @ np.delete(y, i) for i in range(len(X))])


def off(A):
    return np.eye(len(A)) - A @ pinv(A)


def noise_cov(n):
    root = normal(2, n, n)
    return root @ root.T + np.eye(n)


def white_noise(n):
    """2n equally likely vectors of mean 0 and covariance I: averages over them are exact."""
    return np.sqrt(n) * np.vstack([np.eye(n), -np.eye(n)])


def rival(X):
    """Another linear estimator with X L X = X: unbiased if tall, and unbiased through X if wide."""
    n, p = X.shape
    return pinv(X) + (normal(3, p, n) @ off(X) if n > p else off(X.T) @ normal(3, p, n))


@tall_and_wide
def test_minimum_norm_solution(shape):
    X, y, fit = data(shape)
    assert_close(fit.coef, pinv(X) @ y)


@tall_and_wide
def test_row_subsampling(shape):
    X, y, fit = data(shape)
    out, coef = [1, 4, 6], np.asarray(fit.coef)
    found, kept, A = jaxols.leave_out(fit, out).coef, np.delete(X, out, 0), pinv(X)[:, out]
    assert_close(found, pinv(kept) @ np.delete(y, out))
    if shape == TALL:
        assert_close(found, coef - A @ inv(off(X)[np.ix_(out, out)]) @ (y - X @ coef)[out])
    else:
        assert_close(found, pinv(kept) @ kept @ coef)
        assert_close(found, off(A) @ coef)


@tall_and_wide
def test_leave_one_out_coefficients(shape):
    X, y, fit = data(shape)
    coef, e, S = np.asarray(fit.coef), np.asarray(jaxols.loo_residuals(fit)), pinv(X.T @ X, 1e-12)
    for x, y_i, e_i, found in zip(X, y, e, jaxols.loo_coefs(fit), strict=True):
        a = S @ x
        step = (y_i - x @ coef) / (1 - x @ a) if shape == TALL else a @ coef / (a @ a)
        assert_close(found, coef - step * a)
        assert_close(found, coef - e_i * a)


@tall_and_wide
def test_leave_one_out_residuals_and_press(shape):
    X, y, fit = data(shape)
    M = loo_matrix(X)
    assert_close(jaxols.loo_residuals(fit), M @ y)
    assert_close(jaxols.loo_residuals(fit), y - np.sum(X * refits(X, y), axis=1))
    assert_close(jaxols.press(fit), y @ M.T @ M @ y)


def test_online_update():
    X, y = normal(0, *TALL), normal(1, TALL[0])
    state = jaxols.online_init(X.shape[1])
    for n, x in enumerate(X):  # wide at first, then tall
        before, seen = np.asarray(state.coef), X[: n + 1]
        state = jaxols.online_update(state, x, y[n])
        assert_close(state.coef, before + (y[n] - x @ before) * pinv(seen.T @ seen, 1e-12) @ x)


@tall_and_wide
def test_jackknife_estimate(shape):
    X, y, fit = data(shape)
    n, e = len(X), loo_matrix(X) @ y
    found = np.asarray(jaxols.jackknife_coef(fit))
    assert_close(found, n * pinv(X) @ y - (n - 1) * refits(X, y).mean(0))
    left = X @ pinv(X) @ e - n / (n - 1) * np.diag(off(X)) * e if shape == TALL else e
    assert_close(n / (n - 1) * (X @ found - y), left)
    assert_close(found, pinv(X) @ (y + (n - 1) / n * e))


@tall_and_wide
def test_jackknife_variance(shape):
    X, y, fit = data(shape)
    n, A = len(X), pinv(X)
    spread = n * A @ y - (n - 1) * refits(X, y) - A @ y
    assert_close(jaxols.covariance(fit, method="hc3"), spread.T @ spread / (n - 1) ** 2)
    assert_close(jaxols.covariance(fit, method="hc3"), A @ np.diag((loo_matrix(X) @ y) ** 2) @ A.T)


@tall_and_wide
def test_leave_one_out_predictions(shape):
    X, y, fit = data(shape)
    x = normal(2, shape[1])
    assert_close(jaxols.loo_predict(fit, x), refits(X, y) @ x)
    assert_close(jaxols.loo_predict(fit, x), x @ pinv(X) @ y - x @ pinv(X) * (loo_matrix(X) @ y))


@tall_and_wide
def test_frisch_waugh_lovell(shape):
    X, y = normal(0, *shape), normal(1, shape[0])
    T, W = X[:, :2], X[:, 2:]
    coef = jaxols.fit(X, y, unpenalized=(0, 1)).coef
    Z = np.asarray(jaxols.partial_out(T, W))
    assert_close(Z, off(T) @ W)
    assert_close(coef[2:], pinv(Z, 1e-12) @ off(T) @ y)
    assert_close(coef[2:], pinv(Z, 1e-12) @ y)
    if shape == TALL:
        assert_close(coef[:2], pinv(off(W) @ T) @ off(W) @ y)
    else:
        assert_close(coef[:2], pinv(pinv(W) @ T) @ pinv(W) @ y)
        assert_close(coef[:2], jaxols.gls(T, y, W @ W.T).coef)
        assert_close(coef[2:], pinv(W) @ W @ off(pinv(W) @ T) @ pinv(W) @ y)


@tall_and_wide
def test_cochran_formula(shape):
    X, y = normal(0, *shape), normal(1, shape[0])
    omitted, kept = X[:, :2], X[:, 2:]
    short, long, delta, bias = map(np.asarray, jaxols.omitted_variable_bias(X, y, [0, 1]))
    assert_close(short, pinv(kept) @ y)
    assert_close(long, pinv(X) @ y)
    assert_close(delta, pinv(kept) @ omitted)
    assert_close(bias, delta @ long[:2])
    assert_close(short, long[2:] + bias)
    # For solutions of any norm, the fitted values still agree.
    long = long + off(X.T) @ normal(2, shape[1])
    delta = delta + off(kept.T) @ normal(3, *delta.shape)
    assert_close(kept @ short, kept @ (long[2:] + delta @ long[:2]))


def test_leave_one_covariate_out_average():
    X, y, fit = data(WIDE)
    n, p = WIDE
    padded = [np.insert(pinv(np.delete(X, j, 1)) @ y, j, 0) for j in range(p)]
    weights, coefs = jaxols.loco_weights(fit), jaxols.loco_coefs(fit)
    assert_close(coefs, padded)
    assert_close(weights, (1 - np.diag(X.T @ inv(X @ X.T) @ X)) / (p - n))
    assert_close(weights @ coefs, fit.coef)


def test_leave_one_covariate_out_needs_more_columns_than_rows():
    with pytest.raises(ValueError, match="p > n"):
        jaxols.loco_weights(data((8, 8))[2])


@tall_and_wide
def test_mean_and_covariance(shape):
    X, _, fit = data(shape)
    beta, S = normal(4, shape[1]), noise_cov(shape[0])
    noise = white_noise(shape[0]) @ np.linalg.cholesky(S).T
    coefs = np.array([jaxols.fit(fit.design, X @ beta + e).coef for e in noise])
    mean = np.asarray(jaxols.identified_coef(fit.design, beta))
    assert_close(mean, coefs.mean(0))
    assert_close(mean, beta if shape == TALL else pinv(X) @ X @ beta)
    assert_close(X @ mean, X @ beta)
    assert_close(jaxols.exact_covariance(fit.design, S), np.cov(coefs.T, bias=True))
    assert_close(jaxols.exact_covariance(fit.design, S), pinv(X) @ S @ pinv(X).T)


def test_gauss_markov_when_tall():
    X, _, fit = data(TALL)
    L = rival(X)
    assert_close(L @ X, np.eye(TALL[1]))
    excess = 2 * L @ L.T - jaxols.exact_covariance(fit.design, 2.0)
    assert np.linalg.eigvalsh(excess).min() > 0
    assert_close(excess, 2 * (L - pinv(X)) @ (L - pinv(X)).T)


@pytest.mark.parametrize("S", [2 * np.eye(WIDE[0]), noise_cov(WIDE[0])], ids=["equal", "general"])
def test_gauss_markov_when_wide(S):
    X, _, fit = data(WIDE)
    L, null = rival(X), np.linalg.svd(X)[2][len(X) :]
    assert_close(X @ L, np.eye(len(X)))
    ours, theirs = np.asarray(jaxols.exact_covariance(fit.design, S)), L @ S @ L.T
    assert_close(X @ ours @ X.T, S)
    assert_close(X @ ours @ X.T, X @ theirs @ X.T)
    assert_close(null @ ours, np.zeros_like(null), scale=1)
    assert np.linalg.eigvalsh(null @ (theirs - ours) @ null.T).min() > 1e-3


def test_gauss_markov_counterexample():
    ours = np.asarray(jaxols.exact_covariance(jaxols.factor([[1.0, 0.0]]), 1.0))
    assert_close(ours, [[1, 0], [0, 0]])
    for alpha in (-2, 0.1, 1):
        assert np.linalg.eigvalsh(np.outer([1, alpha], [1, alpha]) - ours).min() < -0.05


@tall_and_wide
def test_generalized_least_squares(shape):
    X, y, fit = data(shape)
    S = noise_cov(shape[0])
    expected = inv(X.T @ inv(S) @ X) @ X.T @ inv(S) @ y if shape == TALL else fit.coef
    assert_close(jaxols.gls(X, y, S).coef, expected)


@tall_and_wide
def test_exact_bias_of_the_variance_estimator(shape):
    X, y, fit = data(shape)
    M, beta = loo_matrix(X), normal(4, shape[1])
    assert_close(jaxols.noise_variance(fit), np.sum((M @ y) ** 2) / np.sum(M**2))
    bias = 0.0 if shape == TALL else np.sum((M @ X @ beta) ** 2) / np.sum(M**2)
    assert_close(jaxols.noise_variance_bias(fit.design, beta), bias, scale=1)
    fits = (jaxols.fit(fit.design, X @ beta + 1.5 * e) for e in white_noise(shape[0]))
    assert_close(np.mean([jaxols.noise_variance(each) for each in fits]), 1.5**2 + bias)
