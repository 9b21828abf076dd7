"""`summarize`, against pandas."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

from jaxols import sim


def generated(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 9)
    conditions = [(n, how) for n in (30, np.nan, 5) for how in ("b", "a")]
    n, how = (np.repeat(each, count) for each in zip(*conditions, strict=True))
    x = rng.normal(10.0 ** rng.integers(9), 1, len(n))
    x[rng.random(len(n)) < 0.3] = np.nan
    replication = np.tile(np.arange(count), len(conditions))
    return {"n": n, "how": how, "replication": replication, "x": x, "hit": rng.random(len(n)) < 0.5}


@pytest.mark.parametrize("container", [dict, pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("seed", range(10))
def test_each_condition_in_its_order(seed, container):
    found = sim.summarize(container(table := generated(seed)))
    frame = pd.DataFrame(table).astype({"hit": float})
    groups = frame.groupby(["n", "how"], sort=False, dropna=False)
    assert " ".join(found) == "n how x x.mcse x.count hit hit.mcse hit.count"
    np.testing.assert_array_equal(found["n"], np.repeat([30, np.nan, 5], 2))
    assert list(found["how"]) == ["b", "a"] * 3
    for name in "x", "hit":
        np.testing.assert_allclose(found[name], groups[name].mean())
        np.testing.assert_allclose(found[f"{name}.mcse"], groups[name].sem(), rtol=1e-6)
        np.testing.assert_array_equal(found[f"{name}.count"], groups[name].count())


def test_an_infinite_result_is_no_failure():
    found = sim.summarize({"length": np.array([2, np.inf, np.inf, np.inf, np.nan])})
    assert (found["length"], found["length.count"]) == (np.inf, 4)


def test_sweeps_over_different_factors_are_not_pooled_in_silence():
    first = pd.DataFrame({"n": 5, "replication": range(3), "x": 1.0})
    both = pd.concat([first, first.assign(ridge=1.0, x=3.0)])
    with pytest.raises(ValueError, match="repeats a replication"):
        sim.summarize(both)
    assert sim.summarize(both, by=["n", "ridge"])["x"].tolist() == [1, 3]


def test_pooled_conditions_are_paired():
    table = sim.sweep(
        lambda key, a, b: a * jax.random.normal(key),
        jax.random.key(0),
        50,
        {"a": [1, 2], "b": [0, 1, 2]},
    )
    pooled, each = sim.summarize(table, by="a"), sim.summarize(table)
    assert list(pooled) == ["a", "value", "value.mcse", "value.count"]
    np.testing.assert_allclose(pooled["value.mcse"], each["value.mcse"][::3])
    assert pooled["value.count"].tolist() == [150, 150]
    assert sim.summarize(table, by=[])["value.count"].tolist() == [300]


def test_the_results_of_one_run(tmp_path):
    def trial(key):
        return {"b": jax.random.normal(key, (2,)), "fit": (1.5, True)}

    results = sim.simulate(trial, jax.random.key(0), 9, checkpoint=tmp_path)
    with jax.enable_x64(False):
        found = sim.summarize(sim.load(tmp_path))
    np.testing.assert_allclose(found["b[1]"], results["b"][:, 1].mean(), rtol=1e-14)
    assert (found["fit.0"], found["fit.1.mcse"]) == (1.5, 0)
    assert sim.summarize(np.array([1.0, 3.0])) == {"value": 2, "value.mcse": 1, "value.count": 2}


def test_bad_tables():
    with pytest.raises(ValueError, match="by names 'm'"):
        sim.summarize(generated(0), by=["m"])
    with pytest.raises(ValueError, match="one length"):
        sim.summarize({"a": [1], "b": [1, 2]})
    with pytest.raises(TypeError, match="must hold numbers"):
        sim.summarize({"a": ["text"]})


def test_quantiles_equal_numpys_and_their_errors_are_calibrated():
    draws = np.random.default_rng(0).standard_cauchy((400, 500))
    group, replication = np.indices(draws.shape).reshape(2, -1)
    table = {"group": group, "replication": replication, "x": draws.ravel()}
    found = sim.summarize(table, quantiles=[0.5, 0.9])
    for name, level in ("x.q50", 0.5), ("x.q90", 0.9):
        np.testing.assert_allclose(found[name], np.quantile(draws, level, axis=1))
        assert np.median(found[f"{name}.mcse"]) == pytest.approx(found[name].std(), rel=0.15)
    with pytest.raises(ValueError, match="quantiles"):
        sim.summarize(table, quantiles=[50])
