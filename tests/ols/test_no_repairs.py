"""With `solver="cholesky"`, a result that would need a repair is NaN, and any other is right."""

import jax
import numpy as np
import pytest

import jaxols
from designs import TALL, normal
from lowerings import lowering

ROWS = np.arange(TALL[0])
STATISTICS = {
    "loo": jaxols.loo_residuals,
    "press": jaxols.press,
    "noise": jaxols.noise_variance,
    "loo_coefs": jaxols.loo_coefs,
    "leave_out": lambda fit: jaxols.leave_out(fit, [0, 1]).coef,
    "folds": lambda fit: jaxols.cv_residuals(fit, 3),
    "loco_press": jaxols.loco_press,
    "cr2": jaxols.standard_errors,
    "influence": lambda fit: jaxols.influence(fit).dffits,
    "jackknife+": lambda fit: jaxols.prediction_interval(fit, np.ones(5), alpha=0.3).upper,
    "conformal": lambda fit: (
        jaxols.prediction_interval(fit, np.ones(5), alpha=0.3, method="conformal").upper
    ),
    "t": lambda fit: jaxols.confidence_interval(fit, np.ones(5), method="cr2", dist="t").upper,
    "wald": lambda fit: jax.jit(jaxols.wald_test)(fit, np.eye(2, 5)).p_value,
    "summary": lambda fit: jaxols.summary(fit).upper,
    "clusters": lambda fit: jaxols.standard_errors(fit, method="cr2", clusters=ROWS // 2),
}


def with_outlier():
    """Row 0 has a leverage so near one that it is refitted."""
    X = normal(0, *TALL)
    X[0, 0] = 1e9
    return X, normal(1, TALL[0])


@pytest.mark.parametrize("name", STATISTICS)
@pytest.mark.long
def test_a_statistic_is_right_or_nan(name):
    fits = (jaxols.fit(*with_outlier(), solver=solver) for solver in ("cholesky", "auto"))
    found, expected = (np.asarray(STATISTICS[name](fit)) for fit in fits)
    assert np.isnan(found).any() and np.isfinite(expected).all()
    np.testing.assert_allclose(found[~np.isnan(found)], expected[~np.isnan(found)], rtol=1e-6)


@pytest.mark.parametrize("kernel", ["default", "none"])
def test_only_the_row_in_doubt_is_nan(kernel):
    with lowering(kernel):
        fit = jaxols.fit(*with_outlier(), solver="cholesky")
        assert fit.ok and np.isnan(jaxols.press(fit))
    assert np.isnan(jaxols.loo_residuals(fit)).tolist() == (ROWS == 0).tolist()


def test_a_gradient_is_nan_only_where_it_would_lose_digits():
    def gradient(solver):
        return jax.jit(jax.grad(lambda X, y: jaxols.fit(X, y, solver=solver).coef[0]))

    (X, y), quick, careful = (
        (normal(0, *TALL), normal(1, TALL[0])),
        *map(gradient, ("cholesky", "auto")),
    )
    in_units = X * np.logspace(0, 8, 5)
    np.testing.assert_allclose(quick(in_units, y), careful(in_units, y), rtol=1e-7)
    X[:, 1] = X[:, 0] + 1e-7 * X[:, 1]
    assert np.isnan(quick(X, y)).all() and np.isfinite(careful(X, y)).all()
