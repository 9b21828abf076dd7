"""Running the steps, and printing each line as it is known, in case the next one hangs."""

import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxols import Status
from jaxols._check import designs, steps

# What jaxols aims for, relative to what the data determines.
TOLERANCES = {"float32": 1e-3, "float64": 1e-7}


def check(dtype: str, say: Callable[[str], None]) -> bool:
    """Print the report through `say`, and return whether every answer was right."""
    report, started = _Report(dtype, say), time.perf_counter()
    say(f"dtype: {dtype}")
    say(f"tolerance: {report.tolerance:.0e} of the largest answer from NumPy refits in float64")
    with jax.enable_x64(dtype == "float64"):
        for name, shape in designs.SHAPES.items():
            with report.attempt(name, "fit"):
                report.batch(name, designs.batch(*shape))
        with report.attempt("simulation", "leave-one-out"):
            report.simulation()
    say("")
    for failure in report.failures:
        say(f"FAILED {failure}")
    verdict = f"{len(report.failures)} failed" if report.failures else "All passed"
    say(f"{verdict}, in {time.perf_counter() - started:.0f} s.")
    return not report.failures


def _timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return jax.block_until_ready(function(*args)), time.perf_counter() - started


def _batched(function: Callable[..., Any], *args: Any) -> tuple[Any, str]:
    """The results for a batch, and how long compiling and running took."""
    compiled, compiling = _timed(lambda: jax.jit(jax.vmap(function)).lower(*args).compile())
    results, running = _timed(compiled, *args)
    return results, f"  {compiling:5.1f} s {1000 * running:6.1f} ms"


class _Report:
    def __init__(self, dtype: str, say: Callable[[str], None]) -> None:
        self.dtype, self.tolerance, self.say = dtype, TOLERANCES[dtype], say
        self.failures: list[str] = []

    @contextmanager
    def attempt(self, group: str, step: str) -> Iterator[None]:
        """An exception is a finding like any other, and the later steps still run."""
        try:
            yield
        except Exception as error:
            self.say(f"{step} raised:\n{traceback.format_exc().rstrip()}")
            self.failures.append(f"{group}, {step}: {type(error).__name__}")

    def row(self, label: str, cells: Iterable[str], end: str) -> None:
        self.say(f"{label:15}{''.join(f'{cell:>11}' for cell in cells)}{end}")

    def judge(self, error: float, where: str) -> str:
        if error <= self.tolerance:  # which a NaN is not
            return f"{error:.0e}"
        self.failures.append(f"{where}: error {error:.1e}")
        return f"*{error:.0e}"

    def batch(self, group: str, batch: designs.Batch) -> None:
        _, n, p = batch.X.shape
        self.say("")
        self.row(f"{group}, {n} x {p}", batch.names, f"{'compile':>9}{'run':>10}")
        data = jax.device_put((batch.X.astype(self.dtype), batch.y.astype(self.dtype)))
        fits, times = _batched(steps.fit, *data)
        self.row("route", (Status(status).name for status in fits.status.tolist()), times)
        for step in steps.STEPS:
            with self.attempt(group, step.name):
                found, times = _batched(step.compute, fits, *data)
                errors = map(step.error, np.asarray(found), batch.X, batch.y)
                places = (f"{group} {name}, {step.name}" for name in batch.names)
                self.row(step.name, map(self.judge, errors, places), times)

    def simulation(self) -> None:
        n, p = steps.SIMULATED_SHAPE
        self.say(f"\nsimulation, {steps.REPLICATIONS} replications of {n} x {p}")
        (found, statuses), seconds = _timed(steps.simulate)
        routes = ", ".join(Status(status).name for status in np.unique(statuses))
        error = steps.relative_error(found, steps.refitted_simulation())
        cell = self.judge(error, "simulation, leave-one-out")
        self.row("leave-one-out", [cell], f"  by {routes}, in {seconds:.1f} s with compiling")
