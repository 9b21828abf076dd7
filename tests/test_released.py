"""Pickles and checkpoints: those that releases wrote, and those written now."""

import copy
import dataclasses
import io
import pickle
import shutil
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxols
import reference
from reference import assert_close
from released import write

FOLDER = Path(write.__file__).parent
RELEASES = ["e604830", "970ad99", "ded3f87"]
FITS = ["wide", "tall", "single", "gls", "chosen", "untrusted"]


@pytest.fixture(scope="module")
def fresh():
    return write.objects()


@pytest.fixture(scope="module", params=[*RELEASES, "current"])
def pickled(request, fresh):
    if request.param == "current":
        return pickle.dumps(fresh)
    return (FOLDER / request.param / "objects.pickle").read_bytes()


@pytest.fixture(scope="module")
def opened(pickled):
    return pickle.loads(pickled)


@pytest.fixture(scope="module")
def results():
    return write.results()


@pytest.fixture(scope="module")
def hard():
    return pickle.loads((FOLDER / "970ad99" / "hard.pickle").read_bytes())


def statistics(fit):
    rows = np.ones((2, fit.coef.shape[0] - ("intercept=True" in repr(fit))), fit.coef.dtype)
    parts = fit.coef, fit.intercept, fit.residuals, fit.status, fit.rank * fit.ok
    return (
        *parts,
        jaxols.loo_residuals(fit),
        *jaxols.confidence_interval(fit, rows, method="homoskedastic"),
    )


@pytest.mark.parametrize("name", FITS)
def test_a_fit_works_as_a_new_one_does(name, opened, fresh):
    assert repr(opened[name].design) == repr(fresh[name].design) or not fresh[name].ok
    for actual, expected in zip(statistics(opened[name]), statistics(fresh[name]), strict=True):
        assert actual.dtype == expected.dtype
        assert_close(actual, expected, 1e-4 if name == "single" else 1e-8, equal_nan=True)


def test_a_ridge_fit_keeps_the_rank_of_its_x():
    X, y = write.data(8, 14)
    fit = pickle.loads(pickle.dumps(jaxols.fit(X[[0, *range(7)]], y, ridge=1.0)))
    assert (fit.status, fit.rank) == (jaxols.Status.CHOLESKY, 7)


def test_a_batch_of_fits(opened):
    (X, y), fits = write.data(8, 14), opened["batch"]
    assert fits.status.tolist() == [0, 1, 3]
    expected = [reference.loo_residuals(A, y) for A in (X, X[[0, 0, 2, 3, 4, 5, 6, 7]])]
    assert_close(jax.vmap(jaxols.loo_residuals)(fits), [*expected, y * np.nan], equal_nan=True)


def test_a_design_takes_new_responses(opened, fresh):
    assert_close(jaxols.fit(opened["design"], write.data(8, 14)[1]).coef, fresh["wide"].coef)


def test_a_stream_goes_on(opened):
    X, y = write.data(12, 5)
    state = jaxols.online_update(opened["online"], X[7], y[7])
    assert_close(state.coef, reference.coef(X[:8], y[:8], intercept=True))


@pytest.mark.parametrize("name", write.HARD)
def test_an_ill_conditioned_fit_keeps_its_route_rank_and_digits(name, hard):
    (X, y), fit, design = write.HARD[name], hard["fits"][name], hard["designs"][name]
    tolerance = 1e-3 if X.dtype == np.float32 else 1e-7
    for stored in fit, design:
        assert (stored.status, stored.rank) == (jaxols.Status.STABLE, min(X.shape))
    for found, response in (fit, y), (jaxols.fit(design, y[::-1]), y[::-1]):
        errors = jaxols.loo_residuals(found)
        assert found.coef.dtype == errors.dtype == X.dtype
        assert_close(found.coef, reference.coef(X, response), tolerance)
        assert_close(errors, reference.loo_residuals(X, response), tolerance)


@pytest.mark.parametrize("name", write.HARD)
def test_an_ill_conditioned_regressor_keeps_its_digits(name, hard):
    (X, y), regressor = write.HARD[name], hard["regressors"][name]
    assert_close(regressor.predict(X + 1), reference.predict(X, y, X + 1), 1e-7)
    assert_close(regressor.loo_residuals(), reference.loo_residuals(X, y), 1e-7)


