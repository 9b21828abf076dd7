"""Timing us against peers on the same data, taking turns, with the results compared."""

import collections
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

TOLERANCE = 1e-7


class Side(NamedTuple):
    """A computation that is ready to run, and the seconds that compiling it took."""

    name: str
    run: Callable[[], object]
    compile_seconds: float = 0.0
    reserved_bytes: int = 0


def compiled(name, function, *args):
    start = time.perf_counter()
    program = jax.jit(function).lower(*args).compile()
    seconds, reserved = time.perf_counter() - start, program.memory_analysis().temp_size_in_bytes

    return Side(name, lambda: program(*args), seconds, reserved)


def data(batch, n, p, dtype="float64"):
    rng = np.random.default_rng(0)
    return rng.standard_normal((batch, n, p), dtype), rng.standard_normal((batch, n), dtype)


def operations(batch, n, p):
    """One triangle of the Gram matrix, then its Cholesky factor and that factor's inverse."""
    k, m = sorted((n, p))
    return batch * (m * k**2 + 2 * k**3 / 3)


def best_seconds(sides, repeats):
    """The sides take turns, and each keeps its best: other work on a machine only adds time."""
    seconds = np.empty((repeats, len(sides)))
    for repeat, i in np.ndindex(seconds.shape):
        time.sleep(0.15)  # lets the last side's spinning BLAS threads go to sleep
        start = time.perf_counter()
        jax.block_until_ready(sides[i].run())
        seconds[repeat, i] = time.perf_counter() - start
    return seconds.min(axis=0).tolist()


def profile(side: Side) -> list[tuple[str, int, float]]:
    """The steps of one run, slowest first, each with its number of launches and its seconds."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(side.run())
        found = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    planes = [plane for plane in found.planes if plane.name.startswith("/device")]
    steps = collections.defaultdict(list)
    for event in (
        e for plane in planes or found.planes for line in plane.lines for e in line.events
    ):
        if planes or "hlo_op" in dict(event.stats):
            steps[event.name].append(event.duration_ns / 1e9)
    totals = ((name, len(times), sum(times)) for name, times in steps.items())
    return sorted(totals, key=lambda step: -step[2])


def row(task, peer, ours, theirs, **details):
    return {
        "task": task,
        "peer": peer,
        "seconds": ours,
        "peer_seconds": theirs,
        "speedup": theirs / ours,
        **details,
    }


def difference(mine, theirs):
    return float(np.abs(mine[: len(theirs)] - theirs).max() / np.abs(theirs).max())


def agreement(mine, theirs, name):
    """The relative difference between two results; a large one ends the run."""
    if not (found := difference(mine, theirs)) <= TOLERANCE:
        raise SystemExit(f"{name} differs from jaxols by {found:.1e}")
    return found


def compare(task, ours, peers, repeats, *, share=1.0):
    """A row for each peer. Those that do only a `share` of the work are scaled up."""
    sides = [ours, *peers]
    mine, *others = (np.asarray(side.run()) for side in sides)
    seconds, *times = best_seconds(sides, repeats)
    for peer, result, theirs in zip(peers, others, times, strict=True):
        yield row(
            task,
            peer.name,
            seconds,
            theirs / share,
            difference=agreement(mine, result, f"{task}: {peer.name}"),
            compile_seconds=ours.compile_seconds,
            peer_compile_seconds=peer.compile_seconds,
        )
