"""Threads that keep every core busy with chunks, and share the cores with the libraries' own."""

import atexit
import queue
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from jaxols._jax import native
from jaxols.sim._engine.runner import Runner
from jaxols.sim._results import Stacked

# How long a run that is stopped waits for the chunks under way.
GRACE_SECONDS = 1.5


class Finished(NamedTuple):
    span: range
    results: Stacked


class _ThreadLimits:
    """The limits are process-wide, so they hold until the last overlapping run ends."""

    def __init__(self) -> None:
        self._lock, self._holders, self._limits = threading.Lock(), 0, ExitStack()

    @contextmanager
    def held(self, kernel_threads: int) -> Iterator[None]:
        with self._lock:
            self._limits.enter_context(ThreadpoolController().limit(limits=1, user_api="blas"))
            self._limits.callback(native.limit_threads, 0)
            native.limit_threads(kernel_threads)
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    self._limits.close()


_LIMITS = _ThreadLimits()


class Workers:
    """They take chunks from the spans that they are given, in order, each as soon as it is free.

    They are daemons, unlike an executor's threads, so that a process which is told to end need not
    wait for a replication that takes an hour.
    """

    def __init__(self, runner: Runner, count: int, cores: int) -> None:
        self.runner, self.count = runner, count
        self._cores, self._stack = cores, ExitStack()
        self._waiting: deque[range] = deque()
        self._changed, self._stopped = threading.Condition(), False
        self._finished: queue.SimpleQueue[Finished | BaseException] = queue.SimpleQueue()
        self._untaken = 0
        self._threads = [
            threading.Thread(target=self._work, name="jaxols", daemon=True) for _ in range(count)
        ]
        self.backlog = 0  # the replications that were given and have not been collected

    def __enter__(self) -> "Workers":
        busy = self.count * len(self.runner.devices)
        self._stack.enter_context(_LIMITS.held(max(1, self._cores // busy)))
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: Any) -> None:
        with self._stack:
            self.stop()

    def give(self, spans: Iterable[range]) -> None:
        with self._changed:
            for span in filter(None, spans):
                self._waiting.append(span)
                self.backlog += len(span)
            self._changed.notify_all()

    def collect(self, seconds: float) -> tuple[list[Finished], BaseException | None]:
        """What has finished, after waiting at most so long for something; and any error."""
        found = []
        with suppress(queue.Empty):
            found.append(self._finished.get(timeout=seconds))
            while True:
                found.append(self._finished.get_nowait())
        chunks = [each for each in found if isinstance(each, Finished)]
        with self._changed:
            self.backlog -= sum(len(chunk.span) for chunk in chunks)
            self._untaken -= len(found)
            self._changed.notify_all()
        return chunks, next((each for each in found if isinstance(each, BaseException)), None)

    def stop(self) -> None:
        """Start no more chunks, and give those under way a moment to finish."""
        with self._changed:
            if self._stopped:
                return
            self._stopped = True
            self._changed.notify_all()
        if not self._join():
            atexit.register(self._join)  # a callback that returns while Python exits can crash it

    def _join(self) -> bool:
        deadline = time.monotonic() + GRACE_SECONDS
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))
        return not any(thread.is_alive() for thread in self._threads)

    def _next(self) -> range | None:
        with self._changed:
            # A slow disk must not let finished chunks pile up.
            self._changed.wait_for(
                lambda: self._stopped or (self._waiting and self._untaken < 16 * self.count)
            )
            if self._stopped:
                return None
            # Chunks shrink toward the end, so that the workers finish together.
            length = self.runner.chunk_length(-(-sum(map(len, self._waiting)) // self.count))
            span = self._waiting.popleft()
            if span[length:]:
                self._waiting.appendleft(span[length:])
            self._untaken += 1
            return span[:length]

    def _work(self) -> None:
        try:
            if self.runner.traced.calls_back:  # OpenMP's limit is each thread's own
                ThreadpoolController().limit(limits=1, user_api="openmp")
            while chunk := self._next():
                self._finished.put(Finished(chunk, self.runner(chunk)))
        except BaseException as error:
            self._finished.put(error)


def compute(workers: Workers, spans: list[range]) -> Stacked:
    """The results of the ordered `spans`, one after another, in this process alone."""
    workers.give(spans)
    chunks: list[Finished] = []
    while workers.backlog:
        more, error = workers.collect(GRACE_SECONDS)
        if error:
            raise error
        chunks += more
    chunks.sort(key=lambda chunk: chunk.span.start)
    parts = zip(*(chunk.results.arrays for chunk in chunks), strict=True)
    failures = {i: each for chunk in chunks for i, each in chunk.results.failures.items()}
    return Stacked(list(map(np.concatenate, parts)), failures)
