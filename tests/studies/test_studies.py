import csv
import json
from itertools import product

import jax
import numpy as np
import pytest
from scipy import linalg, stats

from jaxols._cli import main
from jaxols.studies import _bias, _coverage, _jackknife, _remedies, _treatment

DESIGNS = 3
KEYS = [jax.random.fold_in(jax.random.key(0), i) for i in range(DESIGNS)]
MODELS = ("normal", "spiked")


def run(name, folder, *flags):
    """A small run's CSV, as `(value, mcse, count)` by the columns before them."""
    assert main(["run", name, "--designs", str(DESIGNS), "--out", str(folder), *flags]) == 0
    assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads((folder / f"{name}.json").read_text())["study"] == name
    header, *rows = csv.reader((folder / f"{name}.csv").read_text().splitlines())
    assert header[-4:] == ["measure", "value", "mcse", "count"]
    return header[:-4], {tuple(row[:-3]): np.array(row[-3:], float) for row in rows}


def assert_mean(found, values):
    """A measure is the mean of `values`, with an error taken over designs."""
    means = np.reshape(values, (DESIGNS, -1)).mean(axis=1)
    expected = [means.mean(), stats.sem(means), np.size(values)]
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("n", [25, 200])
def test_intervals_equal_the_papers_formula_on_the_first_rows(n):
    rng = np.random.default_rng(0)
    X, noise, x = rng.normal(size=(200, 200)), rng.normal(size=(200, 3)), rng.normal(size=200)
    with jax.enable_x64(True):
        ours = jax.jit(_coverage.intervals)(X, noise, x, n)

    y = (X @ np.full((200, 1), 200**-0.5) + noise)[:n]
    pinv = np.linalg.pinv(X[:n])
    G = pinv.T @ pinv
    M = G / np.diag(G)[:, None]
    variance = np.sum((M @ y) ** 2, axis=0) / np.sum(M**2)
    center = x @ pinv @ y
    half = stats.norm.ppf(0.95) * np.sqrt(variance * np.sum((x @ pinv) ** 2))
    np.testing.assert_allclose(ours, [center, center - half, center + half], rtol=1e-6)


@pytest.mark.long
def test_the_coverage_study_reproduces_the_papers_tables(tmp_path, capsys):
    assert main(["run", "coverage", "--out", str(tmp_path)]) == 0
    assert "spiked covariates, uniform noise" in capsys.readouterr().out
    assert (tmp_path / "coverage.png").read_bytes().startswith(b"\x89PNG")
    header, *rows = csv.reader((tmp_path / "coverage.csv").read_text().splitlines())
    assert header == ["covariates", "noise", "n", "measure", "value", "mcse", "count"]
    assert len(rows) == 2 * 2 * 8 * 3
    assert {row[-1] for row in rows} == {"10000"}
    found = {(c, e, int(n), name): (float(v), float(mcse)) for c, e, n, name, v, mcse, _ in rows}

    tables = {"coverage": _coverage.PAPER_COVERAGE, "length": _coverage.PAPER_LENGTH}
    for name, group in product(tables, _coverage.PAPER_COVERAGE):
        for n, paper in zip(_coverage.SIZES, tables[name][group], strict=True):
            if (name, group[0], n) == ("length", "normal", 200):
                continue  # This length has no finite mean.
            value, mcse = found[*group, n, name]
            # Four standard errors of the difference, as the paper's run is the size of ours.
            assert abs(value - paper) < 4 * 2**0.5 * mcse, (name, group, n)


def variance_errors(X, noise, sigma):
    G = np.linalg.inv(X @ X.T)
    M = G / np.diag(G)[:, None]
    signal = X.sum(axis=1, keepdims=True) / np.sqrt(X.shape[1])
    estimates = np.sum((M @ (signal + sigma * noise)) ** 2, axis=0) / np.sum(M**2)
    return estimates - sigma**2, np.sum((M @ signal) ** 2) / np.sum(M**2)


