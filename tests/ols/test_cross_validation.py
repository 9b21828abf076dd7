"""Folds and the choice of a ridge, against refits."""

import jax
import numpy as np
import pytest

import jaxols
import reference
from designs import DESIGNS, every_design, fitted, normal, tall_and_wide
from reference import assert_close


@pytest.fixture(scope="module", params=["refits", "shortcuts"], autouse=True)
def method(request):
    """Small designs are refitted where that spares compiling; large ones take the shortcuts."""
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "shortcuts":
            patch.setattr("jaxols._fit.operators._CHEAP", 0)
        jax.clear_caches()
        yield
    jax.clear_caches()


def labels_for(n):
    return np.array([7, 2, 2, 9, 7, 4, 2, 9, 2, 7, 2, 2])[:n]


@every_design
@pytest.mark.long
def test_uneven_folds(name):
    d, fit = fitted(name)
    labels = labels_for(len(d.y))
    expected = reference.cv_residuals(d.X, d.y, labels, **d.reference_options)
    assert_close(jaxols.cv_residuals(fit, labels), expected)


def test_a_count_gives_contiguous_folds_with_the_larger_first():
    d, fit = fitted("wide-plain")
    expected = reference.cv_residuals(d.X, d.y, np.array([0, 0, 0, 1, 1, 1, 2, 2]))
    assert_close(jaxols.cv_residuals(fit, 3), expected)


def test_one_large_fold_among_many_small():
    X, y, labels = normal(0, 40, 3), normal(1, 40), np.maximum(np.arange(40), 19)
    expected = reference.cv_residuals(X, y, labels)
    assert_close(jaxols.cv_residuals(jaxols.fit(X, y), labels), expected)


@pytest.mark.parametrize("name", ["tall-everything", "wide-mixed-leverage"])
@pytest.mark.long
def test_traced_labels(name):
    d, fit = fitted(name)
    labels = np.stack([labels_for(len(d.y)), np.arange(len(d.y)) % 5])
    expected = [reference.cv_residuals(d.X, d.y, row, **d.options) for row in labels]
    assert_close(jax.vmap(jaxols.cv_residuals, (None, 0))(fit, labels), expected)


@pytest.mark.parametrize("folds", [1, 13, 2.5, np.zeros(12), np.arange(5), [np.nan] + [1] * 11])
def test_bad_folds(folds):
    with pytest.raises((TypeError, ValueError), match="folds"):
        jaxols.cv_residuals(fitted("tall-plain")[1], folds)


PENALTIES = np.array([0, 1e-12, 0.1, 10])


@pytest.mark.parametrize(
    "name", [n for n, d in DESIGNS.items() if not d.options or "everything" in n]
)
def test_ridge_scores_equal_refits(name):
    d = DESIGNS[name]
    options = {k: v for k, v in d.options.items() if k != "ridge"}
    precise = {**options, "precise": d.precise}
    total = options.get("weights", np.ones(len(d.y))).sum()
    expected = [reference.press(d.X, d.y, ridge=r, **precise) / total for r in PENALTIES]
    result = jaxols.ridge_cv(d.X, d.y, PENALTIES, **options)
    np.testing.assert_allclose(result.scores, expected, rtol=1e-8)
    assert result.penalty == PENALTIES[np.argmin(result.scores)]
    assert_close(result.fit.coef, reference.coef(d.X, d.y, ridge=float(result.penalty), **precise))


@tall_and_wide
def test_ridge_by_folds_for_several_responses(shape):
    X, Y, labels = normal(0, *shape), normal(1, shape[0], 2), labels_for(shape[0])
    errors = [reference.cv_residuals(X, Y, labels, ridge=r, intercept=True) for r in PENALTIES]
    result = jaxols.ridge_cv(X, Y, PENALTIES, folds=labels, intercept=True)
    assert_close(result.scores, np.mean(np.square(errors), axis=1))
    assert result.penalty == PENALTIES[np.argmin(result.scores.mean(1))]


@tall_and_wide
@pytest.mark.long
@pytest.mark.sample("shortcuts-wide", "refits-tall")
def test_derivatives_of_ridge_scores(shape):
    X, y, dX = normal(0, *shape), normal(1, shape[0]), normal(2, *shape) / 10

    def score(t):
        return jaxols.ridge_cv(X + t * dX, y, (0.5 + t)[None]).scores[0]

    first, second = reference.derivatives(
        lambda t: reference.press(X + t * dX, y, ridge=0.5 + t) / len(y)
    )
    actual = jax.jit(lambda t: jax.jvp(jax.grad(score), (t,), (1.0,)))(0.0)
    assert_close(actual[0], first, 1e-6)
    assert_close(actual[1], second, 1e-5)


def test_a_nan_score_never_wins():
    d = DESIGNS["wide-plain"]
    choose = jax.jit(lambda penalties: jaxols.ridge_cv(d.X, d.y, penalties))
    result = choose(np.array([np.nan, -1.0, 0.5]))
    assert result.penalty == 0.5
    assert np.isnan(result.scores[:2]).all()
    assert not choose(np.full(3, -1.0)).fit.ok
    with pytest.raises(ValueError, match=r"penalties\[1\]"):
        jaxols.ridge_cv(d.X, d.y, [0.0, -1.0])
