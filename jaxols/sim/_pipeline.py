"""A replication's way from key to disk: trace, compile, resume, compute, save."""

import functools
import pickle
import random
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxols._inputs import limits, warn
from jaxols._inputs.progress import progress_bar, say, skip
from jaxols._jax.removal import Effort
from jaxols.sim._arguments import Options
from jaxols.sim._checkpoint import fingerprint
from jaxols.sim._checkpoint.files import locked
from jaxols.sim._checkpoint.format import gaps
from jaxols.sim._checkpoint.resume import Claimant, resume
from jaxols.sim._checkpoint.store import Store, inspect
from jaxols.sim._engine import workers
from jaxols.sim._engine.hosts import Hosts
from jaxols.sim._engine.runner import Runner
from jaxols.sim._engine.schedule import run_spans
from jaxols.sim._engine.signals import Signals
from jaxols.sim._engine.trial import Traced
from jaxols.sim._results import Stacked

_AHEAD = 16  # the programs of a sweep that may wait to run, as each holds memory


class Condition(NamedTuple):
    """One run of a traced trial."""

    traced: Traced
    values: Mapping[str, Any] = {}  # of its traced keywords
    folder: Path | None = None
    described: Any = None  # for a sweep's manifest
    shown: str = ""  # for messages


def _shown(traced: Traced) -> tuple[str, bytes]:
    """The trial's hash, and the global generators' states, which any draw from them changes."""
    return fingerprint.digest(traced), pickle.dumps(
        (np.random.get_state(legacy=False), random.getstate())
    )


def trace(
    trial: Callable[..., Any], key: jax.Array, values: Mapping[str, Any] | None = None
) -> Traced:
    """Trace the trial twice. The traces differ if it draws from anything but its key."""
    if _shown(traced := Traced(trial, key, values)) != _shown(Traced(trial, key, values)):
        raise ValueError(
            "The trial draws from np.random or another generator than its key, or reads something "
            "else that changes. It is traced, so every replication would get the same draw. Use "
            "jax.random with the key, or draw inside sim.on_host from np.random.default_rng(key). "
            "For a fixed design, draw it outside the trial."
        )
    return traced


def check_fits(size: int) -> None:
    """Refuse results too large to hold. NumPy allocates lazily, and would fail only days later."""
    if size > (memory := limits.host_bytes()):
        raise MemoryError(
            f"The results would take {size / 2**30:,.1f} GiB, but this host has "
            f"{memory / 2**30:,.1f} GiB. Summarize inside the trial, so that it returns less."
        )


class Pipeline:
    """What the conditions of one call share. Only the first process touches a checkpoint."""

    def __init__(self, options: Options, hosts: Hosts, signals: Signals, bar: Any) -> None:
        self.options, self.hosts, self._signals, self._bar = options, hosts, signals, bar
        self._runners: dict[Traced, Runner] = {}
        self._digest = functools.cache(fingerprint.digest)
        self._doubted = False
        self.compilers = ThreadPoolExecutor(min(hosts.cores, _AHEAD), "jaxols-compiler")

    def _runner(self, traced: Traced) -> Runner:
        if traced not in self._runners:
            sizes = self.options.replications, self.options.chunk_size
            self._runners[traced] = Runner(traced, self.hosts.devices, *sizes)
        return self._runners[traced]

    def prepare(self, traced: Traced) -> None:
        """Start to compile a later condition. An error is met again when its turn comes."""
        if traced not in self._runners and len(self._runners) < _AHEAD:
            self.compilers.submit(self._runner(traced).program.compiled, Effort.QUICK)

    @contextmanager
    def compiling(self, shown: str) -> Iterator[None]:
        """Show on the progress bar that this condition is compiling."""
        say(self._bar, f"compiling {shown}".strip())
        yield
        self._bar.set_postfix_str(shown, refresh=False)

    def release(self, traced: Traced) -> None:
        """Free a compiled program that no later condition needs."""
        self._runners.pop(traced, None)

    def _doubt(self, message: str) -> None:
        if not self._doubted:
            self._doubted = True
            warn(message)

    def _agree(self, condition: Condition) -> None:
        traced, hosts = condition.traced, self.hosts
        if hosts.size == 1:
            return
        run = traced.key_data.tolist(), self.options.replications, traced.layout
        hosts.agree((*run, condition.folder is None))
        first, *others = hosts.gather(fingerprint.sketch(traced, condition.values))
        if not all(fingerprint.alike(first, other) for other in others):
            raise ValueError(
                "The processes differ in their trial, or in the constants that it closes over. "
                "The likely cause is a draw without a seed at the top of the script, or data that "
                "depends on the process. Seed that draw, so that every process has the same trial."
            )

    def _team(self, condition: Condition) -> workers.Workers:
        hosts, count = self.hosts, self.options.replications
        with self.compiling(condition.shown):
            (runner := self._runner(condition.traced)).use(condition.values)
        wanted = self.options.workers or runner.default_workers(hosts.cores, count)
        return workers.Workers(runner, min(wanted, count), hosts.cores)

    def run(self, condition: Condition) -> Stacked:
        """One condition's results. Nothing is compiled if they are all stored."""
        traced, folder = condition.traced, condition.folder
        hosts, count, stack = self.hosts, self.options.replications, ExitStack()
        self._bar.set_postfix_str(condition.shown, refresh=False)
        self._agree(condition)
        results, missing = Stacked(traced.layout.empty(count), {}), [range(count)]
        team = functools.cache(lambda: stack.enter_context(self._team(condition)))
        store: Store | None = None

        def replay(spans: list[range]) -> Stacked:
            return workers.compute(team(), spans)

        def restore(folder: Path) -> tuple[list[tuple[int, int]], list[Any]]:
            nonlocal store
            inspect(folder)  # before a lock file is left in someone else's folder
            stack.enter_context(locked(folder))
            values = {name: condition.described[name] for name in condition.values}
            mark = fingerprint.fingerprint(self._digest(traced), values, hosts.devices[0])
            trial = Claimant(traced, mark, replay, self.options.trust_checkpoint, self._doubt)
            store = resume(folder, trial, condition.described, results)
            left = [(gap.start, gap.stop) for gap in gaps(store.spans, count)]
            return left, results.listed(range(count))

        def receive(chunks: list[workers.Finished]) -> None:
            for span, (parts, failures) in chunks:
                for array, part in zip(results.arrays, parts, strict=True):
                    array[span.start : span.stop] = part
                results.failures.update(failures)
            if store:
                store.add([chunk.span for chunk in chunks], results)
            for chunk in chunks:
                self._bar.update(len(chunk.span))

        def save() -> None:
            if store:
                store.save(results)

        with stack:
            if folder:
                left, failures = hosts.lead(restore, folder)
                missing = [range(*gap) for gap in left]
                results.note(failures)
            for span in gaps(missing, count):
                hosts.share(results.arrays, span)
                skip(self._bar, len(span))
            if missing:
                run_spans(hosts, team(), self._signals, missing, receive, save)
            if folder:
                hosts.lead(lambda: store.finish(count) if store else None)
        return results


@contextmanager
def pipeline(options: Options, conditions: int) -> Iterator[Pipeline]:
    with Signals() as signals:
        hosts, total = Hosts(options.devices), options.replications * conditions
        with progress_bar(options.progress, total, leader=hosts.rank == 0) as bar:
            runs = Pipeline(options, hosts, signals, bar)
            try:
                yield runs
            finally:
                runs.compilers.shutdown(cancel_futures=True)
