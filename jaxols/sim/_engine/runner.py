"""Runs replications on this process's devices, in chunks paced by the clock."""

import math
import os
import platform
import time
import zlib
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from typing import Any

import jax
import numpy as np

from jaxols._factor import native
from jaxols.sim._engine.program import Program, free_memory
from jaxols.sim._engine.trial import Traced
from jaxols.sim._engine.workers import available_cores, run_chunks

Stream = Generator[tuple[range, list[np.ndarray]], None, None]

# Long enough to hide the cost of a dispatch, short enough for an interrupt to be prompt.
_CHUNK_SECONDS = 0.1
_GROWTH = 8
# One thread keeps a device computing while the other copies results to the host.
_FEWEST_WORKERS = 2


class Runner:
    def __init__(
        self, traced: Traced, devices: Sequence[Any], replications: int, chunk_size: int | None
    ) -> None:
        self.layout = traced.layout
        self._chunk_size = chunk_size
        self._workers = _FEWEST_WORKERS
        if devices[0].platform == "cpu":
            self._workers = max(_FEWEST_WORKERS, available_cores() // len(devices))
            self._program = Program(traced, devices, chunk_size, None)
        else:
            memory = free_memory(devices) // (2 * self._workers)
            longest = min(chunk_size or replications, replications)
            self._program = Program(traced, devices, longest, memory)
        self._length = self._program.step
        # Everything known to move a result's last digits.
        self.environment = {
            "jax": jax.__version__,
            "platform": devices[0].platform,
            "device": devices[0].device_kind,
            "devices": len(devices),
            "kernel": [native.load().name, native.load().sources],
            "machine": platform.machine(),
            "width": self._program.width,
            "xla_flags": zlib.crc32(os.environ.get("XLA_FLAGS", "").encode()),
        }

    def stream(self, span: range) -> Stream:
        """Each chunk of `span` with its results, in order."""
        return run_chunks(self._timed, self._cut(span), self._workers)

    def compute(self, span: range) -> list[np.ndarray]:
        arrays = self.layout.empty(len(span))
        with closing(self.stream(span)) as finished:
            for chunk, parts in finished:
                place(arrays, chunk.start - span.start, parts)
        return arrays

    def _cut(self, span: range) -> Iterator[range]:
        step = self._program.step
        while span:
            # Chunks shrink toward the end, so that the workers finish together.
            even = min(self._length, math.ceil(len(span) / self._workers))
            length = min(self._chunk_size or math.ceil(even / step) * step, self._program.capacity)
            yield span[:length]
            span = span[length:]

    def _timed(self, chunk: range) -> list[np.ndarray]:
        start = time.perf_counter()
        arrays = self._program(chunk)
        self._length = paced(len(chunk), time.perf_counter() - start, _CHUNK_SECONDS)
        return arrays


def paced(length: int, took: float, target: float) -> int:
    """The length that should take `target` seconds, given how long `length` took."""
    return math.ceil(length * target / max(took, target / _GROWTH))


def place(arrays: Sequence[np.ndarray], start: int, parts: Sequence[np.ndarray]) -> None:
    for whole, part in zip(arrays, parts, strict=True):
        whole[start : start + len(part)] = part
