"""Whole studies in fresh processes, compiling included."""

import csv
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from against_release import RELEASE, program

from timing import row

PROGRAMS = Path(__file__).with_name("programs.py")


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
    for name, peer in ("numpy", "NumPy loop"), ("scipy", "SciPy on every core"):
        theirs, _ = _program(f"{name}_replications", 50_000)
        _check(task, ours, theirs)
        yield row(task, peer, ours["seconds"], theirs["seconds"])


def sweep(repeats):
    def timed(name, **options):
        start = time.perf_counter()
        return program(name, 1000, **options), time.perf_counter() - start

    program("first_call", 0, release=True)  # builds the release, which is not to be timed
    task, (ours, seconds) = "14 shapes, 1,000 replications each", timed("jaxols_shapes")
    for peer, (theirs, peer_seconds) in {
        f"Release {RELEASE}": timed("jaxols_shapes", release=True),
        "NumPy loop": timed("numpy_shapes"),
    }.items():
        _check(task, ours, theirs)
        yield row(task, peer, seconds, peer_seconds)


def coverage(repeats):
    for designs in 2000, 100:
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
        yield row(task, "NumPy script", seconds, peer_seconds)
