import functools
import logging
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from tqdm import tqdm

import jaxols
from jaxols import sim
from jaxols.sim._engine.program import Program


def trial(key, n, shift=0.0):
    draws = jax.random.uniform(key, (n,)) + shift
    return {"draws": draws, "about": {"n": n}}


def sweep(grid, replications=3, trial=trial, seed=0, **options):
    return sim.sweep(trial, jax.random.key(seed), replications, grid, **options)


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_each_row_is_its_trial_and_missing_entries_are_nan():
    frame = pd.DataFrame(sweep({"n": np.array([2, 1]), "shift": [0.0, 5.0]}))
    assert list(frame) == ["n", "shift", "replication", "about.n", "draws[0]", "draws[1]"]
    assert frame["n"].tolist() == [2] * 6 + [1] * 6
    for n, shift, i, about, *draws in frame.itertuples(index=False):
        expected = trial(jax.random.fold_in(jax.random.key(0), i), n, shift)["draws"]
        np.testing.assert_array_equal(draws, [*expected, np.nan][:2])
        assert about == n


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_awkward_values_and_results_fit_a_frame(library):
    def awkward(key, n, option):
        return {"n": jnp.bfloat16(1.5), "z": 1 + 2j, "key": key, "both": (True, jnp.ones((1, 1)))}

    table = sweep({"n": [np.inf], "option": [None, (1, 2)]}, 1, awkward)
    frame = pytest.importorskip(library).DataFrame(table)
    expected = {"n": np.inf, "result.n": 1.5, "z.imag": 2, "both.0": True, "both.1[0,0]": 1}
    assert {name: frame[name][1] for name in expected} == expected
    assert list(frame["option"]) == ["None", "[1, 2]"]
    assert "key[1]" in frame.columns


def test_stores_are_found_in_any_order_and_changes_refused(tmp_path):
    sweep({"n": [2], "shift": [5.0]}, checkpoint=tmp_path)
    before = files(tmp_path)
    grid = {"shift": [5.0], "n": [1, 2]}
    with pytest.raises(ValueError, match="another key"):
        sweep({"n": [7]}, seed=1, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="another trial") as caught:
        sweep(grid, trial=lambda key, n, shift: trial(key, n), checkpoint=tmp_path)
    assert caught.value.__notes__ == ["In the condition shift=5.0, n=2."]
    with pytest.raises(ValueError, match="not the checkpoint of one run"):
        sim.simulate(jax.random.uniform, jax.random.key(0), 3, checkpoint=tmp_path)
    assert files(tmp_path) == before

    table = sweep(grid, 5, checkpoint=tmp_path)
    # These names are part of the format: a later version must find the same folders.
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "n=1,shift=5.0-682d17129de86222",
        "n=2,shift=5.0-c40cb869b94938a8",
    ]
    assert files(tmp_path).items() > {k: v for k, v in before.items() if k.stem != "notes"}.items()
    np.testing.assert_equal(table, sweep(grid, 5))
    np.testing.assert_equal(sim.load(tmp_path), table)


def test_a_list_of_conditions_shares_a_grids_stores(tmp_path):
    frame = pd.DataFrame(sweep([{"n": 2, "shift": 5.0}, {"n": 1}], checkpoint=tmp_path))
    np.testing.assert_array_equal(frame["shift"], [5] * 3 + [np.nan] * 3)
    before = files(tmp_path)
    assert pd.DataFrame(sweep({"n": [2], "shift": [5.0]}, checkpoint=tmp_path)).equals(frame[:3])
    assert files(tmp_path) == before


def ridged(key, n, ridge):
    data = jax.random.normal(key, (n, 7), jnp.float32)
    return {
        "press": jaxols.press(jaxols.fit(data[:, 1:], data[:, 0], ridge=ridge)),
        "x": ridge * data[0, 0],
    }


