"""Float64 data is computed in float64 although x64 is off, except inside a transformation."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jaxols
import reference
from designs import normal
from jaxols._inputs import precision
from lowerings import lowering
from reference import assert_close

TIMES = 1.7e9 + np.arange(0, 3600, 60.0)[:, None]
Y = (TIMES[:, 0] - 1.7e9) / 100 + normal(0, 60)
SLOPE = np.polyfit(TIMES[:, 0] - 1.7e9, Y, 1)[0]


@pytest.fixture(autouse=True)
def _without_x64():
    with jax.enable_x64(False):
        yield
        assert not jax.enable_x64.value


@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame, np.int64, np.ndarray.tolist])
def test_an_hour_of_unix_times(form):
    fit = jaxols.fit(form(TIMES), np.float32(Y), intercept=True)
    assert_close(fit.coef[0] / SLOPE, 1, 1e-6)
    for stored in fit, pickle.loads(pickle.dumps(fit)):
        assert_close(np.diff(jaxols.predict(stored, TIMES[:2]) * 1) / SLOPE, [60], 1e-6)
        assert (stored.coef * 1).dtype == np.float64


def test_a_fit_from_a_block_with_x64_keeps_its_digits():
    with jax.enable_x64(True):
        fit = jaxols.fit(TIMES, Y, intercept=True)
        expected = np.asarray(jaxols.confidence_interval(fit, TIMES[:2]))
    assert_close(jaxols.confidence_interval(fit, TIMES[:2]), expected, 1e-12)


def test_every_public_function_follows_its_data():
    for package in jaxols, jaxols.causal:
        for name in set(package.__all__) - {"causal", "sim", "load_kernel", "online_init"}:
            if not isinstance(function := getattr(package, name), type):
                assert function.__code__ is precision.in_data_precision(len).__code__, name


def test_a_stream_takes_the_precision_of_its_first_row():
    state = jaxols.online_init(1, intercept=True)
    assert jaxols.online_update(state, np.float32([1]), 1).coef.dtype == np.float32
    for x, y in zip(TIMES, Y, strict=True):
        state = pickle.loads(pickle.dumps(jaxols.online_update(state, x, y)))
    assert_close(state.coef[0] / SLOPE, 1, 1e-7)


def test_float32_data_stays_in_jax():
    fit = jaxols.fit(np.float32(normal(0, 12, 5)), np.arange(12), weights=np.ones(12))
    assert isinstance(fit.coef, jax.Array) and fit.coef.dtype == np.float32


def test_a_float64_fit_can_enter_a_transformation():
    X, y, new = normal(0, 12, 5), normal(1, 12), normal(2, 3, 5)
    fit, expected = jaxols.fit(X, y), reference.predict(X, y, new)
    assert_close(jax.jit(jaxols.predict)(fit, new), expected, 1e-5)
    assert_close(jax.vmap(lambda x: jaxols.predict(fit, x))(new), expected, 1e-5)
    assert_close(jax.jit(lambda y: jaxols.fit(fit.design, y).coef)(y), fit.coef, 1e-5)


def test_data_that_float32_would_spoil_is_refused_where_that_is_all_there_is(monkeypatch):
    fit, advice = jaxols.fit(TIMES, Y, intercept=True), "Subtract a round number"
    with pytest.raises(ValueError, match=advice):
        jax.eval_shape(lambda y: jaxols.fit(TIMES, y, intercept=True), Y)
    with pytest.raises(ValueError, match=advice):
        jax.eval_shape(lambda x: jaxols.predict(fit, x), TIMES)
    monkeypatch.setattr(precision, "platform", lambda: "tpu")
    with pytest.raises(ValueError, match=advice):
        jaxols.fit(TIMES, Y, intercept=True)
    assert jaxols.fit(TIMES - 1.7e9, Y, intercept=True).coef.dtype == np.float32


@pytest.mark.parametrize("kernel", ["default", pytest.param("none", marks=pytest.mark.long)])
def test_rounded_times_are_fitted_as_they_are(kernel):
    """Only a spread of a few units in the last place counts as constant."""
    with lowering(kernel):
        slope = jax.jit(lambda X, y: jaxols.fit(X, y, intercept=True).coef[0])
        for start, step in (1.7e9, 60), (1.1e9, 40), (2020, 1e-4), (-3e5, 0.015):
            X = np.float32(start + step * np.arange(60.0)[:, None])
            assert_close(slope(X, Y) / np.polyfit(X[:, 0] - np.float64(X[0]), Y, 1)[0], 1, 1e-3)
        assert slope(np.float32(1.7e9 + 128 * (np.arange(60.0)[:, None] % 4)), Y) == 0
