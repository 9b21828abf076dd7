"""Every statistic, on every shared design, by every solver, against the NumPy reference."""

import numpy as np
import pytest

import jaxols
import reference
from designs import DESIGNS, REGULAR, every_design, every_design_and_solver, fitted, normal
from reference import assert_close

SAMPLE = ["tall-plain", "tall-everything", "wide-intercept", "wide-weighted-repeated-rows"]


class TestFit:
    @every_design_and_solver
    def test_coef_residuals_and_rank(self, name, solver):
        d, fit = fitted(name, solver)
        coef = reference.coef(d.X, d.y, **d.reference_options)
        assert fit.ok
        assert fit.rank == reference.rank(d.X, **d.options)
        assert_close(fit.coef, coef)
        assert_close(fit.intercept, coef[-1] if d.options.get("intercept") else 0.0)
        assert_close(fit.residuals, reference.residuals(d.X, d.y, **d.reference_options), scale=1)

    @every_design_and_solver
    def test_predict(self, name, solver):
        d, fit = fitted(name, solver)
        expected = reference.predict(d.X, d.y, d.X_new, **d.reference_options)
        assert_close(jaxols.predict(fit, d.X_new), expected)
        assert_close(jaxols.predict(fit, d.X_new[0]), expected[0])

    @every_design_and_solver
    def test_leverage(self, name, solver):
        d, fit = fitted(name, solver)
        assert_close(jaxols.leverage(fit), reference.leverage(d.X, **d.reference_options))

    @pytest.mark.parametrize("name", REGULAR)
    def test_status_names_the_route(self, name):
        assert fitted(name, "auto")[1].status == jaxols.Status.CHOLESKY
        assert fitted(name, "cholesky")[1].status == jaxols.Status.CHOLESKY
        assert fitted(name, "svd")[1].status == jaxols.Status.STABLE

    @pytest.mark.parametrize("name", [name for name in DESIGNS if name not in REGULAR])
    def test_cholesky_is_right_or_flagged(self, name):
        d, fit = fitted(name, "cholesky")
        if fit.ok:
            assert_close(fit.coef, reference.coef(d.X, d.y, **d.reference_options))
            expected = reference.loo_residuals(d.X, d.y, **d.reference_options)
            assert_close(jaxols.loo_residuals(fit), expected)
        else:
            assert fit.status == jaxols.Status.UNTRUSTED
            assert np.isnan(fit.coef).all()
            assert np.isnan(jaxols.loo_residuals(fit)).all()

    @pytest.mark.parametrize("name", ["tall-low-rank", "wide-low-rank", "wide-repeated-rows"])
    def test_auto_falls_back_where_cholesky_gives_up(self, name):
        assert not fitted(name, "cholesky")[1].ok
        assert fitted(name, "auto")[1].status == jaxols.Status.STABLE

    def test_rtol_sets_the_rank(self):
        d = DESIGNS["tall-low-rank"]
        X = d.X + 1e-7 * normal(5, *d.X.shape)
        assert jaxols.fit(X, d.y).rank == 5
        truncated = jaxols.fit(X, d.y, rtol=1e-4)
        assert truncated.rank == 3
        assert_close(truncated.coef, reference.coef(d.X, d.y), 1e-5)


class TestLeaveOut:
    @every_design_and_solver
    def test_loo_residuals_and_press(self, name, solver):
        d, fit = fitted(name, solver)
        expected = reference.loo_residuals(d.X, d.y, **d.reference_options)
        assert_close(jaxols.loo_residuals(fit), expected)
        assert_close(jaxols.press(fit), np.sum(d.options.get("weights", 1) * expected**2))

    @every_design_and_solver
    def test_loo_coefs_and_predictions(self, name, solver):
        d, fit = fitted(name, solver)
        assert_close(jaxols.loo_coefs(fit), reference.loo_coefs(d.X, d.y, **d.reference_options))
        expected = reference.loo_predict(d.X, d.y, d.X_new, **d.reference_options)
        assert_close(jaxols.loo_predict(fit, d.X_new), expected)

    @every_design_and_solver
    def test_subsets(self, name, solver):
        d, fit = fitted(name, solver)
        # Both copies of the repeated row, one copy and the row of leverage one, weights of zero.
        for rows in [6, 2, 0], [2, 4, 7], [5, 3, 1]:
            coef, residuals = reference.leave_out(d.X, d.y, rows, **d.reference_options)
            result = jaxols.leave_out(fit, rows)
            assert result.ok
            assert_close(result.coef, coef)
            assert_close(result.residuals, residuals)


