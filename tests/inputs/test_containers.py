"""Every public function that takes data, against every kind of container."""

import functools
import inspect
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxols
from designs import TALL, normal
from jaxols import causal, sim
from jaxols.sklearn import MinNormRegressor
from reference import assert_close

N, P = TALL


def sixteenths(seed, *shape):
    """Values that every container holds exactly."""
    return np.round(16 * normal(seed, *shape)) / 16


BY_ROW = {
    "X": sixteenths(0, N, P),
    "y": sixteenths(1, N),
    "weights": 1.0 + np.arange(N) % 4,
    "noise_cov": 1.0 + np.arange(N) % 3,
    "treated": np.arange(N) % 2.0,
    "instruments": sixteenths(2, N, 2) + 4 * (np.arange(N)[:, None] % 2),
    "labels": np.arange(N) % 3.0,
    "probability": 0.25 + np.arange(N) % 3 / 8,
}
DATA = BY_ROW | {
    "X_new": sixteenths(3, 3, P),
    "beta": sixteenths(4, P),
    "penalties": np.array([0.0, 0.5, 2.0]),
    "x": sixteenths(5, P),
    "assignments": 1.0 * (normal(6, 9, N) > 0),
    "contrasts": sixteenths(7, 3, P),
}


def fit(X, y):
    return jaxols.fit(X, y)


def estimator(X, y, weights):
    return MinNormRegressor().fit(X, y, weights)


def minimize_loo(X, y, weights):
    optimizer = optax.sgd(0.1)
    return jaxols.minimize_loo(lambda _: X, 1.0, y, optimizer, steps=1, weights=weights).losses


CALLS = {
    "fit": lambda X, y, weights: jaxols.fit(X, y, weights=weights).coef,
    "factor": lambda X, y, weights: jaxols.fit(jaxols.factor(X, weights=weights), y).coef,
    "gls": lambda X, y, noise_cov, weights: jaxols.gls(X, y, noise_cov, weights=weights).coef,
    "ridge_cv": lambda X, y, penalties, labels: jaxols.ridge_cv(X, y, penalties, folds=labels)[:2],
    "partial_out": lambda X, y: jaxols.partial_out(X, y),
    "omitted_variable_bias": lambda X, y: jaxols.omitted_variable_bias(X, y, [1]),
    "minimize_loo": minimize_loo,
    "online_update": lambda x: jaxols.online_update(jaxols.online_init(P), x, 1.0).coef,
    "predict": lambda X, y, X_new: jaxols.predict(fit(X, y), X_new),
    "loo_predict": lambda X, y, X_new: jaxols.loo_predict(fit(X, y), X_new),
    "confidence_interval": lambda X, y, X_new: jaxols.confidence_interval(fit(X, y), X_new),
    "prediction_interval": lambda X, y, X_new, labels: jaxols.prediction_interval(
        fit(X, y), X_new, alpha=0.3, method="cv+", folds=labels
    ),
    "cv_residuals": lambda X, y, labels: jaxols.cv_residuals(fit(X, y), labels),
    "covariance": lambda X, y, labels: jaxols.covariance(fit(X, y), method="hc1", clusters=labels),
    "standard_errors": lambda X, y, labels: jaxols.standard_errors(
        fit(X, y), method="hc1", clusters=labels
    ),
    "summary": lambda X, y, labels: jaxols.summary(fit(X, y), method="hc1", clusters=labels).lower,
    "wald_test": lambda X, y, contrasts: jaxols.wald_test(fit(X, y), contrasts),
    "f_test": lambda X, y, contrasts: jaxols.f_test(fit(X, y), contrasts, method="classical"),
    "randomization_interval": lambda X, y, treated, assignments: causal.randomization_interval(
        X, y, treated, assignments, alpha=0.5
    ),
    "loop": lambda X, y, treated, probability: causal.loop(X, y, treated, probability),
    "jackknife_iv": lambda y, treated, instruments: causal.jackknife_iv(
        None, y, treated, instruments
    ),
    "first_stage_f": lambda X, treated, instruments: causal.first_stage_f(X, treated, instruments),
    "identified_coef": lambda X, beta: jaxols.identified_coef(jaxols.factor(X), beta),
    "noise_variance_bias": lambda X, beta: jaxols.noise_variance_bias(jaxols.factor(X), beta),
    "exact_covariance": lambda X, noise_cov: jaxols.exact_covariance(jaxols.factor(X), noise_cov),
    "exact_risk": lambda X, beta, noise_cov: jaxols.exact_risk(jaxols.factor(X), beta, noise_cov),
    "asymptotic_risk": lambda beta: jaxols.asymptotic_risk(20, beta, 1.0),
    "difference_in_means": lambda y, treated: causal.difference_in_means(y, treated),
    "lin": lambda X, y, treated, weights: causal.lin(X, y, treated, weights=weights),
    "regression_adjustment": lambda X, y, treated: causal.regression_adjustment(X, y, treated),
    "two_stage_least_squares": lambda X, y, treated, instruments: causal.two_stage_least_squares(
        X, y, treated, instruments
    ),
    "MinNormRegressor.predict": lambda X, y, weights, X_new: estimator(X, y, weights).predict(
        X_new
    ),
    "MinNormRegressor.prediction_interval": lambda X, y, weights, X_new, labels: estimator(
        X, y, weights
    ).prediction_interval(X_new, alpha=0.3, method="cv+", folds=labels),
}


