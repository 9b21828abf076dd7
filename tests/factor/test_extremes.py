"""Small designs with extreme units or weights, and ill-conditioned ones of full rank."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_digits

import jaxols
import reference
from designs import normal
from lowerings import lowering

x, y = np.arange(5.0), np.array([1.0, 3, 2, 5, 4])
QUADRATIC = np.column_stack([x, x**2])
WITH_ONES = reference.with_ones(QUADRATIC, True)


@pytest.fixture(scope="module", params=["default", "none"], autouse=True)
def _each_lowering(request):
    with lowering(request.param):
        yield


def window(center, width):
    return np.exp(-(((x - center) / width) ** 2) / 2)


@pytest.mark.long
def test_random_features_with_columns_that_are_nearly_dead():
    digits = load_digits()
    weights = np.random.default_rng(7).standard_normal((64, 40)) / 8
    X = np.maximum(digits.data[:40] / 16 @ weights, 0).astype(np.float32)
    zero = (digits.target[:40] == 0).astype(np.float32)
    found = jaxols.loo_residuals(jaxols.fit(X, zero, intercept=True))
    np.testing.assert_allclose(found[4], -0.78534, rtol=1e-3)
    expected = reference.loo_residuals(X.astype(float), zero.astype(float), intercept=True)
    np.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize(("dtype", "least"), [(np.float32, -12), (np.float64, -30)])
@pytest.mark.long
def test_a_dummy_for_one_row_beside_a_column_in_any_units(dtype, least):
    for unit in np.logspace(least, -least, 13):
        X = np.column_stack([unit * np.array([1, 2, 4, 7, 11]), x == 2]).astype(dtype)
        fit = jaxols.fit(X, y.astype(dtype), intercept=True)
        for each in fit, jaxols.fit(fit.design, y.astype(dtype)):
            tolerance = 1e-3 if dtype == np.float32 else 1e-7
            np.testing.assert_allclose(jaxols.loo_residuals(each)[2], -235 / 259, rtol=tolerance)


@pytest.mark.parametrize("weights", [window(1.2, 0.09), window(1.4, 0.06), window(1.2, 0.06)])
@pytest.mark.long
def test_a_narrow_window_fits_its_three_heaviest_rows(weights):
    design = jaxols.factor(QUADRATIC, intercept=True, weights=weights)
    for fit in (
        jaxols.fit(WITH_ONES, y, weights=weights),
        jaxols.fit(QUADRATIC, y, intercept=True, weights=weights),
        jaxols.fit(design, y),
    ):
        assert fit.rank == 3
        np.testing.assert_allclose(fit.coef, [3.5, -1.5, 1], rtol=1e-7)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("heavy", [[1], [1, 3]])
def test_heavy_rows_are_left_out_like_any_other(heavy, intercept):
    X, weights = QUADRATIC if intercept else WITH_ONES, np.where(np.isin(x, heavy), 1e28, 1)
    options = {"intercept": intercept, "weights": weights}
    expected = reference.loo_residuals(X, y, **options, precise=True)
    np.testing.assert_allclose(jaxols.loo_residuals(jaxols.fit(X, y, **options)), expected, 1e-7)


@pytest.mark.parametrize(("dtype", "unit"), [(np.float32, 1e4), (np.float64, 1e8)])
@pytest.mark.long
@pytest.mark.sample("default-*", "none-float32*")
def test_an_interpolating_fit_does_not_move_with_a_column_s_unit(dtype, unit):
    X = np.array([[1, 2, 0, 1, 1], [2, -1, 1, 3, 0], [3, 1, 4, -2, 2]], dtype)

    def fitted(power):
        scaled = jnp.asarray(X).at[:, 0].mul(unit * jnp.exp(power))
        return scaled @ jaxols.fit(scaled, y[:3].astype(dtype)).coef

    for jacobian in jax.jacfwd, jax.jacrev:
        np.testing.assert_allclose(jacobian(fitted)(dtype(0)), 0, atol=100 * np.finfo(dtype).eps)


FULL_RANK = {
    "n near p": lambda seed: normal(seed, 59, 60),
    "relu": lambda seed: np.maximum(normal(seed, 59, 8) @ normal((seed, 1), 8, 60), 0),
    "factors": lambda seed: (
        30 * normal(seed, 59, 5) @ normal((seed, 1), 5, 60) + normal((seed, 2), 59, 60)
    ),
    "decaying": lambda seed: normal(seed, 59, 60) / np.arange(1, 61),
}


@pytest.mark.parametrize("ridged", [False, True])
@pytest.mark.parametrize("tall", [False, True])
@pytest.mark.parametrize("name", FULL_RANK)
@pytest.mark.long
def test_full_rank_needs_no_stable_route_in_float32(name, tall, ridged):
    options = {"intercept": True, "ridge": 1e-3, "weights": 1.0 * (np.arange(59 + tall) != 5)}
    options = options if ridged else {}
    for seed in range(4):
        X = FULL_RANK[name](seed).astype(np.float32)
        X = X.T[:, : 59 - 2 * ridged] if tall else X
        response = normal((seed, 3), len(X)).astype(np.float32)
        fit = jaxols.fit(X, response, solver="cholesky", **options)
        assert fit.status == jaxols.Status.CHOLESKY
        tolerance = np.finfo(np.float32).eps * 10 * np.linalg.cond(X.astype(float))
        reference.assert_close(fit.coef, reference.coef(X, response, **options), tolerance)


@pytest.mark.parametrize("condition", [1e6, 1e9, 1e12])
def test_further_passes_are_backward_stable(condition):
    """An exact fit loses the condition number once, where the normal equations lose it twice."""
    U, V = (np.linalg.qr(normal(size, size, 8))[0] for size in (40, 8))
    X = U * np.geomspace(1, 1 / condition, 8) @ V.T
    design = jaxols.factor(X, solver="cholesky")
    assert design.ok
    np.testing.assert_allclose(jaxols.fit(design, X.sum(1)).coef, 1, rtol=1e-15 * condition)