class TestInference:
    @every_design_and_solver
    def test_noise_variance(self, name, solver):
        d, fit = fitted(name, solver)
        expected = reference.noise_variance(d.X, d.y, **d.reference_options)
        assert_close(jaxols.noise_variance(fit), expected)

    @pytest.mark.parametrize("method", ["residual", "naive"])
    @pytest.mark.parametrize(
        "name", ["tall-plain", "tall-T-deficient", "tall-zero-weights", "wide-low-rank"]
    )
    def test_other_noise_variances(self, name, method):
        d, fit = fitted(name)
        expected = reference.noise_variance(d.X, d.y, method=method, **d.options)
        assert_close(jaxols.noise_variance(fit, method=method), expected)

    @every_design
    def test_confidence_interval(self, name):
        d, fit = fitted(name)
        options = {"alpha": 0.1, "method": "homoskedastic"}
        hidden = "collinear", "low-rank", "T-deficient", "a-column"
        if name.startswith("tall") and name.endswith(hidden):
            with pytest.raises(ValueError, match="not estimable"):
                jaxols.confidence_interval(fit, d.X_new, **options)
            d = d._replace(X_new=d.X[2:5])
        interval = jaxols.confidence_interval(fit, d.X_new, **options)
        lower, upper = reference.confidence_interval(
            d.X, d.y, d.X_new, alpha=0.1, **d.reference_options
        )
        assert_close(interval.lower, lower)
        assert_close(interval.upper, upper)

    def test_interval_at_one_point_defaults_to_95_percent(self):
        d, fit = fitted("wide-intercept")
        lower, upper = reference.confidence_interval(d.X, d.y, d.X_new[0], **d.options)
        interval = jaxols.confidence_interval(fit, d.X_new[0], method="homoskedastic")
        assert_close(interval.lower, lower)
        assert_close(interval.upper, upper)

    @pytest.mark.parametrize("name", SAMPLE)
    def test_noise_variance_is_unbiased_without_signal(self, name):
        # A quadratic form's mean is its trace: its sum over a square root of the noise covariance.
        d = DESIGNS[name]
        w = d.options.get("weights", np.ones(len(d.y)))
        root = np.diag(1 / np.sqrt(np.where(w > 0, w, 1)))
        assert_close(jaxols.noise_variance(jaxols.fit(d.X, root, **d.options)).sum(), 1.0)


@pytest.mark.parametrize("responses", [1, 2])
@pytest.mark.parametrize("name", SAMPLE)
@pytest.mark.long
def test_one_factorization_serves_many_responses(name, responses):
    d = DESIGNS[name]
    X, Y, new, options = d.X, normal(4, len(d.y), responses), d.X_new, d.options
    fit = jaxols.fit(jaxols.factor(X, **options), Y)
    assert fit.intercept.shape == (responses,)
    assert_close(fit.coef, reference.coef(X, Y, **options))
    assert_close(fit.residuals, reference.residuals(X, Y, **options), scale=1)
    assert_close(jaxols.predict(fit, new), reference.predict(X, Y, new, **options))
    assert_close(jaxols.loo_residuals(fit), reference.loo_residuals(X, Y, **options))
    assert_close(jaxols.press(fit), reference.press(X, Y, **options))
    assert_close(jaxols.loo_coefs(fit), reference.loo_coefs(X, Y, **options))
    assert_close(jaxols.loo_predict(fit, new), reference.loo_predict(X, Y, new, **options))
    assert_close(
        jaxols.leave_out(fit, [0, 2, 3]).coef, reference.leave_out(X, Y, [0, 2, 3], **options)[0]
    )
    assert_close(jaxols.noise_variance(fit), reference.noise_variance(X, Y, **options))
    assert_close(
        jaxols.confidence_interval(fit, new, method="homoskedastic").upper,
        reference.confidence_interval(X, Y, new, **options)[1],
    )


@pytest.mark.parametrize("name", [*SAMPLE, "tall-low-rank", "wide-plain", "wide-mixed-leverage"])
def test_float32_stays_float32(name):
    d = DESIGNS[name]
    options = {k: v.astype(np.float32) if k == "weights" else v for k, v in d.options.items()}
    fit = jaxols.fit(d.X.astype(np.float32), d.y.astype(np.float32), **options)
    for actual, expected in [
        (fit.coef, reference.coef),
        (jaxols.loo_residuals(fit), reference.loo_residuals),
        (jaxols.loo_coefs(fit), reference.loo_coefs),
        (jaxols.noise_variance(fit), reference.noise_variance),
    ]:
        assert actual.dtype == np.float32
        assert_close(actual, expected(d.X, d.y, **d.options), 1e-3)