@pytest.mark.long
def test_traced_conditions_compile_once_and_store_the_same(tmp_path, caplog):
    grid = {"ridge": np.linspace(0, 1, 25), "n": [4, 9]}
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        table = sweep(grid, trial=ridged, traced=("ridge",), checkpoint=tmp_path)
    assert sum("Compiling jit(on_device)" in message for message in caplog.messages) == 2
    assert table["x"].dtype == np.float32

    few, before = {"ridge": [0.0, 1.0], "n": [9]}, files(tmp_path)
    rows = np.isin(table["ridge"], [0, 1]) & (table["n"] == 9)
    for name, column in sweep(few, trial=ridged).items():
        np.testing.assert_allclose(table[name][rows], column, rtol=1e-5)
    np.testing.assert_array_equal(
        sweep(few, trial=ridged, checkpoint=tmp_path)["x"], table["x"][rows]
    )
    assert {path.name for path, _ in files(tmp_path).items() - before.items()} == {"notes.json"}

    with pytest.raises(ValueError, match="which no condition has"):
        sweep(few, trial=ridged, traced=["rigde"])
    with pytest.raises(TypeError, match="numbers or arrays"):
        sweep({"ridge": ["large"], "n": [9]}, trial=ridged, traced="ridge")


def test_values_that_look_alike_get_distinct_labels(tmp_path):
    def shifting(by):
        def shift(x):
            return x + by

        return shift

    table = sweep({"f": [shifting(1), shifting(2)]}, 1, lambda key, f: f(jax.random.uniform(key)))
    assert table["f"].tolist() == ["shift#1", "shift#2"]
    assert np.diff(table["value"]) == pytest.approx(1)

    conditions = [{"a": None}, {"a": "None"}, {"a": 1}, {"a": "1"}, {}]
    table = sweep(conditions, 1, lambda key, a=0: jax.random.uniform(key), checkpoint=tmp_path)
    assert table["a"].tolist() == ["None", "'None'", "1", "'1'", ""]
    assert sorted(sim.load(tmp_path)["a"]) == sorted(table["a"])


@pytest.mark.parametrize(
    ("grid", "error", "message"),
    [
        ([1, 2], TypeError, "grid must be a dict"),
        ([], ValueError, "is empty"),
        ([{"n": 1}, {"n": 1}], ValueError, "twice"),
        ({"n": 3}, TypeError, "must be a list"),
        ({"n": "ab"}, TypeError, "must be a list"),
        ({"n": []}, ValueError, "is empty"),
        ({"n": [1, np.int32(1)]}, ValueError, "twice"),
        ({"replication": [1]}, ValueError, "result column"),
        ({"n": [lambda: 1]}, TypeError, "Put a name in the grid"),
        ({"n": [np.sum, jnp.sum]}, ValueError, "one name"),
        ({"m": [1]}, TypeError, "unexpected keyword argument 'm'"),
    ],
)
def test_bad_grids(grid, error, message, tmp_path):
    with pytest.raises(error, match=message):
        sweep(grid, checkpoint=tmp_path)
    assert not files(tmp_path)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_a_data_frame_of_conditions(library):
    module, columns = pytest.importorskip(library), {"n": [2, 1], "shift": [5.0, None]}
    frame = module.table(columns) if library == "pyarrow" else module.DataFrame(columns)
    np.testing.assert_equal(sweep(frame), sweep([{"n": 2, "shift": 5.0}, {"n": 1}]))


def test_later_conditions_compile_while_an_earlier_one_runs(monkeypatch, capsys):
    ready, compiled = threading.Semaphore(0), Program.compiled

    def counting(self, effort):
        result = compiled(self, effort)
        if threading.current_thread().name.startswith("jaxols-compiler"):
            ready.release()
        return result

    def wait(n):
        return np.bool_(n > 1 or all(ready.acquire(timeout=60) for _ in range(3)))

    def trial(key, n):
        return sim.on_host(wait, np.False_)(jnp.ones(n).sum())

    monkeypatch.setattr(Program, "compiled", counting)
    monkeypatch.setattr("jaxols._inputs.progress.tqdm", functools.partial(tqdm, mininterval=0))
    assert sim.sweep(trial, jax.random.key(0), 1, {"n": [1, 2, 3]}, progress=True)["value"].all()
    assert "compiling n=3" in capsys.readouterr().err
