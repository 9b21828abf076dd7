import csv
import errno
import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxols import _cli, sim
from jaxols._cli import main
from jaxols.studies._study import Study
from lowerings import needs_kernel


@pytest.fixture
def runs(monkeypatch, tmp_path):
    """Replace the catalog with one quick study, and collect the draws of each of its runs."""
    draws = []

    def run(key, designs, *, sigma, **engine):
        draws.append(sim.simulate(lambda k: sigma * jax.random.normal(k), key, designs, **engine))
        return {("only",): {"bias": sim.performance(draws[-1], 0)["bias"]}}

    table, draw = (lambda _: "the table"), (lambda figure, _: figure.set_size_inches(1, 1))
    study = Study("quick", "", ("arm",), 7, run, table, draw, 10**6, {"p": 3}, {"sigma": 1.0})
    monkeypatch.setattr("jaxols._cli.STUDIES", {"quick": study})
    monkeypatch.chdir(tmp_path)
    return draws


def test_list_names_every_study_without_importing_matplotlib():
    command = [sys.executable, "-X", "importtime", "-m", "jaxols", "list"]
    root = Path(__file__).parents[1]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=root, timeout=99)
    assert [line.split()[0] for line in done.stdout.splitlines()] == [
        "coverage",
        "bias-n",
        "bias-p",
        "bias-noise",
        "jackknife",
        "randomized",
        "observational",
        "intervals",
        "risk",
    ]
    assert "matplotlib" not in done.stderr


@pytest.mark.long
def test_a_reader_that_leaves_early_costs_no_file(tmp_path):
    command = [sys.executable, "-m", "jaxols", "run", "bias-n", "--designs", "2", "--workers", "1"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "cwd": Path(__file__).parents[1]}
    with subprocess.Popen([*command, "--out", tmp_path], **pipes) as process:
        assert process.stdout.readline().startswith(b"kernel")
        process.stdout.close()
        assert (process.wait(200), process.stderr.read()) == (0, b"")
    assert (tmp_path / "bias-n.csv").exists()
    assert (tmp_path / "bias-n.pdf").exists()


@needs_kernel
def test_info_names_the_versions_the_devices_and_the_kernel(monkeypatch, capsys):
    def info(choice):
        monkeypatch.setenv("JAXOLS_KERNEL", choice)
        assert main(["info"]) == 0
        return dict(line.split(": ", 1) for line in capsys.readouterr().out.splitlines())

    assert info("")["jax"] == jax.__version__
    assert info("")["devices"] == "1 cpu"
    assert info("")["kernel"] in ("avx512", "avx2", "portable")
    assert info("portable")["kernel"] == "portable"
    assert info("none")["kernel"] == "none (JAXOLS_KERNEL is none)"
    with pytest.raises(SystemExit):
        info("sse")
    assert "JAXOLS_KERNEL must be" in capsys.readouterr().err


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
    assert Path("results/quick.pdf").read_bytes().startswith(b"%PDF")


def test_options_reach_the_study(runs):
    main(["run", "quick", "--seed", "5", "--designs", "3", "--dtype", "float32", "--out", "a/b"])
    keys = [jax.random.fold_in(jax.random.key(5), i) for i in range(3)]
    expected = [jax.random.normal(key, dtype="float32") for key in keys]
    np.testing.assert_allclose(runs[0], expected, rtol=1e-6)
    assert Path("a/b/quick.csv").exists()


def test_the_record_holds_a_command_that_repeats_the_run(runs):
    main(["run", "quick", "--seed", "5", "--designs", "3", "--sigma", "0.5"])
    record = json.loads(Path("results/quick.json").read_text())
    assert (record["seed"], record["designs"], record["sigma"]) == (5, 3, 0.5)
    assert record["settings"] == {"p": 3}
    assert record["versions"]["jax"] == jax.__version__
    assert main([*record["command"].split()[1:], "--out", "again"]) == 0
    assert Path("again/quick.csv").read_text() == Path("results/quick.csv").read_text()


