"""`benchmarks/device.py` keeps what it has measured, whatever a measurement does."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

SECTIONS = """
import os, time

Row = dict


def machine():
    yield {"platform": "gpu", "cores": CORES}
    yield {"name": "ceilings", "float32_operations_per_second": 10, "copy_bytes_per_second": 10}


def good():
    yield {"operations": 5, "bytes": 1, "dtype": "float32", "seconds": 2, "speedups": {"JAX": 1.25}}


def hangs():
    yield {"name": "before it hangs"}
    time.sleep(600)


SECTIONS = {
    "machine": {"machine": machine},
    "broken": {"raises": lambda: 1 / 0, "crashes": os.abort, "hangs": hangs},
    "fine": {"good": good},
    "slow": {"first": hangs, "second": hangs, "third": good},
}
"""


def run(folder, cores, *arguments):
    shutil.copy(Path(__file__).parents[2] / "benchmarks/device.py", folder)
    (folder / "device_sections.py").write_text(SECTIONS.replace("CORES", str(cores)))
    command = [sys.executable, "device.py", "--minutes", "0.15", "--out", "out", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=60)
    rows = map(json.loads, (folder / "out/device.jsonl").read_text().splitlines())
    return done, {row["name"]: row for row in rows}


@pytest.mark.parametrize("cores", [2, 16])
@pytest.mark.long
def test_a_failure_costs_no_other_measurement(tmp_path, cores):
    done, rows = run(tmp_path, cores, "broken", "fine")
    failed = [name for name, row in rows.items() if row["outcome"] == "failed"]
    assert (done.returncode, failed) == (1, ["raises", "crashes", "hangs"])
    assert "before it hangs" in rows and "first" not in rows
    assert rows["good"]["share_of_ceiling"] == 0.25
    assert "1.25" in done.stdout and "ZeroDivisionError" in done.stdout


@pytest.mark.long
def test_it_stops_when_its_minutes_are_over(tmp_path):
    _, rows = run(tmp_path, 2, "slow")
    assert [rows[name]["outcome"] for name in ("second", "third")] == ["no time"] * 2
