"""A compiled trial on this process's devices: it computes a chunk, and paces the next."""

import math
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import cache, partial, reduce
from operator import or_
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxols._jax.removal import Effort
from jaxols.sim._engine import sizing
from jaxols.sim._engine.dependence import dependents
from jaxols.sim._engine.program import Program, everywhere
from jaxols.sim._engine.trial import Traced
from jaxols.sim._results import Failure, Stacked

# Long enough to hide the cost of a dispatch, short enough for an interrupt to be prompt.
_CHUNK_SECONDS = 0.1
_GROWTH = 8
# An accelerator's block that takes longer is worth compiling again, narrower.
_SLOW_BLOCK_SECONDS = 2.0
# If all the programs that JAX runs at once wait for callbacks that use JAX, none can end.
_CALLING_BACK = threading.Semaphore(sizing.MOST_AT_ONCE - 1)


def is_cpu(devices: Sequence[Any]) -> bool:
    return devices[0].platform == "cpu"


class Runner:
    def __init__(
        self, traced: Traced, devices: Sequence[Any], replications: int, chunk_size: int | None
    ) -> None:
        self.traced, self.devices, self._chunk_size = traced, devices, chunk_size
        self._x64, self._lock = jax.config.read("jax_enable_x64"), threading.Lock()
        self._partitionable = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
        self._longest = min(chunk_size or replications, replications)
        if is_cpu(devices):
            self.program = Program(traced, devices, sizing.cpu_width(traced), chunk_size)
        else:
            self._memory = sizing.free_memory(devices) // (2 * sizing.ACCELERATOR_WORKERS)
            self.program = sizing.first_guess(traced, devices, self._longest, self._memory)
        self._slowest, self._spoils = math.inf, cache(partial(dependents, traced.jaxpr))
        self._shared = jax.device_put(traced.inputs({})[:2], everywhere(devices))

    def use(self, values: Mapping[str, Any]) -> None:
        """Go on to a condition of this program, which is compiled now unless it was before."""
        if not is_cpu(self.devices):
            self.program = sizing.fitted(self.program, self._memory)
        self.program.compiled(Effort.QUICK)
        self._inputs = *self._shared, jax.device_put(dict(values), everywhere(self.devices))
        self._length = self.program.step

    def default_workers(self, cores: int, replications: int) -> int:
        if not is_cpu(self.devices):
            return sizing.ACCELERATOR_WORKERS
        results = replications * self.traced.layout.row_bytes
        return sizing.cpu_workers(self.traced, self.program, len(self.devices), cores, results)

    def chunk_length(self, share: int | None = None) -> int:
        """How long the next chunk should be, if each worker has `share` replications left."""
        program = self.program
        even = math.ceil(min(self._length, share or self._length) / program.step) * program.step
        return min(self._chunk_size or even, program.capacity)

    def __call__(self, chunk: range) -> Stacked:
        """The chunk's results, with NaN in the floats that depend on a step that failed."""
        # JAX's settings hold for one thread only, and this is called from the workers'.
        with (
            jax.enable_x64(self._x64),
            jax.threefry_partitionable(self._partitionable),
            _CALLING_BACK if self.traced.calls_back else nullcontext(),
        ):
            found, known = Stacked(self._timed(chunk), {}), self.traced.failures
            for i in [i for i in list(known) if i in chunk]:
                steps = known.pop(i)
                masks = [reduce(or_, each) for each in zip(*map(self._spoils, steps), strict=True)]
                leaves = [leaf for leaf, mask in enumerate(masks) if mask.any()]
                found.failures[i] = Failure(next(iter(steps.values())), leaves)
                for leaf in leaves:
                    if jnp.issubdtype(found.arrays[leaf].dtype, jnp.inexact):
                        found.arrays[leaf] = a = np.require(found.arrays[leaf], requirements="W")
                        np.copyto(a[i - chunk.start, ...], np.nan, "unsafe", masks[leaf])
        return found

    def _timed(self, chunk: range) -> list[np.ndarray]:
        program, start = self.program, time.perf_counter()
        loaded = len(program.loaded)
        if len(chunk) > program.capacity:  # it was cut for a wider program
            parts = self._timed(chunk[: program.capacity]), self._timed(chunk[program.capacity :])
            return [np.concatenate(pair) for pair in zip(*parts, strict=True)]
        try:
            arrays = program(self._inputs, chunk)
        except (RuntimeError, MemoryError) as error:
            if is_cpu(self.devices) or program.width == 1 or not sizing.out_of_memory(error):
                raise
            self._narrow(program, 4)
            return self._timed(chunk)
        took = time.perf_counter() - start
        self._length = math.ceil(len(chunk) * _CHUNK_SECONDS / max(took, _CHUNK_SECONDS / _GROWTH))
        block = took / math.ceil(len(chunk) / program.step)
        # A first call also loads libraries, or compiles the repairs, so its time says little.
        warm = loaded == len(program.loaded)
        # A block that narrowing did not shorten is one long loop, and would gain nothing from more.
        if (
            warm
            and not is_cpu(self.devices)
            and program.width > 1
            and _SLOW_BLOCK_SECONDS < block < self._slowest / 2
        ):
            self._slowest = block
            self._narrow(program, min(2 * block / _SLOW_BLOCK_SECONDS, _GROWTH))
        return arrays

    def _narrow(self, program: Program, factor: float) -> None:
        with self._lock:
            if self.program is program:
                limits = self._longest, self._memory, sizing.power_of_two(program.width / factor)
                self.program = sizing.accelerator_program(self.traced, self.devices, *limits)
