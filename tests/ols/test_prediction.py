"""Prediction intervals, against sorted refits and MAPIE."""

import functools
import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from mapie.regression import CrossConformalRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import LeaveOneOut

import jaxols
import reference
from designs import DESIGNS, fitted, low_rank, normal, tall_and_wide
from jaxols._inference.quantiles import largest
from reference import assert_close


def by_refits(X, y, X_new, alpha, method="jackknife+", labels=None, **options):
    labels = np.arange(len(y)) if labels is None else labels
    live = options.get("weights", np.ones(len(y))) > 0
    coefs = [reference.leave_out(X, y, np.flatnonzero(labels == g), **options)[0] for g in labels]
    m = (reference.with_ones(X_new, options.get("intercept")) @ np.transpose(coefs))[:, live]
    e = np.abs(reference.cv_residuals(X, y, labels, **options))[live]
    rank = math.ceil((1 - Fraction(str(alpha))) * (live.sum() + 1))

    def q(values):
        return np.sort(values)[..., rank - 1] if rank <= live.sum() else np.full(len(m), np.inf)

    if method == "minmax":
        return m.min(1) - q(e), m.max(1) + q(e)
    if method == "jackknife":
        center = reference.predict(X, y, X_new, **options)
        return center - q(e), center + q(e)
    return -q(e - m), q(e + m)


@pytest.mark.parametrize(
    ("name", "method"),
    [(name, "jackknife+") for name in DESIGNS]
    + [(f"{s}-everything", m) for s in ("tall", "wide") for m in ("jackknife", "minmax", "cv+")],
)
def test_equal_to_refits(name, method):
    d, fit = fitted(name)
    labels = np.arange(len(d.y)) % 5 if method == "cv+" else None
    expected = by_refits(d.X, d.y, d.X_new, 0.3, method, labels, **d.reference_options)
    actual = jaxols.prediction_interval(fit, d.X_new, alpha=0.3, method=method, folds=labels)
    assert_close(actual, expected)


@pytest.mark.parametrize("alpha", [0.1, 1 - 0.9, np.float32(1) - np.float32(0.9)])
@pytest.mark.parametrize("n", [8, 9, 19])
def test_rounding_never_moves_a_rank(n, alpha):
    X, y, X_new, weights = (
        normal(0, 19, 3),
        normal(1, 19),
        normal(2, 2, 3),
        1.0 * (np.arange(19) < n),
    )
    fit, expected = jaxols.fit(X, y, weights=weights), by_refits(X[:n], y[:n], X_new, 0.1)
    assert np.isinf(expected).all() == (n == 8)
    assert_close(jaxols.prediction_interval(fit, X_new, alpha=alpha), expected)
    assert_close(jax.jit(jaxols.prediction_interval)(fit, X_new, alpha=alpha), expected)


def test_equal_to_mapie_on_wide_data():
    X, y, X_new = normal(0, 39, 60), normal(1, 39), normal(2, 5, 60)
    peer = CrossConformalRegressor(LinearRegression(), confidence_level=0.9, cv=LeaveOneOut())
    expected = peer.fit_conformalize(X, y).predict_interval(X_new)[1][:, :, 0].T
    fit = jaxols.fit(X, y, intercept=True)
    assert_close(jaxols.prediction_interval(fit, X_new, alpha=0.1), expected)


def test_memory_does_not_grow_with_the_test_rows():
    X, y = jax.ShapeDtypeStruct((20_000, 5), float), jax.ShapeDtypeStruct((20_000,), float)
    program = jax.jit(lambda X, y, new: jaxols.prediction_interval(jaxols.fit(X, y), new))
    assert program.lower(X, y, X).compile().memory_analysis().temp_size_in_bytes < 64 * 2**20


@pytest.mark.parametrize("shape", ["tall", "wide"])
@pytest.mark.parametrize("name", ["scaled-columns", "intercept-offset", "everything-deficient"])
def test_many_more_test_rows_than_training_rows(shape, name):
    d, fit = fitted(f"{shape}-{name}")
    X_new = normal(3, 40, len(d.X)) @ d.X + normal(4, 40, d.X.shape[1])
    expected = by_refits(d.X, d.y, X_new, 0.3, **d.reference_options)
    assert_close(jaxols.prediction_interval(fit, X_new, alpha=0.3), expected)


@tall_and_wide
@pytest.mark.long
def test_gradients_of_a_batch_of_mixed_rank_with_many_test_rows(shape):
    n, p = shape
    X, y = np.stack([normal(0, n, p), low_rank(1, n, p, 3)]), normal(2, 2, n)
    X_new, cotangent = normal(3, 40, p), normal(4, 2, 40)
    dX, dy, dX_new = X @ normal(5, p, p) / 10, normal(6, 2, n), normal(7, 40, p)

    def ours(X, y, X_new):
        return jnp.stack(
            jaxols.prediction_interval(jaxols.fit(X, y, intercept=True), X_new, alpha=0.3)
        )

    def refits(X, y, X_new):
        return np.stack(by_refits(X, y, X_new, 0.3, intercept=True))

    def total(f, t, X, y, dX, dy):
        return (f(X + t * dX, y + t * dy, X_new + t * dX_new) * cotangent).sum()

    gradient = jax.vmap(jax.grad(functools.partial(total, ours)))
    expected = [
        reference.derivatives(lambda t, one=one: total(refits, t, *one), step=1e-5)[0]
        for one in zip(X, y, dX, dy, strict=True)
    ]
    assert_close(jax.jit(gradient)(np.zeros(2), X, y, dX, dy), expected, 1e-6)


def test_blocks_of_test_rows_and_a_deep_quantile():
    X, y, X_new = normal(0, 999, 2), normal(1, 999), normal(2, 1101, 2)
    fit = jaxols.fit(X, y)
    m, e = np.asarray(jaxols.loo_predict(fit, X_new)), np.abs(jaxols.loo_residuals(fit))
    expected = np.sort(m - e)[:, 49], np.sort(m + e)[:, 949]
    assert_close(jaxols.prediction_interval(fit, X_new), expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("most", [30, 60])
def test_selection_with_ties_signs_and_infinities(most, dtype):
    values = normal(0, 60, 4).astype(dtype)
    values[:, 1], values[:, 2], values[:20, 3] = np.round(values[:, 1]), 0, -np.inf
    select = jax.jit(lambda depth: largest(values, depth, most))
    for depth in range(1, most + 1):
        np.testing.assert_array_equal(select(depth), np.sort(values, axis=0)[-depth])


@pytest.mark.parametrize("alpha", [0.0, 1.0, 95.0, np.nan])
def test_alpha_outside_the_unit_interval(alpha):
    d, fit = fitted("tall-plain")
    with pytest.raises(ValueError, match="alpha"):
        jaxols.prediction_interval(fit, d.X_new, alpha=alpha)
    assert np.isnan(jax.jit(jaxols.prediction_interval)(fit, d.X_new, alpha=alpha)).all()