def columns(a):
    return {f"c{j}": column for j, column in enumerate(a.T)}


def pandas(a):
    return pd.Series(a) if a.ndim == 1 else pd.DataFrame(columns(a))


def polars(a):
    return (pl.Series(a) if a.ndim == 1 else pl.DataFrame(columns(a))).fill_nan(None)


def arrow(a, kind=None):
    if a.ndim == 2:
        return pa.table({name: arrow(column, kind) for name, column in columns(a).items()})
    return pa.array(a, from_pandas=True).cast(kind or pa.float64())


def objects(a, make=float, gap=None):
    return np.vectorize(lambda v: gap if np.isnan(v) else make(v), otypes=[object])(a)


def masked(a):
    return np.ma.MaskedArray(np.nan_to_num(a, nan=1.0), np.isnan(a))


# Each turns a NaN into its own spelling of a missing value.
CONTAINERS = {
    "jax": jnp.asarray,
    "list": np.ndarray.tolist,
    "list-with-None": lambda a: objects(a).tolist(),
    "objects": objects,
    "decimals": lambda a: objects(a, Decimal, Decimal("nan")),
    "masked": masked,
    "list-of-masked": lambda a: list(masked(a)),
    "pandas": pandas,
    "pandas-nullable": lambda a: pandas(a).astype("Float64"),
    "pandas-arrow": lambda a: pandas(a).astype("float64[pyarrow]"),
    "pandas-objects": lambda a: pandas(objects(a, gap=pd.NA)),
    "pandas-decimals": lambda a: pandas(objects(a, Decimal)).astype(
        pd.ArrowDtype(pa.decimal128(12, 4))
    ),
    "polars": polars,
    "polars-decimals": lambda a: polars(a).cast(pl.Decimal(12, 4)),
    "arrow": arrow,
    "arrow-decimals": lambda a: arrow(a, pa.decimal128(12, 4)),
}
each_call = pytest.mark.parametrize("name", CALLS)


def arguments(name):
    return list(inspect.signature(CALLS[name]).parameters)


def call(name, container, **changed):
    given = {key: container(DATA[key]) for key in arguments(name)}
    return jax.tree.leaves(CALLS[name](**given | changed))


@functools.cache
def from_numpy(name):
    return call(name, np.asarray)


def test_the_table_has_every_function_that_takes_data():
    takes = {*DATA, "T", "clusters", "folds"}
    functions = [getattr(m, name) for m in (jaxols, causal) for name in m.__all__]
    functions = filter(inspect.isfunction, functions)
    expected = {f.__name__ for f in functions if takes & set(inspect.signature(f).parameters)}
    assert expected - set(CALLS) == set()


@each_call
@pytest.mark.long
def test_every_container_gives_the_same_result(name):
    # This one compiles at each call.
    for kind in ["pandas", "arrow"] if name == "minimize_loo" else CONTAINERS:
        for found, expected in zip(call(name, CONTAINERS[kind]), from_numpy(name), strict=True):
            assert np.isfinite(found).all(), kind
            assert_close(found, expected, 1e-12)


@each_call
def test_a_missing_value_is_found_in_every_argument(name):
    for key in arguments(name):
        holed = DATA[key].copy()
        holed[(2, 1)[: holed.ndim]] = np.nan
        for container in CONTAINERS.values():
            place = r"position 2|\[2\]|\[2, 1\]|Input \w+ contains NaN"
            with pytest.raises(ValueError, match=place):
                call(name, container, **{key: container(holed)})


@pytest.mark.parametrize("name", [name for name in CALLS if "Regressor" not in name])
def test_rows_in_another_order_are_refused(name):
    for key in [key for key in arguments(name) if key in BY_ROW][1:]:
        with pytest.raises(ValueError, match="have different indexes"):
            call(name, pandas, **{key: pandas(DATA[key]).iloc[::-1]})


