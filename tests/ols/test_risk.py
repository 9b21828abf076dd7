"""The exact risk against its definition, and its limit against closed forms and large designs."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, minimize_scalar

import jaxols
import reference
from jaxols import sim
from reference import assert_close

N, KEY = 12, jax.random.key(0)


def covariance(rng, p, rank=None):
    root = rng.standard_normal((p, rank or p))
    return root @ root.T / p


def ar1(p):
    return 0.7 ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))


@pytest.mark.parametrize("p", [5, 20])
@pytest.mark.parametrize("general", [False, True], ids=["bare", "general"])
def test_the_exact_risk_equals_its_definition(p, general):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X, options = rng.standard_normal((N, p)), {}
        if seed % 2:
            X[3], X[:, 4] = X[2], X[:, 3] - X[:, 1]
        if general:
            weights, ridge = rng.uniform(0.2, 3, N) * (np.arange(N) > 0), np.array(seed // 2 / 2)
            options = {"intercept": True, "unpenalized": (0,), "weights": weights, "ridge": ridge}
        beta, Sigma, Omega = (
            rng.standard_normal((p + general, 2)),
            *map(covariance, [rng] * 2, (p, N)),
        )
        A, whole = reference.coef(X, np.eye(N), **options), np.eye(p + general)
        whole[:p, :p], missed = Sigma, A @ reference.with_ones(X, general) @ beta - beta
        risk = jaxols.exact_risk(jaxols.factor(X, **options), beta, Omega, covariance=Sigma)
        bias, variance = np.diag(missed.T @ whole @ missed), np.trace(whole @ A @ Omega @ A.T)
        assert_close(risk, [bias, [variance] * 2, bias + variance])


def test_each_form_of_a_covariance_is_the_same_matrix():
    rng = np.random.default_rng(1)
    X, beta, scales = (
        pd.DataFrame(rng.standard_normal((4, 6)), columns=[*"abcdef"]),
        *rng.random((2, 6)),
    )
    design, Sigma = jaxols.factor(X), pd.DataFrame(covariance(rng, 6), X.columns, X.columns)

    def risk(noise, covariance):
        return jaxols.exact_risk(design, beta, noise, covariance=covariance)

    assert_close(risk(2.0, None), risk(2 * np.eye(4), np.eye(6)))
    assert_close(risk(scales[:4], scales), risk(np.diag(scales[:4]), np.diag(scales)))
    assert_close(risk(1.0, Sigma.iloc[::-1, ::-1]), risk(1.0, Sigma.to_numpy()))


@pytest.mark.parametrize(
    ("n", "bias", "variance"), [(10, 3, 2 / 3), (200, 0, 0.5), (40, np.inf, np.inf)]
)
def test_the_isotropic_closed_forms(n, bias, variance):
    for Sigma in None, np.eye(40):
        risk = jaxols.asymptotic_risk(n, np.full(40, 0.1**0.5), 2.0, covariance=Sigma)
        assert_close(risk, [bias, variance, bias + variance])


def limit(n, beta, noise, Sigma, ridge):
    def shrunk(kappa):
        return np.linalg.solve(Sigma + kappa * np.eye(len(Sigma)), Sigma)

    kappa = brentq(lambda k: k * (n - np.trace(shrunk(k))) - ridge, 1e-7, 1e4, xtol=1e-15)
    d, left = np.sum(shrunk(kappa) ** 2), beta - shrunk(kappa) @ beta
    return (n * left @ Sigma @ left + noise * d) / (n - d)


@pytest.mark.parametrize("seed", range(4))
def test_the_limit_and_its_derivatives_equal_the_definition(seed):
    rng = np.random.default_rng(seed)
    Sigma = np.eye(9) if seed == 3 else covariance(rng, 9, 7 + seed)  # repeated eigenvalues too
    given = 4.0 + 8 * (seed == 2), rng.standard_normal(9), 0.5, Sigma, 0.7
    steps = 0.3, rng.standard_normal(9), 1.0, Sigma @ covariance(rng, 9) @ Sigma, 0.5
    value, slope = _limit_and_slope(given, steps)
    ends = [limit(*(a + h * b for a, b in zip(given, steps, strict=True))) for h in (1e-5, -1e-5)]
    assert_close(value, limit(*given))
    assert_close(slope, (ends[0] - ends[1]) / 2e-5, 1e-6)


@jax.jit
def _limit_and_slope(given, steps):
    def total(n, beta, noise, Sigma, ridge):
        return jaxols.asymptotic_risk(n, beta, noise, covariance=Sigma, ridge=ridge).total

    value, slopes = jax.value_and_grad(lambda given: total(*given))(given)
    return value, sum(map(jnp.vdot, slopes, steps))


def test_the_best_isotropic_ridge_is_p_over_the_signal_to_noise_ratio():
    def total(ridge):
        return jaxols.asymptotic_risk(20, np.full(40, 0.25), 0.5, ridge=ridge).total

    assert minimize_scalar(total, bounds=(0, 99)).x == pytest.approx(8, rel=1e-4)
    assert np.abs(jax.vmap(jax.grad(total))(np.array([8.0, 0.0]))).argmin() == 0


def test_the_exact_risks_gradient_equals_differences():
    rng = np.random.default_rng(2)
    X, step, beta = *rng.standard_normal((2, 4, 7)), rng.standard_normal(7)

    def total(t):
        design = jaxols.factor(X + t * step, ridge=1 + t, solver="cholesky")
        return jaxols.exact_risk(design, beta + t, 1 + t, covariance=ar1(7) + t * np.eye(7)).total

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(np.array([0, 1e-5, -1e-5]))
    assert_close(slopes[0], (values[1] - values[2]) / 2e-5, 1e-6)


@pytest.mark.parametrize("p", [100, 500])
def test_large_designs_come_near_the_limit(p):
    beta, Sigma = np.cos(np.arange(p)) / p**0.5, ar1(p)

    def trial(key, ridge):
        design = jaxols.factor(sim.gaussian(key, 200, Sigma), ridge=ridge)
        return jaxols.exact_risk(design, beta, 0.5, covariance=Sigma)

    table = sim.summarize(sim.sweep(trial, KEY, 40, {"ridge": [0.0, 30.0]}, traced=["ridge"]))
    for i, ridge in enumerate(table["ridge"]):
        risk = jaxols.asymptotic_risk(200, beta, 0.5, covariance=Sigma, ridge=ridge)
        for name, value in risk._asdict().items():
            assert table[name][i] == pytest.approx(float(value), rel=0.04)


@pytest.mark.parametrize(
    ("Sigma", "message"),
    [
        (np.ones((3, 2)), "must have shape"),
        ([1.0, -1.0, 1.0], "negative"),
        ([[1, 2, 0], [2, 1, 0], [0, 0, 1e12]], "not positive semidefinite"),
        (np.tri(3), "not symmetric"),
        ([1.0, np.nan, 1.0], "NaN"),
    ],
)
def test_a_bad_covariance_is_refused_or_nan(Sigma, message):
    design, beta = jaxols.factor(np.eye(2, 3)), np.ones(3)
    for call in (
        lambda S: jaxols.exact_risk(design, beta, 1.0, covariance=S).total,
        lambda S: jaxols.asymptotic_risk(2, beta, 1.0, covariance=S).total,
        lambda S: sim.gaussian(KEY, 2, S),
    ):
        with pytest.raises(ValueError, match=message):
            call(Sigma)
        if "shape" not in message:
            assert np.isnan(jax.jit(call)(np.array(Sigma, float))).all()


@pytest.mark.parametrize("rank", [2, 4])
def test_gaussian_rows_have_their_covariance_and_its_rank(rank):
    units = np.geomspace(1e-3, 1e3, 4)
    C = covariance(np.random.default_rng(rank), 4, rank)
    for draw in sim.gaussian, jax.jit(sim.gaussian, static_argnums=1):
        X = np.asarray(draw(KEY, 100_000, C * np.outer(units, units))) / units
        assert_close(X.T @ X / len(X), C, 0.02)
        assert np.linalg.matrix_rank(X, rtol=1e-6) == rank


def test_a_covariance_that_a_trial_builds_is_factored_before_the_run():
    from jaxols._jax.compiling import ONCE
    from jaxols.sim._engine.trial import Traced

    def trial(key):
        return sim.gaussian(key, 3, 0.7 ** jnp.abs(jnp.arange(5)[:, None] - jnp.arange(5)[None]))

    assert ONCE in str(jax.make_jaxpr(trial)(KEY))
    assert ONCE not in str(Traced(trial, KEY).jaxpr)
    expected = sim.gaussian(jax.random.fold_in(KEY, 1), 3, ar1(5))
    assert_close(sim.simulate(trial, KEY, 2)[1], expected)


@pytest.mark.parametrize("shape", [(), (2,)])
def test_a_summarys_table_has_its_fields(shape):
    rng = np.random.default_rng(3)
    X, y = pd.DataFrame(rng.standard_normal((N, 2)), columns=[*"ab"]), rng.random((N, *shape))
    summary = jaxols.summary(jaxols.fit(X, y, intercept=True))
    frame = pd.DataFrame(summary.table()).tail(3)
    assert list(frame.names) == list(summary.names)
    for name in "coef", "standard_error", "lower", "upper", "df", "p_value":
        assert_close(frame[name], np.reshape(getattr(summary, name), (3, -1))[:, -1])


@pytest.mark.parametrize("p", [5, 20])
def test_a_float32_batch_of_mixed_rank_equals_the_definition(p):
    rng = np.random.default_rng(p)
    X, beta = np.float32(rng.standard_normal((6, N, p))), np.float32(rng.standard_normal(p))
    X[::2, 3] = X[::2, 2]
    X[1::3, :, 4] = X[1::3, :, 3]
    Sigma = np.float32(ar1(p))

    def total(X):
        return jaxols.exact_risk(jaxols.factor(X), beta, 0.5, covariance=Sigma).total

    found = jax.jit(jax.vmap(total))(X)
    assert found.dtype == np.float32
    for design, value in zip(X, found, strict=True):
        A = reference.operator(design)
        missed = A @ design @ beta - beta
        assert_close(value, missed @ Sigma @ missed + 0.5 * np.trace(Sigma @ A @ A.T), 1e-3)
    limit32 = jaxols.asymptotic_risk(N, beta, 0.5, covariance=Sigma, ridge=2.0).total
    assert_close(limit32, limit(N, beta, 0.5, np.float64(Sigma), 2.0), 1e-3)
