"""The reference itself, against known answers and independent implementations."""

import numpy as np
import pytest
from statsmodels.regression.linear_model import OLS, WLS

import reference
from designs import DESIGNS
from reference import assert_close


def test_known_answers():
    assert_close(reference.coef(np.eye(2, 3), [1, 3], intercept=True), [-1, 1, 0, 2])
    assert_close(reference.coef([[1, 1], [2, 2], [3, 3]], [2, 4, 6]), [1, 1])
    errors = reference.loo_residuals(np.eye(6)[:, 5:], [1, 2, 3, 4, 5, 10], intercept=True)
    assert_close(errors, [-2.5, -1.25, 0, 1.25, 2.5, 7])


@pytest.mark.parametrize(
    "name", ["tall-T-deficient", "tall-everything", "wide-T", "wide-everything-deficient"]
)
def test_float64_agrees_with_high_precision(name):
    d = DESIGNS[name]
    assert_close(
        reference.operator(d.X, **d.options),
        reference.operator(d.X, precise=True, **d.options),
        1e-12,
    )


def test_wide_refits_agree_with_high_precision():
    d = DESIGNS["wide-plain"]
    assert_close(
        reference.loo_residuals(d.X, d.y), reference.precise_wide_loo_residuals(d.X, d.y), 1e-12
    )


def test_tall_fits_agree_with_statsmodels():
    d = DESIGNS["tall-weighted"]
    peer = WLS(d.y, d.X, **d.options).fit()
    assert_close(reference.coef(d.X, d.y, **d.options), peer.params)
    assert_close(reference.noise_variance(d.X, d.y, method="residual", **d.options), peer.scale)
    influence = OLS(d.y, d.X).fit().get_influence()
    assert_close(reference.leverage(d.X), influence.hat_matrix_diag)
    assert_close(reference.loo_residuals(d.X, d.y), influence.resid_press)