@pytest.mark.parametrize("name", [name for name in CALLS if "X_new" in arguments(name)])
def test_new_rows_are_matched_by_name(name):
    for container in pandas, polars, arrow:
        named = container(DATA["X_new"])
        order = [f"c{j}" for j in (3, 0, 4, 2, 1)]
        shuffled = named.select(order) if container is arrow else named[order]
        if "Regressor" in name:  # scikit-learn's own rule
            with pytest.raises(ValueError, match="feature names"):
                call(name, container, X_new=shuffled)
            continue
        for pair in zip(call(name, container, X_new=shuffled), from_numpy(name), strict=True):
            assert_close(*pair, 1e-12)


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
def test_performance_leaves_out_what_is_missing(container):
    found = sim.performance(container(np.array([1.0, np.nan, 3.0])), 1.5)
    assert found["bias"] == (0.5, 1.0, 2)


WORDS = ["ash", "elm", "oak"] * 4


@pytest.mark.parametrize("gap", [None, float("nan"), pd.NA, pd.NaT, np.ma.masked], ids=repr)
@pytest.mark.parametrize("container", [list, tuple, lambda a: np.fromiter(a, object)])
def test_a_gap_among_words_is_not_a_cluster(gap, container):
    with pytest.raises(ValueError, match=r"clusters\[4\]"):
        jaxols.standard_errors(
            fit(DATA["X"], DATA["y"]), clusters=container([*WORDS[:4], gap, *WORDS[5:]])
        )


def test_a_number_and_its_text_are_different_labels():
    fitted = fit(DATA["X"], DATA["y"])
    assert_close(
        jaxols.cv_residuals(fitted, [1, "1", 2] * 4), jaxols.cv_residuals(fitted, DATA["labels"])
    )


@pytest.mark.parametrize("container", [np.asarray, pd.Series, pl.Series, pa.array])
def test_not_a_time_is_missing(container):
    spans = np.arange(N).astype("m8[ms]")
    spans[4] = np.timedelta64("NaT", "ms")
    with pytest.raises(ValueError, match=r"position 4|\[4\]"):
        jaxols.fit(DATA["X"], container(spans))
    with pytest.raises(ValueError, match=r"position 4|\[4\]"):
        MinNormRegressor().fit(DATA["X"], container(spans))
    with pytest.raises(ValueError, match=r"\[4\]"):
        jaxols.cv_residuals(fit(DATA["X"], DATA["y"]), container(spans))


K = np.arange(60)
STAMPED = {"t": 2_000_000_000 + K, "z": np.sin(K).astype(np.float32)}
RESPONSE = K / 2 + STAMPED["z"].astype(float)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_timestamp_is_not_rounded_to_its_neighbor(frame, dtype):
    X, y = frame(STAMPED), RESPONSE.astype(dtype)
    found, model = jaxols.fit(X, y, intercept=True), MinNormRegressor().fit(X, y)
    for slopes, fitted in (
        (found.coef[:2], jaxols.predict(found, X)),
        (model.coef_, model.predict(X)),
    ):
        assert_close(slopes, [0.5, 1], 1e-6)
        assert_close(fitted, RESPONSE, 1e-6)


@pytest.mark.parametrize(
    "X",
    [pd.DataFrame(STAMPED), pl.DataFrame(STAMPED), STAMPED["t"][:, None], [[t] for t in 2e9 + K]],
    ids=["pandas", "polars", "integers", "list"],
)
def test_without_x64_whatever_float32_cannot_hold_is_computed_in_float64(X):
    expected = jaxols.fit(X, y := RESPONSE.astype(np.float32), intercept=True).coef
    with jax.enable_x64(False):
        np.testing.assert_allclose(jaxols.fit(X, y, intercept=True).coef, expected, rtol=1e-12)


def test_new_rows_that_a_float32_fit_cannot_hold_are_refused():
    single = jaxols.fit(STAMPED["z"][:, None], STAMPED["z"])
    with pytest.raises(ValueError, match="X_new varies in digits"):
        jaxols.predict(single, STAMPED["t"][:, None])
    nearly_constant = 0.1 + 1e-17 * np.arange(9.0)[:, None]
    assert_close(jaxols.predict(single, nearly_constant), np.full(9, 0.1), 1e-6)


def test_traced_integers_that_would_blur_fail_the_fit():
    program = jax.jit(lambda t: jaxols.fit(t[:, None], STAMPED["z"], intercept=True).ok)
    with jax.enable_x64(False):
        assert program(K.astype(np.int32))
        assert not program(STAMPED["t"].astype(np.int32))