@pytest.mark.parametrize(
    ("name", "varied", "levels"),
    [
        ("bias-n", "n", range(25, 176, 25)),
        ("bias-noise", "sigma", range(1, 11)),
        ("bias-p", "p", (10, 20)),
    ],
)
@pytest.mark.long
def test_a_bias_study_equals_the_papers_formula(tmp_path, monkeypatch, name, varied, levels):
    monkeypatch.setattr(_bias, "WIDTHS", (10, 20))
    conditions, found = run(name, tmp_path)
    assert conditions == ["covariates", varied]
    assert len(found) == 2 * len(levels) * 2

    sample = jax.jit(_bias.sample, static_argnums=(1, 2, 3) if varied == "sigma" else (1, 2))
    for level in levels:
        if varied == "n":
            draws = [jax.device_get(sample(key, 175, 200)) for key in KEYS]
            draws = [(X[:, :level], noise[:level]) for X, noise in draws]
        elif varied == "sigma":
            draws = [jax.device_get(sample(key, 160, 200, 10)) for key in KEYS]
            draws = [(X, noise[level - 1]) for X, noise in draws]
        else:
            draws = [jax.device_get(sample(key, 4 * level // 5, level)) for key in KEYS]
        for i, model in enumerate(MODELS):
            sigma = level if varied == "sigma" else 1
            errors, exact = zip(*(variance_errors(X[i], e, sigma) for X, e in draws), strict=True)
            assert_mean(found[model, str(level), "bias"], errors)
            assert_mean(found[model, str(level), "exact_bias"], exact)


def refitted_intervals(X, y, x):
    """The ends of each method's 90% interval, by refitting without every row and every fold."""
    n = len(X)
    rank = -(-9 * (n + 1) // 10)

    def refits(labels):
        coefs = [np.linalg.pinv(X[labels != label]) @ y[labels != label] for label in labels]
        return x @ np.array(coefs), np.abs([y[i] - X[i] @ coefs[i] for i in range(n)])

    def ends(low, high, errors):
        return -np.sort(errors - low, axis=0)[rank - 1], np.sort(errors + high, axis=0)[rank - 1]

    center, (m, e), (m5, e5) = (
        x @ np.linalg.pinv(X) @ y,
        refits(np.arange(n)),
        refits(np.arange(n) % 5),
    )
    return {
        "jackknife": ends(center, center, e),
        "jackknife+": ends(m, m, e),
        "minmax": ends(m.min(axis=0), m.max(axis=0), e),
        "cv+": ends(m5, m5, e5),
    }


@pytest.mark.long
def test_the_jackknife_study_equals_refitting(tmp_path, monkeypatch):
    monkeypatch.setattr(_jackknife, "SIZES", (25, 50))
    conditions, found = run("jackknife", tmp_path)
    assert conditions == ["covariates", "method", "n"]
    assert len(found) == 2 * 4 * 2 * 2

    data = [jax.device_get(jax.jit(_jackknife.sample)(key)) for key in KEYS]
    for (i, model), (k, n) in product(enumerate(MODELS), enumerate((25, 50))):
        ends = [refitted_intervals(X[i, :n], y[i, :n], x[i, k]) for X, y, x, _ in data]
        new = np.array([y_new[i, k] for *_, y_new in data])
        for method in ends[0]:
            lower, upper = np.array([each[method] for each in ends]).swapaxes(0, 1)
            assert_mean(found[model, method, str(n), "length"], upper - lower)
            covered = np.mean((lower <= new) & (new <= upper))
            assert found[model, method, str(n), "coverage"][0] == pytest.approx(covered)
    # New responses follow the model too: 600 standard normal errors for each.
    errors = [y_new - x.sum(axis=-1, keepdims=True) / 200**0.5 for *_, x, y_new in data]
    assert stats.kstest(np.array(errors)[:, 0].ravel(), "norm").pvalue > 1e-4


def ridge(X, y, penalty, free):
    """The coefficients, with the first `free` columns unpenalized."""
    T, W = X[:, :free], X[:, free:]
    Z = W - T @ np.linalg.pinv(T) @ W
    U, s, Vt = np.linalg.svd(Z, full_matrices=False)
    slopes = Vt.T @ (np.where(s > 1e-9, s / (s**2 + penalty + 1e-300), 0) * (U.T @ y))
    return np.r_[np.linalg.pinv(T) @ (y - W @ slopes), slopes]


def effects(name, X, y, treated):
    """The four estimates, and the penalty that 5-fold cross-validation picks by refitting."""
    ones = np.ones(len(X))
    if name == "randomized":
        A, free = np.column_stack([ones, X - X.mean(axis=0)]), 1
        parts = [(1, A[treated], y[treated]), (-1, A[~treated], y[~treated])]
    else:
        parts, free = [(1, np.column_stack([treated, ones, X]), y)], 2

    def score(penalty):
        total = 0
        for (_, A, b), fold in product(parts, range(5)):
            out = np.arange(len(A)) * 5 // len(A) == fold
            total += np.sum((b[out] - A[out] @ ridge(A[~out], b[~out], penalty, free)) ** 2)
        return total

    def effect(penalty, free):
        return sum(sign * ridge(A, b, penalty, free)[0] for sign, A, b in parts)

    best = min([0, *10.0 ** np.arange(-4, 4)], key=score)
    means = y[treated].mean() - y[~treated].mean()
    return means, effect(0, free), effect(0, 0), effect(best, free), best


@pytest.mark.parametrize(
    ("name", "generate", "options"),
    [
        ("randomized", _treatment.experiment, {"sigma": 0.5}),
        ("observational", _treatment.observations, {"sigma": 0.5, "confounding": -2.0}),
    ],
)
@pytest.mark.long
def test_a_treatment_study_equals_refitting(tmp_path, monkeypatch, name, generate, options):
    monkeypatch.setattr(_treatment, "N", 40)
    monkeypatch.setattr(_treatment, "P", 50)
    conditions, found = run(name, tmp_path, *(f"--{k}={v}" for k, v in options.items()))
    assert conditions == ["covariates", "estimator"]
    assert len(found) == 2 * (4 * 4 + 1)

    data = [jax.device_get(jax.jit(generate)(key, **options)) for key in KEYS]
    for i, model in enumerate(MODELS):
        *estimates, penalties = np.array([effects(name, *(a[i] for a in d)) for d in data]).T
        assert found[model, "ridge", "median_penalty"][0] == pytest.approx(np.median(penalties))
        names = ("difference-in-means", "ols-partial", "ols-full", "ridge")
        for estimator, estimate in zip(names, estimates, strict=True):
            assert_mean(found[model, estimator, "bias"], estimate - 2)
            assert found[model, estimator, "empirical_se"][0] == pytest.approx(estimate.std(ddof=1))


def test_the_treatment_data_follow_their_model():
    generate = jax.jit(lambda *options: _treatment.observations(KEYS[0], *options))
    X, y, treated = jax.device_get(generate(0.0, 1e9))
    signal = y - 1 - 2 * treated
    np.testing.assert_allclose(signal.std(axis=1), 1)
    np.testing.assert_allclose(signal[0], X[0].sum(axis=1) / X[0].sum(axis=1).std(), atol=1e-12)
    np.testing.assert_array_equal(treated, signal > 0)
    # Ten spikes stand above a flat spectrum, and carry the signal.
    U, s, _ = np.linalg.svd(X[1], full_matrices=False)
    np.testing.assert_allclose(s[10:], 1)
    assert np.sum((signal[1] @ U[:, :10]) ** 2) == pytest.approx(np.sum(signal[1] ** 2))
    assert stats.kstest((generate(3.0, 1e9)[1] - y).ravel() / 3, "norm").pvalue > 1e-4


@pytest.mark.long
def test_each_remedy_mends_its_interval(tmp_path, monkeypatch):
    monkeypatch.setattr(_remedies, "SIZES", (25, 203))
    conditions, found = run("intervals", tmp_path, "--designs", "60")
    assert conditions == ["setting", "method", "covariates", "n"]
    for setting, case, broken, remedy in [
        ("mean", ("normal", "25"), "normal", "bound"),
        ("mean", ("normal", "203"), "normal", "t"),
        ("identified", ("normal", "203"), None, "cr2-t"),
        ("prediction", ("normal", "25"), None, "conformal"),
        ("randomized", ("normal", "160"), None, "exact"),
        ("observational", ("spiked", "160"), "jackknife", "bound"),
        ("instruments", ("normal", "200"), "two-stage", "jackknife-iv"),
    ]:
        value, mcse, count = found[setting, remedy, *case, "coverage"]
        assert count == 60 * _remedies.DRAWS
        assert value > 0.9 - 3 * mcse
        if broken:
            value, mcse, _ = found[setting, broken, *case, "coverage"]
            assert value < 0.9 - 3 * mcse
    assert found["identified", "kss", "normal", "25", "coverage"][2] == 0


def test_the_treatment_studies_know_the_norm_of_beta():
    X, signal, norms = jax.device_get(jax.jit(_treatment.sample)(KEYS[0]))
    np.testing.assert_allclose(X[0].sum(axis=1) * norms[0] / 200**0.5, signal[0])
    assert np.linalg.norm(np.linalg.pinv(X[1]) @ signal[1]) <= norms[1]


def test_spikes_are_added_by_the_symmetric_root():
    rng = np.random.default_rng(0)
    U, B = rng.normal(size=(4, 7)), rng.normal(size=(3, 7))
    root = linalg.sqrtm(np.eye(7) + B.T @ B)
    np.testing.assert_allclose(jax.jit(_treatment.add_spikes)(U, B), U @ root, atol=1e-12)
