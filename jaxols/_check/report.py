"""Running the steps, and printing each line as it is known, in case the next one hangs."""

import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxols import Fit, Status
from jaxols._check import designs, steps
from jaxols._inputs.limits import cores

# What jaxols aims for, relative to what the data determines.
TOLERANCES = {"float32": 1e-3, "float64": 1e-7}


def check(dtype: str, say: Callable[[str], None]) -> bool:
    """Print the report through `say`, and return whether every answer was right."""
    report, started = _Report(dtype, say), time.perf_counter()
    say(f"dtype: {dtype}")
    say(f"tolerance: {report.tolerance:.0e} of the largest answer from NumPy refits in float64")
    pool = ThreadPoolExecutor(cores())
    try:
        with jax.enable_x64(dtype == "float64"):
            for group in [_Group(name, dtype, pool) for name in designs.SHAPES]:
                with report.attempt(group.name, "fit"):
                    report.batch(group)
            with report.attempt("ridge path", "scores"):
                report.path()
            with report.attempt("simulation", "coefficients"):
                report.simulation()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    say("")
    for failure in report.failures:
        say(f"FAILED {failure}")
    verdict = f"{len(report.failures)} failed" if report.failures else "All passed"
    say(f"{verdict}, in {time.perf_counter() - started:.0f} s.")
    return not report.failures


def _timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return jax.block_until_ready(function(*args)), time.perf_counter() - started


class _Group:
    """The designs of one shape. Compiling is nearly all of the time, so it starts at once."""

    def __init__(self, name: str, dtype: str, pool: Executor) -> None:
        self.name, self.batch = name, designs.batch(*designs.SHAPES[name])
        self.data = jax.device_put((self.batch.X.astype(dtype), self.batch.y.astype(dtype)))

        def compiled(function: Callable[..., Any], *, fitted: bool) -> jax.stages.Compiled:
            with jax.enable_x64(dtype == "float64"):  # which holds for one thread
                fits = [jax.eval_shape(jax.vmap(steps.fit), *self.data)] if fitted else []
                return jax.jit(jax.vmap(function)).lower(*fits, *self.data).compile()

        self.fit = pool.submit(_timed, partial(compiled, steps.fit, fitted=False))
        self.steps = {
            step: pool.submit(_timed, partial(compiled, step.compute, fitted=True))
            for step in steps.STEPS
            if name in step.groups
        }

    def run(self, program: Future[tuple[Any, float]], *fits: Fit) -> tuple[Any, str]:
        """The results for the batch, and how long compiling and running took."""
        compiled, compiling = program.result()
        results, running = _timed(compiled, *fits, *self.data)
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

    def batch(self, group: _Group) -> None:
        names, X, y = group.batch
        _, n, p = X.shape
        self.say("")
        self.row(f"{group.name}, {n} x {p}", names, f"{'compile':>9}{'run':>10}")
        fits, times = group.run(group.fit)
        self.row("route", (Status(status).name for status in fits.status.tolist()), times)
        for step, program in group.steps.items():
            with self.attempt(group.name, step.name):
                found, times = group.run(program, fits)
                errors = map(step.error, np.asarray(found), X, y)
                places = (f"{group.name} {name}, {step.name}" for name in names)
                self.row(step.name, map(self.judge, errors, places), times)

    def path(self) -> None:
        n, p = steps.PATH_SHAPE
        self.say(f"\nridge path, {len(steps.PENALTIES)} penalties at {n} x {p}")
        error, seconds = _timed(steps.path_error, self.dtype)
        cell = self.judge(error, "ridge path, scores")
        self.row("scores", [cell], f"  in {seconds:.1f} s with compiling")

    def simulation(self) -> None:
        n, p = steps.SIMULATED_SHAPE
        self.say(f"\nsimulation, {steps.REPLICATIONS} replications of {n} x {p}")
        (found, statuses), seconds = _timed(steps.simulate)
        routes = ", ".join(Status(status).name for status in np.unique(statuses))
        error = steps.relative_error(found, steps.refitted_simulation())
        cell = self.judge(error, "simulation, coefficients")
        self.row("coefficients", [cell], f"  by {routes}, in {seconds:.1f} s with compiling")
