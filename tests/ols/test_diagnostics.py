"""The Wald test and influence, against statsmodels and refits."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxols
import reference
from designs import DESIGNS, TALL, fitted, normal
from reference import assert_close

GROUPS = np.arange(12) % 6
CONTRASTS, VALUE = normal(5, 2, 6), np.array([0.3, -0.2])


def peer(**options):
    X, y = DESIGNS["tall-intercept"][:2]
    return sm.OLS(y, sm.add_constant(X, prepend=False)).fit(**options)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"method": "hc3"}, {"cov_type": "HC3"}),
        ({"method": "classical"}, {}),
        ({"method": "cr2"}, {"cov_type": "HC2"}),
        (
            {"method": "hc1", "clusters": GROUPS},
            {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS}},
        ),
    ],
)
def test_wald_equals_statsmodels(ours, theirs):
    expected = peer(**theirs).wald_test((CONTRASTS, VALUE), use_f=False, scalar=True)
    found = jaxols.wald_test(fitted("tall-intercept")[1], CONTRASTS, VALUE, **ours)
    assert_close(found, [expected.statistic, 2, expected.pvalue])
    assert found.ok


def test_redundant_and_rescaled_contrasts_change_nothing():
    fit, mix = fitted("tall-intercept")[1], np.array([[1e9, 0], [0, 1e-9], [1, -2], [0, 0]])
    assert_close(
        jaxols.wald_test(fit, mix @ CONTRASTS, mix @ VALUE, method="hc3"),
        jaxols.wald_test(fit, CONTRASTS, VALUE, method="hc3"),
    )
    with pytest.raises(ValueError, match="contradicts itself"):
        jaxols.wald_test(fit, mix @ CONTRASTS, np.ones(4), method="hc3")


@pytest.mark.parametrize("name", ["wide-plain", "tall-collinear", "tall-T-deficient"])
@pytest.mark.long
def test_only_combinations_of_rows_can_be_tested(name):
    problem, fit = fitted(name)
    C = reference.with_ones(problem.X[:2], problem.options.get("intercept"))
    gap, V = C @ fit.coef - 1, C @ jaxols.covariance(fit, method="hc3") @ C.T
    assert_close(jaxols.wald_test(fit, C, 1, method="hc3").statistic, gap @ np.linalg.solve(V, gap))
    single = np.eye(2, C.shape[1])
    with pytest.raises(ValueError, match="not estimable"):
        jaxols.wald_test(fit, single, method="hc3")
    traced = jax.jit(jaxols.wald_test)(fit, single)
    assert not traced.ok
    assert np.isnan(traced.p_value)


def test_wald_with_names_and_several_responses():
    X, Y = pd.DataFrame(normal(0, *TALL), columns=list("abcde")), normal(1, 12, 2)
    named = pd.DataFrame(CONTRASTS, columns=[*"abcde", "const"]).iloc[:, ::-1]
    values = np.outer(VALUE, [1, 2])
    found = jaxols.wald_test(jaxols.fit(X, Y, intercept=True), named, values, method="hc3")
    for k in range(2):
        one = jaxols.wald_test(
            jaxols.fit(X, Y[:, k], intercept=True), CONTRASTS, values[:, k], method="hc3"
        )
        assert_close(found.statistic[k], one.statistic)


def test_wald_says_what_is_wrong():
    fit = fitted("tall-intercept")[1]
    for arguments, options, message in [
        ((CONTRASTS[:, :5],), {}, "intercept last"),
        ((CONTRASTS, [1, 2, 3]), {}, "each of the 2 contrasts"),
        ((0 * CONTRASTS,), {}, "all zero"),
        ((CONTRASTS,), {"method": "hc1", "clusters": GROUPS % 2}, "too few clusters"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxols.wald_test(fit, *arguments, **options)


def test_influence_equals_statsmodels():
    found, expected = jaxols.influence(fitted("tall-intercept")[1]), peer().get_influence()
    assert_close(found.cooks_distance, expected.cooks_distance[0])
    assert_close(found.studentized, expected.resid_studentized_external)
    assert_close(found.dffits, expected.dffits[0])
    assert_close(found.dfbetas, expected.dfbetas)


def by_refits(X, y, options):
    w = options.get("weights", np.ones(len(y)))
    root, full = np.sqrt(w), reference.with_ones(X, options.get("intercept"))
    A = reference.operator(X, **options) / np.where(w > 0, root, 1)
    H, rank = root[:, None] * full @ A, reference.rank(X, **options)
    R, df = np.eye(len(y)) - H, np.sum(w > 0) - rank
    r = root * reference.residuals(X, y, **options)
    for i in np.flatnonzero((w > 0) & (np.diag(R) > 1e-9)):
        b = reference.leave_out(X, y, [i], **options)[0]
        s = np.sqrt(np.sum(np.delete(root * (y - full @ b), i) ** 2) / (df - 1))
        change = A @ (root * y) - b
        moved = root * (full @ change)
        yield (
            i,
            (
                moved @ moved / rank / (r @ r / df),
                r[i] / s / np.linalg.norm(R[i]),
                moved[i] / s / np.linalg.norm(H[i]),
                change / s / np.linalg.norm(A, axis=1),
            ),
        )


@pytest.mark.parametrize(
    "name", ["tall-collinear", "tall-mixed-leverage", "tall-everything", "wide-low-rank"]
)
def test_influence_against_refits(name):
    problem, fit = fitted(name)
    found = jaxols.influence(fit)
    expected = dict(by_refits(problem.X, problem.y, problem.options))
    for i, weight in enumerate(problem.options.get("weights", np.ones(len(problem.y)))):
        for k, field in enumerate(found):
            rest = np.full(field[i].shape, np.nan if weight else 0)
            assert_close(field[i], expected[i][k] if i in expected else rest, equal_nan=True)


def test_a_gross_outlier_keeps_its_digits():
    X, y = DESIGNS["tall-plain"][:2]
    y = y + 1e8 * (np.arange(12) == 3)
    expected = dict(by_refits(X, y, {}))[3][1]
    assert_close(jaxols.influence(jaxols.fit(X, y)).studentized[3], expected, 1e-6)


def test_influence_needs_residuals():
    fit = fitted("wide-plain")[1]
    with pytest.raises(ValueError, match="interpolates"):
        jaxols.influence(fit)
    assert all(np.isnan(field).all() for field in jax.jit(jaxols.influence)(fit))


@pytest.mark.long
def test_derivatives():
    X, y = DESIGNS["tall-intercept"][:2]

    def f(t):
        fit = jaxols.fit(X + t * normal(3, *TALL), y + t * y**2, intercept=True)
        test = jaxols.wald_test(fit, CONTRASTS, VALUE, method="hc3")
        return test.statistic + test.p_value + sum(field.sum() for field in jaxols.influence(fit))

    assert_close(jax.jit(jax.grad(f))(0.0), reference.derivatives(f, 1e-4)[0], 1e-7)
