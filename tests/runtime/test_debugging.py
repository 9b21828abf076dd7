"""JAX's debugging tools, and modes that hold for a block alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import jaxols
import reference
from designs import TALL, WIDE, low_rank, normal, tall_and_wide
from lowerings import lowering
from reference import assert_close


@pytest.fixture(scope="module", autouse=True, params=["default", "none"])
def each_lowering(request):
    with lowering(request.param):
        yield


def with_dummy(shape):
    X = normal(0, *shape)
    X[:, 0] = np.arange(len(X)) == 3
    return X, normal(1, len(X))


def fit_with_dummy(X, y):
    return jaxols.fit(X, y, unpenalized=(0,))


@tall_and_wide
@pytest.mark.long
@pytest.mark.sample("default-*", "none-wide")
def test_a_healthy_fit_passes_debug_nans_though_a_row_cannot_be_left_out(shape):
    X, y = with_dummy(shape)
    with jax.debug_nans(True):
        fit = fit_with_dummy(X, y)
        fits = [fit, jaxols.fit(fit.design, y), jax.jit(fit_with_dummy)(X, y)]
        with jax.disable_jit():
            fits.append(fit_with_dummy(X, y))
    expected = reference.loo_residuals(X, y, unpenalized=(0,))
    assert np.isnan(expected[3])
    for fit in fits:
        assert_close(jaxols.loo_residuals(fit), expected, equal_nan=True)


@pytest.mark.long
def test_a_bad_fit_stops_debug_nans():
    X, y = with_dummy(TALL)
    X[1, 2] = np.nan
    with jax.debug_nans(True):
        with pytest.raises(ValueError, match=r"X\[1, 2\] is NaN"):
            fit_with_dummy(X, y)
        with pytest.raises(FloatingPointError):
            jaxols.fit(normal(0, *TALL)[:, [0, 0, 1, 2, 3]], y, solver="cholesky")


@pytest.mark.long
def test_index_checks_find_nothing():
    def statistics(design, y):
        fit = jaxols.fit(design, y)
        return jaxols.loo_residuals(fit), jaxols.standard_errors(fit, method="hc2")

    X, y = with_dummy(TALL)
    error, (residuals, _) = checkify.checkify(statistics, checkify.index_checks)(
        jaxols.factor(X), y
    )
    assert error.get() is None
    assert_close(residuals, reference.loo_residuals(X, y))


@pytest.mark.parametrize("shape", [TALL, WIDE], ids=["tall", "wide"])
@pytest.mark.long
@pytest.mark.sample("default-*", "none-tall")
def test_a_block_in_float64_inside_a_float32_program(shape):
    def in_double(X, y):
        with jax.enable_x64(True):
            fit = jaxols.fit(X.astype(float), y.astype(float), intercept=True)
            return jnp.float32(jaxols.press(fit))

    # Its condition number is beyond float32.
    X = (low_rank(0, *shape, 3) + 1e-6 * normal(1, *shape)).astype(np.float32)
    y = normal(2, len(X)).astype(np.float32)
    expected = reference.press(X.astype(float), y.astype(float), intercept=True, precise=True)
    with jax.enable_x64(False):
        assert_close(jax.jit(in_double)(X, y), expected, 1e-6)
        assert_close(
            jax.vmap(jax.jit(in_double))(np.stack([X, X]), np.stack([y, y])), [expected] * 2, 1e-6
        )
