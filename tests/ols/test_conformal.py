"""Full conformal prediction, against a search over the new response."""

import jax
import numpy as np
import pytest

import jaxols
import reference
import ridge_limit
from designs import DESIGNS, fitted, normal, tall_and_wide
from jaxols.sklearn import MinNormRegressor
from reference import assert_close


def conformal(fit, X_new, alpha=0.45):
    return jaxols.prediction_interval(fit, X_new, alpha=alpha, method="conformal")


def assert_searched(X, y, X_new, options, alpha=0.45):
    found = conformal(jaxols.fit(X, y, **options), X_new, alpha)
    expected = [ridge_limit.conformal(X, y, x, alpha, **options) for x in X_new]
    np.testing.assert_allclose(np.transpose(found), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    "name", [name for name in DESIGNS if name[5:] not in ("weighted", "T-deficient")]
)
def test_against_a_search(name):
    X, y, X_new, options = DESIGNS[name][:4]
    if "weights" in options:
        options = options | {"weights": 2.5 * (options["weights"] > 0)}
    # A fresh row, and one within the span of the old ones.
    assert_searched(X, y, np.stack([X_new[0], X[:4].T @ [0.7, 0, -0.4, 0.7]]), options)


def test_a_dummy_for_one_row():
    X = np.column_stack([normal(0, 12, 2), np.arange(12) == 3, np.zeros(12)])
    X_new = np.array([[0.3, 1, 0, 0], [0.3, 1, 1, 0], [0.3, 1, -1, 0]])
    assert_searched(X, normal(1, 12), X_new, {"unpenalized": (2, 3)})
    unseen = conformal(jaxols.fit(X, normal(1, 12), unpenalized=(2, 3)), X_new + np.eye(4)[3])
    assert np.isinf(unseen).all()


@tall_and_wide
def test_exactly_its_share_of_exchangeable_rows_is_covered(shape):
    X, Y = normal(0, 20, 3 * shape[1] // 2), normal(1, 20, 2) ** 3

    def covers(i):
        fit = jaxols.fit(X, Y, intercept=True, weights=1.0 * (np.arange(20) != i))
        lower, upper = conformal(fit, jax.numpy.asarray(X)[i], 0.2)
        return (lower <= jax.numpy.asarray(Y)[i]) & (jax.numpy.asarray(Y)[i] <= upper)

    assert jax.vmap(covers)(np.arange(20)).sum(0).tolist() == [16, 16]


def test_too_few_rows_give_the_whole_line():
    problem, fit = fitted("tall-plain")
    assert_close(conformal(fit, problem.X_new[0], 0.15), [-np.inf, np.inf])


def test_unequal_weights_are_refused():
    problem, fit = fitted("tall-weighted")
    with pytest.raises(ValueError, match="needs equal weights"):
        conformal(fit, problem.X_new)
    assert np.isnan(jax.jit(conformal)(fit, problem.X_new)).all()


def test_the_estimator_has_it():
    problem, fit = fitted("wide-intercept")
    model = MinNormRegressor().fit(problem.X, problem.y)
    found = model.prediction_interval(problem.X_new, alpha=0.45, method="conformal")
    assert_close(found, conformal(fit, problem.X_new))


@tall_and_wide
@pytest.mark.long
def test_derivative(shape):
    X, dX, y, x = normal(0, *shape), normal(3, *shape), normal(1, shape[0]), normal(2, shape[1])

    def f(t):
        return conformal(jaxols.fit(X + t * dX, y + t), x).upper

    assert_close(jax.jit(jax.grad(f))(0.0), reference.derivatives(f, 1e-4)[0], 1e-7)
