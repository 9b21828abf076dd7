"""A ridge for each response, and the path that serves them, against refits."""

import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
from sklearn.linear_model import RidgeClassifierCV, RidgeCV

import jaxols
import reference
from designs import DESIGNS, TALL, WIDE, normal, tall_and_wide
from jaxols import Gram
from jaxols._fit import deferring
from jaxols._fit.options import prepare
from jaxols._leave_out.ridge_path import Path
from jaxols._linalg.spectrum import spectrum
from jaxols.sklearn import MinNormClassifier, MinNormRegressor
from lowerings import needs_kernel
from reference import assert_close

PENALTIES = np.array([0, 1e-3, 1, 30, 1e4])


@pytest.fixture(autouse=True)
def _by_the_path(monkeypatch):
    """Designs this small would be refitted."""
    monkeypatch.setattr("jaxols._fit.operators._CHEAP", 0)


def responses(X, count=13):
    """More than there are rows, with a signal from none to strong."""
    strengths = np.geomspace(1e-2, 1e2, count)
    return 3 + X @ normal(3, X.shape[1], count) / X.std() * strengths + normal(4, len(X), count)


def by_refits(X, Y, labels, **options):
    w = options.get("weights", np.ones(len(X)))
    errors = (reference.cv_residuals(X, Y, labels, ridge=a, **options) for a in PENALTIES)
    return np.array([w @ e**2 / w.sum() for e in errors])


def each(statistic, X, Y, penalties, *args, **options):
    pairs = zip(Y.T, penalties, strict=True)
    return np.stack([statistic(X, y, *args, ridge=float(a), **options) for y, a in pairs], -1)


@pytest.mark.parametrize("kind", ["plain", "low-rank", "everything", "everything-deficient"])
@pytest.mark.parametrize("shape", ["tall", "wide"])
@pytest.mark.parametrize("folds", [None, pytest.param(3, marks=pytest.mark.long)])
def test_scores_and_fits_equal_refits(shape, kind, folds):
    d = DESIGNS[f"{shape}-{kind}"]
    X, Y, options = d.X, responses(d.X), {k: v for k, v in d.options.items() if k != "ridge"}
    labels = np.arange(len(X)) % (folds or len(X))
    scores, penalty, fit = jaxols.ridge_cv(
        X, Y, PENALTIES, folds=folds and labels, per_response=True, **options
    )
    np.testing.assert_allclose(scores, by_refits(X, Y, labels, **options), rtol=1e-7)
    assert (
        np.array_equal(penalty, PENALTIES[np.argmin(scores, axis=0)])
        and len(set(penalty.tolist())) > 1
    )
    fit = pickle.loads(pickle.dumps(fit))
    assert fit.ok and fit.rank == reference.rank(X, **options)
    assert_close(fit.coef, each(reference.coef, X, Y, penalty, **options))
    assert_close(fit.residuals, each(reference.residuals, X, Y, penalty, **options))
    assert_close(jaxols.loo_residuals(fit), each(reference.loo_residuals, X, Y, penalty, **options))
    assert_close(jaxols.press(fit), each(reference.press, X, Y, penalty, **options))
    assert_close(
        jaxols.predict(fit, d.X_new), each(reference.predict, X, Y, penalty, d.X_new, **options)
    )


@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-7), ("float32", 1e-3)])
@tall_and_wide
@pytest.mark.long
def test_the_path_is_right_or_in_doubt_on_generated_designs(shape, dtype, tol):
    (n, p), trusted = shape, 0

    @jax.jit
    def path(X, y, weights):
        found = Path(spectrum(prepare(X, intercept=True, weights=weights)), y)
        return jax.vmap(lambda ridge: found.press(ridge[None], None))(PENALTIES.astype(dtype))

    for seed in range(24):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=shape) * 10 ** rng.uniform(0, [0, 0, 0, 1, 3, 6][seed % 6], p)
        X[0] = X[1] + 10.0 ** -rng.integers(10) * X[0] if seed % 4 == 3 else X[0]
        weights = rng.uniform(0.5, 2, n) * (np.arange(n) != rng.integers(2 * n))
        given = [a.astype(dtype) for a in (X, responses(X, 2), weights)]
        (found, doubtful), (X, Y, weights) = path(*given), (a.astype(float) for a in given)
        expected = by_refits(X, Y, np.arange(n), intercept=True, weights=weights) * weights.sum()
        np.testing.assert_allclose(found[~doubtful], expected[~doubtful], rtol=tol)
        trusted += np.mean(~doubtful) / 24
    assert 0.3 < trusted < 1


