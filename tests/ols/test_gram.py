"""A fit to a Gram matrix, against the fit to features that have it."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxols
import reference
from audit.awkward import FIRST_KINDS, SETUPS, draw
from designs import low_rank, normal
from jaxols import Gram, causal
from reference import assert_close

N = 14
WIDE, C, Y, GROUPS = normal(0, N, 30), normal(1, N, 2), normal(2, N, 2), np.arange(N) // 2
FEATURES = {
    "wide": WIDE,
    "repeated rows": WIDE[np.arange(N) % 11],
    "low rank": low_rank(3, N, 30, 5),
    "ones in the span": np.hstack([np.eye(3)[np.arange(N) % 3], np.eye(N)[:, :2], 0 * WIDE[:, 5:]]),
    "rows in other units": WIDE * np.geomspace(1e-2, 1e2, N)[:, None],
    "zero": 0 * WIDE,
}
WEIGHTS = np.where(np.isin(np.arange(N), [1, 6]), 0, np.linspace(0.5, 3, N))


@jax.jit
def confidence_intervals(fit, new):
    """Under `jit`, a contrast that rests on one row is NaN and no error."""
    interval = functools.partial(jaxols.confidence_interval, fit, new)
    return {
        "t": interval(method="cr2", dist="t"),
        "cr2": interval(method="cr2", clusters=GROUPS),
        "hc3": interval(method="hc3", clusters=GROUPS),
        "bound": interval(method="homoskedastic", bound=0.7),
    }


def about_rows(X, new, **options):
    fit = jaxols.fit(X, Y, **options)
    out, even = jaxols.leave_out(fit, np.array([0, 4])), options.copy()
    if "weights" in options:
        even["weights"] = 2.0 * (options["weights"] > 0)

    return {
        "predict": jaxols.predict(fit, new),
        "residuals": fit.residuals,
        "intercept": fit.intercept,
        "leverage": jaxols.leverage(fit),
        "loo": jaxols.loo_residuals(fit),
        "loo_predict": jaxols.loo_predict(fit, new),
        "leave_out": out.residuals,
        "folds": jaxols.cv_residuals(fit, 4),
        "noise": jaxols.noise_variance(fit),
        **confidence_intervals(fit, new),
        "jackknife+": jaxols.prediction_interval(fit, new, alpha=0.3),
        "conformal": jaxols.prediction_interval(
            jaxols.fit(X, Y, **even), new, alpha=0.4, method="conformal"
        ),
    }


@pytest.mark.parametrize("name", FEATURES)
@pytest.mark.parametrize("ridge", [None, 0.0, 0.3], ids=["bare", "general", "ridge"])
@pytest.mark.long
def test_everything_about_rows_equals_the_fit_to_features(name, ridge):
    W = FEATURES[name]
    if name == "ones in the span" and ridge == 0:
        W = W[:, :7]  # beside covariates, K's rank shows that rows outnumber features
    p = W.shape[1]
    new, T = np.vstack([normal(4, 2, p), W[:3].sum(0)]), normal(5, 3, 2)
    gram, rows = Gram(W @ W.T), Gram(new @ W.T, None, np.sum(new**2, 1))
    options, free = {}, {}
    if ridge is not None:
        gram, rows = Gram(gram.K, C), Gram(rows.K, T, rows.diagonal)
        W, new, free = np.hstack([W, C]), np.hstack([new, T]), {"unpenalized": (p, p + 1)}
        options = {"intercept": True, "weights": WEIGHTS, "ridge": np.array(ridge)}
    found, expected = about_rows(gram, rows, **options), about_rows(W, new, **options, **free)
    for key in expected:
        print(key)
        assert_close(found[key], expected[key], 1e-7, equal_nan=key in ("t", "cr2", "hc3"))
    fit, plain = jaxols.fit(gram, Y, **options), jaxols.fit(W, Y, **options, **free)
    assert_close(np.vstack([W[:, :p].T @ fit.coef[:N], fit.coef[N:]]), plain.coef)
    assert ridge or fit.rank == plain.rank


def rbf(x, gamma):
    return jnp.exp(-gamma * jnp.sum((x[:, None] - x[None]) ** 2, -1))


def refits(K, y, ridge):
    """Leave-one-out residuals of kernel ridge regression with an intercept."""
    system = np.block([[K + ridge * np.eye(len(K)), np.ones((len(K), 1))], [np.ones(len(K)), 0]])
    for i in range(len(K)):
        rest = np.arange(len(K) + 1) != i
        yield y[i] - system[i, rest] @ np.linalg.solve(
            system[np.ix_(rest, rest)], np.append(y, 0)[rest]
        )


@pytest.mark.parametrize(("dimensions", "ridge"), [(1, 1e-3), (1, 1e-7), (6, 0.0)])
@pytest.mark.long
def test_gradients_in_a_bandwidth_under_vmap(dimensions, ridge):
    x = normal(0, 3, 40, dimensions)
    y = np.sin(x.sum(-1)) + normal(1, 3, 40) / 10

    def press(gamma, x, y):
        fit = jaxols.fit(Gram(rbf(x, gamma)), y, intercept=True, ridge=ridge)
        return jaxols.press(fit), fit.status

    slopes, status = jax.jit(jax.vmap(jax.grad(press, has_aux=True), (None, 0, 0)))(0.3, x, y)
    assert np.all(status == jaxols.Status.CHOLESKY)
    for slope, a, b in zip(slopes, x, y, strict=True):

        def exact(t, a=a, b=b):
            return np.sum(np.square(list(refits(np.asarray(rbf(a, 0.3 + t)), b, ridge))))

        np.testing.assert_allclose(slope, reference.derivatives(exact, 1e-3)[0], rtol=1e-4)


@pytest.mark.parametrize("ridge", [0.0, 0.2])
@pytest.mark.long
def test_two_derivatives_at_any_rank(ridge):
    def f(t, gram, index):
        W = (jnp.asarray(WIDE) + t * normal(6, N, 30))[index]
        X, free = (Gram(W @ W.T, C + t), ()) if gram else (jnp.hstack([W, C + t]), (30, 31))
        options = {
            "weights": WEIGHTS * (1 + t * Y[:, 1]),
            "ridge": ridge * (1 + t),
            "solver": "svd",
        }
        fit = jaxols.fit(X, Y[:, 0] + t, intercept=True, unpenalized=free, **options)
        return jaxols.press(fit) + fit.intercept

    for index in np.arange(N), np.arange(N) % 8:
        expected = reference.derivatives(functools.partial(f, gram=False, index=index), 1e-3)
        assert_close(_two_derivatives(f, index), expected, 1e-5)


@functools.partial(jax.jit, static_argnums=0)
def _two_derivatives(f, index):
    return jax.jvp(jax.grad(lambda t: f(t, True, index)), (0.0,), (1.0,))


@pytest.mark.parametrize("name", ["wide", "repeated rows", "low rank", "ones in the span"])
def test_float32(name):
    W, y = np.float32(FEATURES[name]), Y[:, 0]
    expected = reference.loo_residuals(FEATURES[name], y, intercept=True)
    for response in np.float32(y), y:  # a float64 y must not make rank of K's rounding
        fit = jaxols.fit(Gram(W @ W.T), response, intercept=True)
        assert fit.coef.dtype == response.dtype
        assert_close(jaxols.loo_residuals(fit), expected, 1e-3)


@pytest.mark.parametrize("folds", [None, 4])
@pytest.mark.long
def test_ridge_cv(folds):
    W, penalties = FEATURES["repeated rows"], [0, 0.1, 30]
    found, expected = (
        jaxols.ridge_cv(X, Y, penalties, folds=folds, intercept=True) for X in (Gram(W @ W.T), W)
    )
    assert_close(found.scores, expected.scores)
    assert_close(found.fit.residuals, expected.fit.residuals)


@pytest.mark.parametrize("ridge", [0.0, 2.0])
@pytest.mark.long
def test_treatment_effects(ridge):
    d = np.arange(N) % 2
    draws = np.random.default_rng(0).permuted(np.tile(d, (99, 1)), axis=1)
    for effect in (
        causal.lin,
        functools.partial(causal.regression_adjustment, bound=1.0),
        functools.partial(causal.loop, probability=0.5),
        functools.partial(causal.randomization_interval, assignments=draws),
    ):
        found, expected = (
            effect(X, Y, d, ridge=np.array(ridge)) for X in (Gram(WIDE @ WIDE.T), WIDE)
        )
        assert_close(found[:4], expected[:4])


def test_an_effect_with_covariates():
    d = np.arange(N) % 2
    found = causal.regression_adjustment(Gram(WIDE @ WIDE.T, C), Y, d)
    fit = jaxols.fit(np.column_stack([d, C, WIDE]), Y, intercept=True, unpenalized=range(3))
    assert_close(found[:2], [fit.coef[0], jaxols.standard_errors(fit, method="hc3")[0]])
    with pytest.raises(ValueError, match="reproduce treated"):
        causal.regression_adjustment(Gram(WIDE @ WIDE.T, np.column_stack([C[:, 0], 1 - d])), Y, d)


K = WIDE @ WIDE.T


@pytest.mark.parametrize("ridge", [0.0, np.array(1e3)])
@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (K + 1e-3 * np.eye(N, k=1), "not symmetric"),
        (K - (np.linalg.eigvalsh(K)[0] + 1e-3) * np.eye(N), "not positive semidefinite"),
        (np.abs(Y[:, :1] - Y[:, 0]), "not positive semidefinite"),
        (K - 1e3, "not positive semidefinite"),
        (np.where(np.eye(N), np.nan, K), r"K\[0, 0\] is NaN"),
    ],
)
@pytest.mark.long
def test_a_matrix_that_is_no_gram_matrix(bad, cause, ridge):
    def run(K):
        return jaxols.fit(Gram(K), Y, intercept=True, ridge=ridge)

    with pytest.raises(ValueError, match=cause):
        run(bad)
    fits = jax.vmap(run)(np.stack([bad, K]))
    assert fits.ok.tolist() == [False, True] and np.isnan(fits.coef[0]).all()
    slopes = jax.grad(lambda Ks: jnp.nansum(jax.vmap(run)(Ks).coef))(np.stack([bad, K]))
    assert np.all(slopes[0] == 0) and np.isfinite(slopes).all()


def test_what_needs_other_input_says_so():
    fit, plain = jaxols.fit(Gram(K, C), Y), jaxols.fit(WIDE, Y)
    for call, kind, message in [
        (lambda: jaxols.fit(Gram(WIDE), Y), ValueError, "must be square"),
        (lambda: jaxols.fit(Gram(K, C[1:]), Y), ValueError, "a row for each"),
        (lambda: jaxols.fit(Gram(K), Y, unpenalized=[0]), ValueError, "covariates"),
        (lambda: jaxols.fit(scipy.sparse.csr_array(WIDE), Y), TypeError, "from_columns"),
        (
            lambda: jaxols.fit(np.broadcast_to(np.int8(1), (N, 10**11)), Y),
            MemoryError,
            "from_columns",
        ),
        (lambda: jaxols.predict(fit, K), TypeError, "must be one too"),
        (lambda: jaxols.predict(plain, Gram(K)), TypeError, "is a Gram"),
        (lambda: jaxols.predict(fit, Gram(K)), ValueError, "has 2 covariates"),
        (lambda: jaxols.predict(fit, Gram(K[:, 1:], C)), ValueError, r"shape \(t, 14\)"),
        (lambda: jaxols.confidence_interval(fit, Gram(K, C), bound=1), ValueError, "diagonal"),
        (
            lambda: jaxols.prediction_interval(fit, Gram(K, C), method="conformal"),
            ValueError,
            "diagonal",
        ),
    ]:
        with pytest.raises(kind, match=message):
            call()
    for call in [
        *(
            functools.partial(f, fit)
            for f in (jaxols.loco_coefs, jaxols.loco_press, jaxols.loco_weights, jaxols.summary)
        ),
        *(
            functools.partial(f, fit, fit.coef[:, 0])
            for f in (jaxols.identified_coef, jaxols.wald_test)
        ),
        lambda: jaxols.omitted_variable_bias(Gram(K), Y, [0]),
        lambda: jaxols.gls(Gram(K), Y, 1.0),
        lambda: causal.two_stage_least_squares(Gram(K), Y, C[:, 0], C[:, 1]),
    ]:
        with pytest.raises(TypeError, match="X's own columns"):
            call()


def test_labels_are_matched_and_pickled():
    labels, turn = [f"id{i}" for i in range(N)], np.random.default_rng(0).permutation(N)
    frame, named = pd.DataFrame(K, labels, labels), pd.DataFrame(C, labels, ["age", "sex"])
    fit = jaxols.fit(Gram(frame.iloc[:, turn], named), pd.Series(Y[:, 0], labels), ridge=0.5)
    expected = jaxols.predict(jaxols.fit(Gram(K, C), Y[:, 0], ridge=0.5), Gram(K[:3], C[:3]))
    for each in fit, pickle.loads(pickle.dumps(fit)):
        assert_close(
            jaxols.predict(each, Gram(frame.iloc[:3, turn], named.iloc[:3, ::-1])), expected
        )
        assert_close(
            jaxols.predict(each, Gram(frame.iloc[0, turn], named.iloc[0, ::-1])), expected[0]
        )
        assert_close(jaxols.loo_coefs(each), jaxols.loo_coefs(fit))
    with pytest.raises(ValueError, match="different indexes"):
        jaxols.fit(Gram(frame), pd.Series(Y[:, 0], labels[::-1]))


@pytest.mark.parametrize("top", [3, 128])
def test_from_columns(top, tmp_path, monkeypatch):
    monkeypatch.setattr(jaxols._inputs.products, "_BLOCK", 20_000)
    X = np.random.default_rng(0).integers(-top, top, (9, 5000)).astype(np.int8)
    thin, mapped = (
        X * (normal(0, *X.shape) > 2.5),
        np.memmap(tmp_path / "X", np.int8, "w+", shape=X.shape),
    )
    mapped[:] = X
    sparse = scipy.sparse.csr_matrix(thin), scipy.sparse.coo_array(X)
    for given, dense in zip(
        (X, mapped, X / 3, pd.DataFrame(X), *sparse), (X, X, X / 3, X, thin, X), strict=True
    ):
        dense = dense.astype(float)
        assert_close(Gram.from_columns(given).K, dense @ dense.T, 1e-14)
        new = Gram.from_columns(given, against=X[:4])
        assert_close(new.K, dense @ X[:4].T, 1e-14)
        assert_close(new.diagonal, np.sum(dense**2, 1), 1e-14)
    assert_close(jax.jit(Gram.from_columns)(X).K, X.astype(float) @ X.T, 1e-14)
    with pytest.raises(ValueError, match=r"X\[2, 4000\] is nan"):
        Gram.from_columns(np.where(np.outer(np.arange(9) == 2, np.arange(5000) == 4000), np.nan, X))


def test_kernel_ridgeless_on_digits():
    from sklearn.datasets import load_digits
    from sklearn.metrics.pairwise import rbf_kernel

    images, labels = load_digits(return_X_y=True)
    fit = jaxols.fit(Gram(rbf_kernel(images / 16, gamma=0.2)), np.eye(10)[labels])
    assert np.sum((np.eye(10)[labels] - jaxols.loo_residuals(fit)).argmax(1) != labels) == 12
    assert round(float(jaxols.press(fit).sum()), 6) == 77.118954


@pytest.mark.parametrize("name", ["tall", "wide, weighted"])
def test_generated_designs_of_deficient_rank(name):
    """Their columns are brought to a common size, as K squares the ratio of their units."""
    setup = SETUPS[name]._replace(kinds=FIRST_KINDS)

    def held_out(X, y, weights, gram):
        fit = jaxols.fit(Gram(X @ X.T) if gram else X, y, intercept=True, weights=weights)
        return jaxols.loo_residuals(fit), fit.rank

    problems = [draw(seed, setup, "float64") for seed in range(140)]
    X, y, weights = (np.stack([problem[i] for problem in problems]) for i in range(3))
    X /= 2 ** np.round(np.log2(np.abs(X).max(1, keepdims=True) + 1e-30))
    (found, ranks), (expected, true_ranks) = (
        jax.vmap(functools.partial(held_out, gram=gram))(X, y, weights) for gram in (True, False)
    )
    assert ranks.tolist() == true_ranks.tolist()
    for each, wanted in zip(found, expected, strict=True):
        assert_close(each, wanted, 1e-7)


def test_a_batch_of_one_keeps_the_stable_route_in_a_branch():
    """In a loop of its own it would not depend on the turn, and would be hoisted out."""
    program = jax.jit(jax.vmap(lambda K: jaxols.factor(Gram(K)).rank))
    text = program.lower(K[None]).compile().as_text()
    assert "syevd" in text and "syevd" not in text[text.index("\nENTRY") :]
    assert program(K[None]).tolist() == [N]
