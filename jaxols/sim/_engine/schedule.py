"""Handing replications to the processes, and their results back, until all are done or one stops.

Workers never wait for a meeting. At each, a process reports what it has finished and asks for
enough to last it beyond the next few, so a faster host takes more.
"""

import json
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxols.sim._engine.hosts import Hosts, described, rebuilt
from jaxols.sim._engine.signals import Signals
from jaxols.sim._engine.workers import Finished, Workers
from jaxols.sim._results import Stacked

_MEETING_SECONDS = 0.25
_CHUNKS_AHEAD = 8  # for each worker, if chunks take their usual tenth of a second

Report = dict[str, Any]


def _meet(
    hosts: Hosts, workers: Workers, report: Report, chunks: list[Finished]
) -> tuple[list[Report], list[Finished]]:
    """Exchange reports and finished chunks among all the processes."""
    if hosts.size == 1:
        return [report], chunks
    listed = [(c.span.start, c.span.stop, c.results.listed(c.span)) for c in chunks]
    head = json.dumps(report | {"chunks": listed}).encode()
    reports, everyone = [], []
    for message in hosts.exchange(
        b"".join([head, b"\n", *(a.tobytes() for c in chunks for a in c.results.arrays)])
    ):
        offset = message.index(b"\n") + 1
        reports.append(json.loads(message[:offset]))
        for start, stop, failures in reports[-1]["chunks"]:
            arrays = workers.runner.traced.layout.empty(stop - start)
            for a in arrays:
                a.reshape(-1).view(np.uint8)[:] = np.frombuffer(message, np.uint8, a.nbytes, offset)
                offset += a.nbytes
            everyone.append(Finished(range(start, stop), Stacked(arrays, {})))
            everyone[-1].results.note(failures)
    return reports, everyone


def take(spans: deque[range], count: int) -> list[range]:
    """Remove the first `count` replications."""
    taken = []
    while spans and count > 0:
        span = spans.popleft()
        taken.append(span[:count])
        if span[count:]:
            spans.appendleft(span[count:])
        count -= len(span)
    return taken


def _deal(hosts: Hosts, workers: Workers, left: deque[range], reports: list[Report]) -> None:
    """Share out the remaining replications. Every process computes the same shares."""
    everything = sum(map(len, left)) + sum(report["backlog"] for report in reports)
    hands = sum(report["workers"] for report in reports)
    for rank, report in enumerate(reports):
        fair = -(-everything * report["workers"] // hands)
        wanted = fair if hosts.size == 1 else min(report["wanted"], fair)
        taken = take(left, wanted - report["backlog"])
        if rank == hosts.rank:
            workers.give(taken)


def _collect(hosts: Hosts, workers: Workers) -> tuple[list[Finished], BaseException | None]:
    """Wait for a finished chunk; or among several processes, until their next exchange."""
    chunks, error, deadline = [], None, time.monotonic() + _MEETING_SECONDS
    while workers.backlog and not error and (seconds := deadline - time.monotonic()) > 0:
        more, error = workers.collect(seconds)
        chunks += more
        if hosts.size == 1:
            break
    return chunks, error


def run_spans(
    hosts: Hosts,
    workers: Workers,
    signals: Signals,
    spans: Sequence[range],
    receive: Callable[[list[Finished]], None],
    save: Callable[[], None],
) -> None:
    """Give `receive` every chunk, in every process. However the run ends, `save` is called last."""
    left, outstanding = deque(spans), sum(map(len, spans))
    error: BaseException | None = None

    def attempt(task: Callable[..., Any], *args: Any) -> Any:
        """Keep an error for the next exchange, as the other processes would wait there forever."""
        nonlocal error
        try:
            return task(*args)
        except BaseException as raised:
            error = error or raised

    def meet(chunks: list[Finished]) -> list[Report]:
        nonlocal outstanding
        report = {
            "workers": workers.count,
            "backlog": workers.backlog,
            "wanted": _CHUNKS_AHEAD * workers.count * workers.runner.chunk_length(),
            "signal": int(signals.received),
            "error": error and described(error),
        }
        reports, chunks = _meet(hosts, workers, report, chunks)
        signals.received = max(signals.received, *(report["signal"] for report in reports))
        outstanding -= sum(len(chunk.span) for chunk in chunks)
        attempt(receive, chunks)
        return reports

    with signals.held():
        try:
            reports = meet([])
            while outstanding and not any(r["signal"] or r["error"] for r in reports):
                _deal(hosts, workers, left, reports)
                chunks, failed = attempt(_collect, hosts, workers) or ([], None)
                error = error or failed
                reports = meet(chunks)
            if outstanding:
                attempt(save)  # in case the process is killed before the wait is over
                workers.stop()
                meet(workers.collect(0)[0])
        finally:
            attempt(save)  # also if another process has died
        # None may leave before the first has saved: losing a process can abort the others.
        reports = meet([])
        if error:
            raise error
        for rank, report in enumerate(reports):
            if report["error"]:
                raise rebuilt(report["error"], rank)