def test_a_regressor_keeps_float64_with_x64_off(pickled, fresh):
    with jax.enable_x64(False):
        found = pickle.loads(pickled)
        errors = found["regressor"].loo_residuals()
    X, y = write.data(8, 14)
    assert_close(errors, reference.loo_residuals(X, y, intercept=True, ridge=0.1))
    stored, now = (a["regressor"].get_params() for a in (found, fresh))
    assert not stored.pop("unpenalized") and stored.items() < now.items()
    assert found["regressor"].ridge_ == 0.1
    assert_close(*(a["regressor"].prediction_interval(X, alpha=0.3) for a in (found, fresh)))
    assert_close(found["regressor"].predict(X), fresh["regressor"].predict(X))
    assert found["tall"].rank == 5
    # The first release stored JAX's own arrays, which JAX rounds as it opens them.
    rounded = pickled == (FOLDER / "e604830" / "objects.pickle").read_bytes()
    assert_close(found["tall"].coef, fresh["tall"].coef, 1e-4 if rounded else 1e-8)


@pytest.mark.parametrize("release", RELEASES)
def test_every_kind_of_result_opens(release, results):
    stored = pickle.loads((FOLDER / release / "results.pickle").read_bytes())
    assert {name: type(a) for name, a in stored.items()}.items() <= {
        name: type(a) for name, a in results.items()
    }.items()
    table, now = stored.pop("summary"), results["summary"]
    assert str(table).splitlines()[-7:] == str(now).splitlines()[-7:]
    for field in "lower", "estimable", "df", "p_value":
        assert_close(getattr(table, field), getattr(now, field))
    for name, result in stored.items():
        if isinstance(result, jaxols.causal.Effect):  # the releases' intervals were normal ones
            assert_close(result.upper - result.estimate, 1.959964 * result.standard_error, 1e-6)
            result = result._replace(lower=results[name].lower, upper=results[name].upper)
        for found, expected in zip(*map(jax.tree.leaves, (result, results[name])), strict=True):
            assert_close(found, expected)


def test_new_pickles_name_only_public_classes(fresh, results):
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickle.dumps(results))).load()
    assert [name for name in named if name.startswith("jaxols") and "._" in name] == []
    named.clear()
    Recorder(io.BytesIO(pickle.dumps(fresh))).load()
    assert {name for name in named if name.startswith("jax")} == {
        "jaxols.Design",
        "jaxols.Fit",
        "jaxols.OnlineState",
        "jaxols.sklearn.MinNormRegressor",
    }


def test_a_newer_format_is_refused(fresh):
    state = fresh["design"].__getstate__() | {"format": 4}
    with pytest.raises(ValueError, match="Upgrade"):
        object.__new__(jaxols.Design).__setstate__(state)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_copies_are_exact(duplicate, fresh):
    changed = dataclasses.replace(fresh["chosen"], coef=fresh["chosen"].coef + 1)
    jax.tree.map(np.testing.assert_array_equal, duplicate(changed), changed)


def checkpoint(release, trial, tmp_path):
    return shutil.copytree(FOLDER / release / trial.__name__, tmp_path / "checkpoint")


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_checkpoint_resumes(release, tmp_path):
    folder, key = checkpoint(release, write.noise, tmp_path), jax.random.key(0)
    stored = jaxols.sim.load(folder)
    resumed = jaxols.sim.simulate(write.noise, key, 9, checkpoint=folder)
    np.testing.assert_array_equal(resumed[:6], stored)
    assert_close(resumed, jaxols.sim.simulate(write.noise, key, 9))


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_checkpoint_of_whole_fits_is_kept_and_goes_on(release, tmp_path):
    folder, key = checkpoint(release, write.whole_fit, tmp_path), jax.random.key(0)
    stored = jaxols.sim.load(folder)["fit"]
    with pytest.raises(ValueError, match="another trial"):
        jaxols.sim.simulate(
            lambda key: write.whole_fit(jax.random.fold_in(key, 1)), key, 9, checkpoint=folder
        )
    with warnings.catch_warnings(record=True) as warned:
        warnings.filterwarnings("always", ".*computed again")
        fits = jaxols.sim.simulate(write.whole_fit, key, 9, checkpoint=folder)["fit"]
    now = jaxols.sim.load(folder)["fit"]
    assert_close(fits.coef[:6], stored["coef"])
    assert_close(now["coef"], fits.coef)
    unbroken = jaxols.sim.simulate(write.whole_fit, key, 9)["fit"]
    for statistic in map(jax.vmap, (jaxols.loo_residuals, jaxols.standard_errors)):
        assert_close(statistic(fits), statistic(unbroken))

    # The fits are computed again, and the old ones set aside, if their private arrays have changed.
    first = jax.tree.map(lambda a: a[:6], now)
    changed = str(jax.tree.map(np.shape, first)) != str(jax.tree.map(np.shape, stored))
    earlier = list(folder.glob("earlier-*"))
    assert len(warned) == len(earlier) == changed
    kept = jaxols.sim.load(earlier[0])["fit"] if changed else first
    np.testing.assert_equal(jax.tree.leaves(kept), jax.tree.leaves(stored))
