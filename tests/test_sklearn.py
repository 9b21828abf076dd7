"""The scikit-learn face, used as by someone who has never turned on JAX's x64 mode."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import (
    LinearRegression,
    Ridge,
    RidgeClassifier,
    RidgeClassifierCV,
    RidgeCV,
)
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import GridSearchCV, LeaveOneOut, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import reference
from designs import TALL, WIDE, normal
from jaxols.sklearn import MinNormClassifier, MinNormRegressor
from reference import assert_close

X, y, X_new = normal(0, *WIDE), 3 + normal(1, WIDE[0]), normal(2, 3, WIDE[1])
NAMES = [f"gene{j}" for j in range(WIDE[1])]
DOUBLE = 1e-10  # out of float32's reach


@pytest.fixture(autouse=True)
def _x64_off():
    with jax.enable_x64(False):
        yield


@parametrize_with_checks(
    [MinNormRegressor(), MinNormClassifier(), MinNormClassifier(kernel="rbf", ridge=0.1)]
)
@pytest.mark.long
def test_check_estimator(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # or scikit-learn skips one check
    check(estimator)


@pytest.mark.parametrize("shape", [TALL, WIDE])
@pytest.mark.parametrize("targets", [(), (1,), (2,)])
def test_it_equals_linear_regression(shape, targets):
    X, y, weights = normal(0, *shape), normal(1, shape[0], *targets), np.arange(shape[0])
    ours, theirs = (model().fit(X, y, weights) for model in (MinNormRegressor, LinearRegression))
    assert_close(ours.coef_, theirs.coef_, DOUBLE)
    assert_close(ours.intercept_, theirs.intercept_, DOUBLE)
    assert_close(ours.predict(X + 1), theirs.predict(X + 1), DOUBLE)
    assert ours.rank_ == reference.rank(X, intercept=True, weights=weights)


def test_a_clone_keeps_and_uses_every_option():
    options = {"ridge": 0.5, "unpenalized": [0, 2]}
    model = MinNormRegressor(fit_intercept=False, solver="svd", rtol=1e-12, **options)
    copy = clone(model).fit(X, y)
    assert copy.get_params() == model.get_params()
    assert_close(copy.coef_, reference.coef(X, y, **options), DOUBLE)
    assert copy.intercept_ == 0


def test_loo_residuals_equal_refits():
    refits = cross_val_predict(LinearRegression(), X, y, cv=LeaveOneOut())
    assert_close(MinNormRegressor().fit(X, y).loo_residuals(), y - refits, DOUBLE)


def test_prediction_interval_equals_refits():
    centers = reference.loo_predict(X, y, X_new, intercept=True)
    errors = np.abs(reference.loo_residuals(X, y, intercept=True))
    lower, upper = MinNormRegressor().fit(X, y).prediction_interval(X_new, alpha=0.25)
    assert type(lower) is type(upper) is np.ndarray
    assert_close(lower, np.sort(centers - errors)[:, 1], DOUBLE)  # rank ceil(0.75 * 9) of 8
    assert_close(upper, np.sort(centers + errors)[:, -2], DOUBLE)


def test_grid_search_over_a_pipeline_equals_ridge():
    def search(model, parameter):
        grid = {f"{type(model).__name__.lower()}__{parameter}": [0.1, 10.0, 1000.0]}
        pipeline = make_pipeline(StandardScaler(), model)
        return GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(X, y)

    ours, theirs = search(MinNormRegressor(), "ridge"), search(Ridge(), "alpha")
    assert_close(ours.cv_results_["mean_test_score"], theirs.cv_results_["mean_test_score"])
    assert_close(ours.predict(X_new), theirs.predict(X_new), DOUBLE)


def test_pickling_keeps_every_digit():
    model = MinNormRegressor().fit(X, y)
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(copy.predict(X_new), model.predict(X_new), strict=True)
    assert_close(copy.loo_residuals(), reference.loo_residuals(X, y, intercept=True), DOUBLE)
    np.testing.assert_array_equal(
        *(m.prediction_interval(X_new, alpha=0.25) for m in (copy, model))
    )


def test_settings_are_untouched_even_by_a_failure():
    before = dict(jax.config.values)
    model = MinNormRegressor().fit(X.astype(np.float32), y.astype(np.float32))
    assert model.coef_.dtype == model.loo_residuals().dtype == np.float64
    with pytest.raises(ValueError, match="ridge"):
        MinNormRegressor(ridge=-1).fit(X, y, 2.0)
    assert dict(jax.config.values) == before
    assert jax.numpy.ones(1).dtype == np.float32


@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
def test_feature_names(library):
    columns = dict(zip(NAMES, X.T, strict=True)) | {"gene0": y > 3, "gene1": np.arange(len(y))}
    frame = library.DataFrame(columns)
    frame = frame.convert_dtypes() if library is pd else frame
    model = MinNormRegressor().fit(frame, library.Series(y))
    assert list(model.feature_names_in_) == NAMES
    expected = reference.coef(np.column_stack(list(columns.values())), y, intercept=True)
    assert_close(model.coef_, expected[:-1], DOUBLE)
    for call in (model.predict, model.prediction_interval):
        with pytest.raises(ValueError, match="same order"):
            call(frame[NAMES[::-1]])
        with pytest.raises(ValueError, match="'gene3' of X has a missing value"):
            call(library.DataFrame(columns | {"gene3": [None, *y[1:]]}))
    with pytest.raises(TypeError, match="'city' of X"):
        model.fit(library.DataFrame(columns | {"city": ["Oslo"] * len(y)}), y)


def test_rows_are_paired_by_position_whatever_their_index():
    model = MinNormRegressor().fit(pd.DataFrame(X), pd.Series(y, np.arange(len(y))[::-1]))
    assert_close(model.coef_, MinNormRegressor().fit(X, y).coef_)


def test_a_failed_fit_raises_and_leaves_the_estimator_unfitted():
    model = MinNormRegressor(solver="cholesky")
    with pytest.raises(ValueError, match=r"sample_weight\[0\] is -1"):
        model.fit(X, y, -np.ones(len(y)))
    with pytest.raises(ValueError, match="UNTRUSTED"):
        model.fit(X[[0, 0, 2, 3, 4, 5, 6, 7]], y)
    for call in (model.loo_residuals, lambda: model.prediction_interval(X)):
        with pytest.raises(NotFittedError):
            call()


@pytest.mark.parametrize(
    "kernel", ["rbf", "poly", "precomputed", lambda a, b, gamma: gamma * a @ b]
)
def test_kernels_equal_kernel_ridge(kernel):
    params = None if kernel == "precomputed" else {"gamma": 0.05}
    old, new = (X, X_new) if params else (rbf_kernel(X), rbf_kernel(X_new, X))
    ours = MinNormRegressor(fit_intercept=False, ridge=0.3, kernel=kernel, kernel_params=params)
    theirs = KernelRidge(alpha=0.3, kernel=kernel, gamma=0.05, kernel_params=params)
    ours, theirs = ours.fit(old, y), theirs.fit(old, y)
    ours = ours if callable(kernel) else pickle.loads(pickle.dumps(ours))
    assert_close(ours.dual_coef_, theirs.dual_coef_, DOUBLE)
    assert_close(ours.predict(new), theirs.predict(new), DOUBLE)
    assert_close(ours.loo_residuals(), y - cross_val_predict(theirs, old, y, cv=LeaveOneOut()))
    assert_close(*(cross_val_predict(model, old, y, cv=2) for model in (ours, theirs)))


def test_a_wide_sparse_x_is_fitted_by_its_gram_matrix(monkeypatch):
    monkeypatch.setattr("jaxols._estimator._SMALL", 0)
    dense, sparse = (
        MinNormRegressor(unpenalized=[5, 2]).fit(A, y) for A in (X, scipy.sparse.coo_array(X))
    )
    assert "Gram" in repr(sparse._fit)
    assert_close(sparse.coef_, dense.coef_, DOUBLE)
    new = scipy.sparse.csr_matrix(X_new)
    assert_close(
        *(m.prediction_interval(new, alpha=0.5, method="conformal") for m in (sparse, dense))
    )


def test_one_hot_columns_in_a_pipeline_and_a_choice_of_ridge():
    levels, ridges = (X[:, :4] > 0).astype(int), [0.01, 3.0, 1e3]
    ours, theirs = (
        make_pipeline(OneHotEncoder(), model).fit(levels, y + 2 * levels[:, 0])
        for model in (MinNormRegressor(ridge=ridges), RidgeCV(ridges))
    )
    assert ours[-1].ridge_ == theirs[-1].alpha_
    assert_close(ours.predict(levels), theirs.predict(levels))


@pytest.mark.parametrize("classes", [2, 3])
def test_the_classifier_equals_scikit_learn_s(classes):
    X, weights = normal(0, 30, 40), np.linspace(0.5, 2, 30)
    labels = np.array(["ash", "elm", "oak"])[
        (X[:, :classes] + normal(1, 30, classes) / 3).argmax(1)
    ]
    ridges = np.geomspace(0.1, 1e3, 9)
    for ours, theirs in [
        (MinNormClassifier(ridge=ridges), RidgeClassifierCV(ridges)),
        (MinNormClassifier(ridge=2.0), RidgeClassifier(2.0)),
    ]:
        ours, theirs = (model.fit(X, labels, weights) for model in (ours, theirs))
        assert_close(ours.coef_, theirs.coef_)
        assert_close(ours.intercept_, theirs.intercept_)
        assert_close(ours.decision_function(X + 1), theirs.decision_function(X + 1))
    refits = cross_val_predict(
        theirs, X, labels, cv=LeaveOneOut(), params={"sample_weight": weights}
    )
    assert ours.loo_predict().tolist() == refits.tolist()
    assert_close(ours.loo_score(), np.average(refits == labels, weights=weights))