@needs_kernel
@tall_and_wide
def test_a_large_search_serves_its_final_fit(shape, monkeypatch):
    monkeypatch.setattr(deferring, "_LARGE", 0)
    monkeypatch.setattr(deferring, "_fit_in_outline", None)
    X, options = normal(0, *shape), {"intercept": True, "weights": np.arange(shape[0])}
    y = responses(X)[:, 5]
    _, penalty, fit = jaxols.ridge_cv(X, y, PENALTIES[1:], **options)
    assert fit.rank == reference.rank(X, **options)
    for name in "loo_residuals", "press", "noise_variance", "loo_coefs":
        expected = getattr(reference, name)(X, y, ridge=float(penalty), **options)
        assert_close(getattr(jaxols, name)(fit), expected)
    assert_close(fit.coef, reference.coef(X, y, ridge=float(penalty), **options))


@pytest.mark.long
def test_a_gram_under_jit_vmap_and_grad():
    X, new = normal(0, 2, *WIDE), normal(1, 3, WIDE[1])
    Y = responses(X[0], 4)

    def predictions(X):
        _, penalty, fit = jaxols.ridge_cv(
            Gram(X @ X.T), Y, PENALTIES, per_response=True, intercept=True
        )
        return jaxols.predict(fit, Gram(new @ X.T)), penalty

    found, penalties = jax.jit(jax.vmap(predictions))(X)
    for i, penalty in enumerate(penalties):
        assert_close(found[i], each(reference.predict, X[i], Y, penalty, new, intercept=True))
    slope = jax.grad(lambda t: predictions(X[0] + t * X[1])[0].sum())(0.0)
    expected = reference.derivatives(
        lambda t: each(
            reference.predict, X[0] + t * X[1], Y, penalties[0], new, intercept=True
        ).sum()
    )
    assert_close(slope, expected[0], 1e-6)


def test_what_cannot_be_served_says_so():
    X = normal(0, *TALL)
    fit = jaxols.ridge_cv(X, responses(X), PENALTIES, per_response=True).fit
    for call in [
        *(jaxols.standard_errors, jaxols.summary, jaxols.leverage, jaxols.noise_variance),
        lambda fit: jaxols.prediction_interval(fit, X),
        lambda fit: jaxols.cv_residuals(fit, 3),
        lambda fit: jaxols.fit(fit.design, X[:, 0]),
    ]:
        with pytest.raises(TypeError, match="a ridge for each response"):
            call(fit)
    with pytest.raises(ValueError, match=r"y\[0, 0\] is NaN"):
        jaxols.ridge_cv(X, np.nan * responses(X), PENALTIES, per_response=True)


def test_the_estimators_equal_scikit_learns():
    X, alphas = normal(0, *WIDE), PENALTIES[1:]
    Y, labels = responses(X), np.arange(len(X)) % 3
    ours = MinNormRegressor(ridge=alphas, ridge_per_target=True).fit(X, Y)
    theirs = RidgeCV(alphas, alpha_per_target=True).fit(X, Y)
    assert np.array_equal(ours.ridge_, theirs.alpha_)
    assert_close(pickle.loads(pickle.dumps(ours)).predict(X + 1), theirs.predict(X + 1))
    classifier = MinNormClassifier(ridge=alphas, ridge_per_target=True).fit(X, labels)
    for k, scores in enumerate(classifier.decision_function(X).T):
        assert_close(scores, RidgeClassifierCV(alphas).fit(X, labels == k).decision_function(X))
    assert 0 <= classifier.loo_score() <= 1


@pytest.mark.long
def test_a_model_is_saved_and_used_in_a_new_process():
    rng = np.random.default_rng(0)
    X, runs = rng.standard_normal((24, 30)), np.arange(24) // 6
    Y = X[:, :8] * np.geomspace(0.01, 10, 8) + rng.standard_normal((24, 8))
    tuned = jaxols.ridge_cv(X, Y, [0, 30, 1e4], folds=runs, per_response=True, intercept=True)
    assert len(set(tuned.penalty.tolist())) > 1
    code = (
        "import pickle, sys; fit, new = pickle.load(sys.stdin.buffer); import jaxols; "
        "pickle.dump(jaxols.predict(fit, new), sys.stdout.buffer)"
    )
    stored = pickle.dumps((tuned.fit, X[:3] + 1))
    printed = subprocess.check_output([sys.executable, "-c", code], input=stored, timeout=120)
    expected = [
        reference.predict(X, y, X[:3] + 1, intercept=True, ridge=float(ridge))
        for y, ridge in zip(Y.T, tuned.penalty, strict=True)
    ]
    assert_close(pickle.loads(printed), np.transpose(expected))
