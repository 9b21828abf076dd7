"""Host threads that keep every core busy with chunks."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import threadpool_limits


def available_cores() -> int:
    """The cores that this process may use, which a scheduler may have made fewer than all."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _BlasLimit:
    """Holds BLAS to one thread. The limit is process-wide, so overlapping runs share it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limits = ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            self._limits.enter_context(threadpool_limits(1, user_api="blas"))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    self._limits.close()


_BLAS_LIMIT = _BlasLimit()


def run_chunks(
    run: Callable[[range], Any], chunks: Iterable[range], workers: int
) -> Generator[tuple[range, Any], None, None]:
    """Yield each chunk with its results, in order, computing only a few chunks ahead."""
    pending: deque[tuple[range, Future[Any]]] = deque()
    # The workers already fill the cores; BLAS's own threads would only compete with them.
    with _BLAS_LIMIT.held():
        pool = ThreadPoolExecutor(workers, thread_name_prefix="jaxols")
        try:
            for chunk in chunks:
                pending.append((chunk, pool.submit(run, chunk)))
                if len(pending) > 2 * workers:
                    oldest, future = pending.popleft()
                    yield oldest, future.result()
            for chunk, future in pending:
                yield chunk, future.result()
        finally:
            pool.shutdown(cancel_futures=True)
