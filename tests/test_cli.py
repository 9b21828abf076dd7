import csv
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxols import sim
from jaxols._cli import main
from jaxols.studies._catalog import STUDIES
from jaxols.studies._study import Study


@pytest.fixture
def runs(monkeypatch, tmp_path):
    """Replace the catalog with one quick study, and collect the draws of each of its runs."""
    draws = []

    def run(key, designs):
        draws.append(sim.simulate(jax.random.normal, key, designs))
        return {("only",): {"bias": sim.performance(draws[-1], 0)["bias"]}}

    study = Study("quick", "", ("arm",), 7, run, lambda _: "the table", lambda *_: None)
    monkeypatch.setattr("jaxols._cli.STUDIES", {"quick": study})
    monkeypatch.chdir(tmp_path)
    return draws


def test_list_names_every_study_without_importing_matplotlib():
    command = [sys.executable, "-X", "importtime", "-m", "jaxols", "list"]
    root = Path(__file__).parents[1]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=root, timeout=99)
    assert [line.split()[0] for line in done.stdout.splitlines()] == list(STUDIES)
    assert "matplotlib" not in done.stderr


def test_run_writes_its_files_and_computes_in_float64_by_itself(runs, capsys):
    with jax.enable_x64(False):
        assert main(["run", "quick", "all"]) == 0
        assert not jax.config.jax_enable_x64
    [draws] = runs
    assert draws.dtype == np.float64
    assert "the table" in capsys.readouterr().out
    header, row = csv.reader(Path("results/quick.csv").read_text().splitlines())
    assert header == ["arm", "measure", "value", "mcse", "count"]
    assert row[:2] == ["only", "bias"]
    assert np.array(row[2:], float) == pytest.approx([draws.mean(), draws.std(ddof=1) / 7**0.5, 7])
    assert Path("results/quick.png").read_bytes().startswith(b"\x89PNG")


def test_options_reach_the_study(runs):
    main(["run", "quick", "--seed", "5", "--designs", "3", "--dtype", "float32", "--out", "a/b"])
    keys = [jax.random.fold_in(jax.random.key(5), i) for i in range(3)]
    expected = [jax.random.normal(key, dtype="float32") for key in keys]
    np.testing.assert_allclose(runs[0], expected, rtol=1e-6)
    assert Path("a/b/quick.csv").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "required"),
        (["run", "quick", "quack"], "no study is named 'quack'; choose from quick"),
        (["run", "quick", "--designs", "1"], "--designs"),
        (["run", "quick", "--designs", "many"], "--designs"),
        (["run", "quick", "--seed", "-1"], "--seed"),
        (["run", "quick", "--seed", str(2**32)], "--seed"),
        (["run", "quick", "--dtype", "float16"], "--dtype"),
        (["run", "quick", "--out", "file"], "writable folder"),
    ],
)
def test_a_mistake_gets_one_line_before_any_work(runs, capsys, arguments, message):
    Path("file").touch()
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    [line] = capsys.readouterr().err.splitlines()
    assert message in line
    assert not runs


def test_a_failed_write_is_reported_after_the_table(runs, capsys):
    Path("results/quick.csv").mkdir(parents=True)
    assert main(["run", "quick"]) == 1
    output = capsys.readouterr()
    assert "the table" in output.out
    assert "quick.csv" in output.err
