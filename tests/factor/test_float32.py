"""JAX's default dtype on long data with large means, against float64 on the same rounded data."""

import jax
import numpy as np
import pytest

import jaxols
from lowerings import lowering

N = 1_000_000


@pytest.fixture(scope="module", params=["default", "none"], autouse=True)
def _each_lowering(request):
    with lowering(request.param), jax.enable_x64(False):
        yield


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(0)
    year, latitude = rng.integers(1990, 2025, N), 48.8 + 0.05 * rng.standard_normal(N)
    X = np.column_stack([year, latitude, rng.uniform(1.70e9, 1.73e9, N)]).astype(np.float32)
    centered = X - X.mean(0, dtype=float)
    y = 300 + centered @ [0.1, 20, 1e-7] + rng.standard_normal(N)
    return X, y.astype(np.float32), centered


@pytest.mark.long
def test_years_latitudes_and_unix_times(survey):
    X, y, centered = survey
    A = np.linalg.pinv(centered)
    slopes = A @ (y - y.mean(dtype=float))
    residuals = y - y.mean(dtype=float) - centered @ slopes
    loo = residuals / (1 - 1 / N - np.sum(centered * A.T, axis=1))
    fit = jaxols.fit(X, y, intercept=True)
    assert fit.rank == 4
    np.testing.assert_allclose(fit.coef[:3], slopes, rtol=1e-5)
    np.testing.assert_allclose(jaxols.loo_residuals(fit), loo, rtol=0, atol=1e-4)
    np.testing.assert_allclose(jaxols.press(fit), loo @ loo, rtol=1e-5)
    np.testing.assert_allclose(jaxols.noise_variance(fit), residuals.var(), rtol=1e-4)
    np.testing.assert_allclose(jaxols.standard_errors(fit)[:3], np.sqrt(A**2 @ loo**2), rtol=1e-4)
    covariance = jaxols.covariance(fit, method="classical")
    np.testing.assert_allclose(np.diag(covariance)[:3], np.diag(A @ A.T) * residuals.var(), 1e-4)
    labels = np.arange(N) % 5
    pulls = [A[:, labels == g] @ residuals[labels == g] for g in range(5)]
    clustered = jaxols.standard_errors(fit, method="hc0", clusters=labels)
    np.testing.assert_allclose(clustered[:3], np.linalg.norm(pulls, axis=0), rtol=1e-2)
    # The terms of a prediction reach 1,000, and each is rounded.
    np.testing.assert_allclose(jaxols.predict(fit, X), y - residuals, rtol=0, atol=1e-3)


@pytest.mark.long
def test_a_column_that_float32_cannot_tell_from_a_constant_is_named():
    steps = np.arange(100) % 2
    X = np.column_stack([np.cos(np.arange(100)), 2**30 + 128 * steps]).astype(np.float32)
    with pytest.warns(UserWarning, match="Column 1 of X .* float32 cannot tell from a constant"):
        jaxols.fit(X, steps.astype(np.float32), intercept=True)