def test_a_run_is_extended_from_its_checkpoint_and_can_be_cut_short(runs, capsys):
    main(["run", "quick", "--designs", "3"])
    assert "Resuming" not in capsys.readouterr().out
    main(["run", "quick"])
    assert "Resuming" in capsys.readouterr().out
    main(["run", "quick", "--designs", "2"])
    main(["run", "quick", "--out", "unbroken"])
    np.testing.assert_array_equal(runs[1], runs[3])
    np.testing.assert_array_equal(runs[2], runs[3][:2])
    [checkpoint] = Path("results/checkpoints").iterdir()
    np.testing.assert_array_equal(sim.load(checkpoint), runs[3])


def test_runs_with_other_choices_share_a_folder(runs):
    for choice in ([], ["--sigma", "2"], ["--seed", "1"], ["--dtype", "float32"]):
        assert main(["run", "quick", *choice]) == 0
    np.testing.assert_allclose(runs[1], 2 * runs[0])


def test_a_checkpoint_of_another_trial_gets_one_line_and_is_kept(runs, capsys):
    checkpoint = Path("results/checkpoints/quick-seed0-float64-sigma1.0")
    checkpoint.parent.mkdir(parents=True)
    stored = sim.simulate(jax.random.uniform, jax.random.key(0), 3, checkpoint=checkpoint)
    assert main(["run", "quick"]) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert checkpoint.name in line
    np.testing.assert_array_equal(sim.load(checkpoint), stored)


def test_an_interrupt_says_how_to_resume(runs, capsys, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setitem(_cli.STUDIES, "quick", _cli.STUDIES["quick"]._replace(run=interrupt))
    assert main(["run", "quick"]) == 130
    assert "resumes" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "required"),
        (["run", "quick", "quack"], "no study is named 'quack'; choose from quick"),
        (["run", "quick", "--designs", "1"], "--designs"),
        (["run", "quick", "--designs", "many"], "--designs"),
        (["run", "quick", "--workers", "0"], "--workers"),
        (["run", "quick", "--seed", "-1"], "--seed"),
        (["run", "quick", "--seed", str(2**32)], "--seed"),
        (["run", "quick", "--dtype", "float16"], "--dtype"),
        (["run", "quick", "--out", "file"], "writable folder"),
        (["run", "quick", "--out", "taken"], "cannot replace"),
        (["run", "quick", "--designs", str(2**32 - 1)], "GiB of memory"),
        (["run", "quick", "--sigma", "-1"], "finite number of at least 0"),
        (["run", "quick", "--sigma", "nan"], "--sigma"),
        (["run", "quick", "--confounding", "strong"], "finite number, got 'strong'"),
        (["run", "quick", "--confounding", "2"], "no effect"),
    ],
)
def test_a_mistake_gets_one_line_before_any_work(runs, capsys, arguments, message):
    Path("file").touch()
    Path("taken/quick.png").mkdir(parents=True)
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    [line] = capsys.readouterr().err.splitlines()
    assert message in line
    assert not runs


def test_a_failed_write_is_reported_after_the_table(runs, capsys, monkeypatch):
    def fill_disk(_, file, **options):
        file.write(b"part of a figure")
        raise OSError(errno.ENOSPC, "No space left on device")

    assert main(["run", "quick"]) == 0
    figure = Path("results/quick.png").read_bytes()
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fill_disk)
    assert main(["run", "quick"]) == 1
    output = capsys.readouterr()
    assert "the table" in output.out
    assert "quick.png" in output.err
    assert Path("results/quick.csv").exists()
    assert Path("results/quick.png").read_bytes() == figure
    assert not list(Path("results").glob(".*"))


@pytest.mark.parametrize("kind", ["csv", "json", "png", "pdf"])
def test_a_file_of_the_users_own_is_not_replaced(runs, capsys, kind):
    assert main(["run", "quick"]) == 0
    (own := Path(f"results/quick.{kind}")).write_text("{}")
    with pytest.raises(SystemExit, match="2"):
        main(["run", "quick"])
    assert "did not write" in capsys.readouterr().err and own.read_text() == "{}"
