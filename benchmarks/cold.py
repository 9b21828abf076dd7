"""Whole studies in fresh processes, compiling included."""

import csv
import json
import os
import site
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from timing import agreement, row

PROGRAMS = Path(__file__).with_name("programs.py")
RELEASE = "e604830"


def _process(*arguments):
    start = time.perf_counter()
    output = subprocess.check_output([sys.executable, *map(str, arguments)], text=True)
    return output, time.perf_counter() - start


def _program(name, count):
    output, seconds = _process(PROGRAMS, name, count)
    return json.loads(output), seconds


def _check(task, ours, theirs):
    """The two sides draw different numbers, so they agree within Monte Carlo error."""
    gaps = np.subtract(ours["values"], theirs["values"]) / np.hypot(
        ours["errors"], theirs["errors"]
    )
    if not np.abs(gaps).max() < 5:
        raise SystemExit(f"{task}: the results differ by {np.abs(gaps).max():.1f} standard errors")


def replications(repeats):
    task, (ours, _) = "50,000 replications", _program("jaxols_replications", 50_000)
    for name, peer, target in ("numpy", "NumPy loop", 4), ("scipy", "SciPy on every core", 1.5):
        theirs, _ = _program(f"{name}_replications", 50_000)
        _check(task, ours, theirs)
        yield row(task, peer, ours["seconds"], theirs["seconds"], target)


def coverage(repeats):
    for designs, target in (2000, 2), (100, 0.6):
        with tempfile.TemporaryDirectory() as out:
            _, seconds = _process(
                "-m", "jaxols", "run", "coverage", "--designs", designs, "--out", out
            )
            lines = Path(out, "coverage.csv").read_text().splitlines()
        rows = [line for line in csv.DictReader(lines) if line["measure"] == "coverage"]
        ours = {
            "values": [float(r["value"]) for r in rows],
            "errors": [float(r["mcse"]) for r in rows],
        }
        task, (theirs, peer_seconds) = (
            f"Coverage study, {designs:,} designs",
            _program("numpy_coverage", designs),
        )
        _check(task, ours, theirs)
        yield row(task, "NumPy script", seconds, peer_seconds, target)


def _best(name, count, release=None):
    """The quickest of three processes, with this checkout or the one in the folder `release`."""
    command, env = [sys.executable, PROGRAMS, name, str(count)], None
    if release:  # without `site`, this checkout's install is not found
        command.insert(1, "-S")
        env = {**os.environ, "PYTHONPATH": os.pathsep.join([release, *site.getsitepackages()])}
    runs = [json.loads(subprocess.check_output(command, env=env)) for _ in range(3)]
    return min(runs, key=lambda run: run["seconds"])


def _race(task, ours, peer, theirs, target):
    agreement(np.array(ours["values"]), np.array(theirs["values"]), peer)
    return row(task, peer, ours["seconds"], theirs["seconds"], target)


def first_calls(repeats):
    pinv = _best("first_call", 2)
    for way, how in enumerate(("called directly", "under jit")):
        yield _race(f"First fit and LOO, {how}", _best("first_call", way), "JAX pinv", pinv, 0.5)
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=PROGRAMS.parents[1])
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        for task, name, n in (
            ("Six first calls at 50×200", "six_first_calls", 50),
            ("First cross_val_score at 103×200", "first_cross_validation", 103),
        ):
            ours, theirs = (_best(name, n, folder) for folder in (None, release))
            yield _race(task, ours, f"Release {RELEASE}", theirs, 4)
