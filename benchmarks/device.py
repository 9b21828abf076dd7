"""Measure jaxols on the device that JAX finds, against rivals on the same device.

    PYTHONPATH=. python benchmarks/device.py --minutes 8 --out results

Each measurement has a process of its own, so one that fails or hangs costs no other. Its rows are
appended to device.jsonl as they arrive. The exit status is 1 if any failed or was wrong.
"""

import argparse
import contextlib
import json
import multiprocessing
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from device_sections import SECTIONS, Row

# Or each process would take three quarters of a GPU's memory at its start.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

READY, DONE = "ready", "done"
CORES_EACH = 3  # for compiling one measurement, beside others on an accelerator's host
LONGEST_SHARE = 1 / 2  # of the minutes, after which a measurement is taken to have hung
LAST_SECONDS = 2  # for ending the processes and printing the table
COLUMNS = {
    "compile_seconds": "compile s",
    "seconds": "run s",
    "microseconds_each": "µs each",
    "JAX": "× JAX",
    "PyTorch": "× PyTorch",
    "share_of_ceiling": "ceiling",
    "reserved_over_X": "memory/X",
    "error": "error",
}


def measure(section: str, name: str, log: Path, parent: Connection) -> None:
    """In the child: prepare, wait until the device is its own, and send each row."""
    with log.open("a", buffering=1) as file:
        for stream in sys.stdout, sys.stderr:
            os.dup2(file.fileno(), stream.fileno())
        try:
            rows = SECTIONS[section][name]()
            parent.send(READY)
            parent.recv()
            for row in rows:
                parent.send(row)
        except (Exception, SystemExit) as error:
            traceback.print_exc()
            parent.send({"outcome": "failed", "note": repr(error)[:200]})
        parent.send(DONE)


class Child:
    """One measurement's process."""

    def __init__(self, section: str, name: str, log: Path) -> None:
        context = multiprocessing.get_context("spawn")
        self.label, self.ready = {"section": section, "name": name}, False
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=measure, args=(section, name, log, theirs))
        self.process.start()
        theirs.close()

    def rows(self, deadline: float, last: bool) -> Iterator[Row]:
        """What it sends until it is ready or done. At the `last` deadline, it is out of time."""
        self.ready = False
        try:
            while self.pipe.poll(max(deadline - time.monotonic(), 0)):
                if (message := self.pipe.recv()) in (READY, DONE):
                    self.ready = message == READY
                    return
                yield self.label | message
            late = {"outcome": "failed", "note": "over half of the minutes"}
            yield self.label | ({"outcome": "no time"} if last else late)
        except (EOFError, OSError):
            yield self.label | {"outcome": "failed", "note": "its process ended"}
        finally:
            if not self.ready:
                self.end()

    def run(self, deadline: float, last: bool) -> Iterator[Row]:
        if self.ready:
            with contextlib.suppress(BrokenPipeError):  # `rows` reports a process that has ended
                self.pipe.send("go")
            yield from self.rows(deadline, last)

    def end(self) -> None:
        self.process.kill()
        self.process.join()


def in_waves(
    tasks: list[tuple[str, str]], width: Callable[[], int], seconds: float, log: Path
) -> Iterator[Row]:
    """The measurements of a wave compile side by side, and are then timed one at a time."""
    end = time.monotonic() + seconds

    def limit() -> tuple[float, bool]:
        own = time.monotonic() + LONGEST_SHARE * seconds
        return min(own, end), end <= own

    while tasks and time.monotonic() < end:
        wave, tasks = [Child(*task, log) for task in tasks[: width()]], tasks[width() :]
        try:
            compiling = limit()
            for child in wave:
                yield from child.rows(*compiling)
            for child in wave:
                yield from child.run(*limit())
        finally:
            for child in wave:
                child.end()
    yield from ({"section": section, "name": name, "outcome": "no time"} for section, name in tasks)


def with_ceiling(row: Row, machine: Row) -> Row:
    """The least time for its arithmetic or for reading its data, as a share of its own time."""
    if "operations" not in row or "copy_bytes_per_second" not in machine:
        return row
    least = max(
        row["operations"] / machine[f"{row['dtype']}_operations_per_second"],
        row["bytes"] / machine["copy_bytes_per_second"],
    )
    return row | {"share_of_ceiling": least / row["seconds"]}


def table(rows: list[Row]) -> str:
    def cell(value: Any) -> str:
        return f"{'' if value is None else format(value, '.3g'):>10}"

    width = max(len(row["name"]) for row in rows)
    lines = [" " * width + "".join(f"{title:>10}" for title in COLUMNS.values())]
    for row in rows:
        values = row | row.get("speedups", {})
        cells = "".join(cell(values.get(column)) for column in COLUMNS)
        remarks = ": ".join(filter(None, (row["outcome"], row.get("note"))))
        lines.append(f"{row['name']:{width}}{cells if cells.strip() else ''}  {remarks}")
    return "\n".join([*lines, "A ratio is the rival's time over ours."])


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all")
    parser.add_argument("--minutes", type=float, default=8, help="default: 8")
    parser.add_argument("--out", type=Path, default=Path("results"), help="default: results")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    args.out.mkdir(parents=True, exist_ok=True)
    chosen = {"machine", *(args.sections or SECTIONS)}
    tasks = [(each, name) for each in SECTIONS if each in chosen for name in SECTIONS[each]]
    rows: list[Row] = []

    def machine() -> Row:
        return {k: v for row in rows if row["section"] == "machine" for k, v in row.items()}

    def width() -> int:
        on_cpu = machine().get("platform", "cpu") == "cpu"
        return 1 if on_cpu else max(1, machine()["cores"] // CORES_EACH)

    started = time.strftime("%Y-%m-%dT%H:%M:%S")
    seconds = 60 * args.minutes - LAST_SECONDS - time.process_time()
    for row in in_waves(tasks, width, seconds, args.out / "device.log"):
        rows.append({"run": started, "outcome": "ok"} | with_ceiling(row, machine()))
        with (args.out / "device.jsonl").open("a") as file:
            file.write(json.dumps(rows[-1]) + "\n")
        print(f"{row['name']}: {rows[-1]['outcome']}", file=sys.stderr, flush=True)
    print(table(rows))
    return int(any(row["outcome"] in ("failed", "wrong") for row in rows))


if __name__ == "__main__":
    sys.exit(main())
