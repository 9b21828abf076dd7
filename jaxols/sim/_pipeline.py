"""A replication's way from key to disk: trace, compile, resume, compute, save."""

import functools
import pickle
import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxols._inputs import limits, warn
from jaxols._inputs.progress import progress_bar, skip
from jaxols.sim._arguments import Options
from jaxols.sim._checkpoint import fingerprint
from jaxols.sim._checkpoint.files import locked
from jaxols.sim._checkpoint.format import gaps
from jaxols.sim._checkpoint.resume import resume
from jaxols.sim._checkpoint.store import Store, inspect
from jaxols.sim._engine import workers
from jaxols.sim._engine.hosts import Hosts
from jaxols.sim._engine.reach import reach
from jaxols.sim._engine.runner import Runner
from jaxols.sim._engine.schedule import run_spans
from jaxols.sim._engine.signals import Signals
from jaxols.sim._engine.trial import Traced

_GENERATORS = np.random.Generator, np.random.RandomState, random.Random


class Condition(NamedTuple):
    """One run of a traced trial."""

    traced: Traced
    values: Mapping[str, Any] = {}  # of its traced keywords
    folder: Path | None = None
    described: Any = None  # for a sweep's manifest
    shown: str = ""  # for messages


def _generator_states(trial: Callable[..., Any]) -> bytes:
    """Of the global random generators, and of those that the trial names."""
    named = [a for a in reach(trial, set()) if type(a) in _GENERATORS]
    return pickle.dumps((np.random.get_state(legacy=False), random.getstate(), named))


def trace(
    trial: Callable[..., Any], key: jax.Array, values: Mapping[str, Any] | None = None
) -> Traced:
    """Warns if the trial draws from something other than its key, which happens only once."""
    before = _generator_states(trial)
    traced = Traced(trial, key, values)
    drew = _generator_states(trial) != before
    if drew and not traced.uses_key:
        repeats = True
    else:  # fresh draws, or a fixed design from a seed: another trace tells them apart
        unsure = drew or not traced.uses_key
        repeats = unsure and fingerprint.digests(traced) != fingerprint.digests(
            Traced(trial, key, values)
        )
    if repeats:
        warn(
            "The trial draws from np.random or another generator than its key. It is traced once, "
            "so every replication gets the same draw. Use jax.random with the key, or draw inside "
            "sim.on_host from np.random.default_rng(key)."
        )
    return traced


def check_fits(size: int) -> None:
    """NumPy reserves memory lazily, so without this the run would fail days later."""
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
        self._fingerprint = functools.cache(fingerprint.fingerprint)
        self.failed, self.first_failure = 0, ""

    def release(self, traced: Traced) -> None:
        """Free a compiled program that no later condition needs."""
        del self._runners[traced]

    def run(self, condition: Condition) -> list[np.ndarray]:
        """Each leaf of the trial's results, stacked."""
        traced, values, folder, *_ = condition
        hosts, count = self.hosts, self.options.replications
        self._bar.set_postfix_str(condition.shown, refresh=False)
        hosts.agree((traced.key_data.tolist(), count, traced.layout, folder is None))
        arrays, missing, failures = traced.layout.empty(count), [range(count)], dict[int, str]()
        store: Store | None = None

        def claim(folder: Path) -> None:
            inspect(folder)  # before a lock file is left in someone else's folder
            stack.enter_context(locked(folder))

        def restore(folder: Path) -> list[tuple[int, int]]:
            nonlocal store
            origin = {
                "fingerprint": self._fingerprint(traced),
                "environment": fingerprint.environment(runner),
            }
            replay = functools.partial(workers.compute, team)
            store = resume(folder, traced, condition.described, origin, replay, arrays)
            return [(gap.start, gap.stop) for gap in gaps(store.spans, count)]

        def receive(chunks: list[workers.Finished]) -> None:
            for span, parts, failed in chunks:
                for array, part in zip(arrays, parts, strict=True):
                    array[span.start : span.stop] = part
                failures.update(failed)
            if store:
                store.add([chunk.span for chunk in chunks], arrays)
            for chunk in chunks:
                self._bar.update(len(chunk.span))

        def save() -> None:
            if store:
                store.save(arrays)

        with ExitStack() as stack:
            if folder:
                hosts.lead(claim, folder)
            if traced not in self._runners:
                self._runners[traced] = Runner(
                    traced, hosts.devices, count, self.options.chunk_size
                )
            (runner := self._runners[traced]).use(values)
            wanted = self.options.workers or runner.default_workers(hosts.cores, count)
            team = stack.enter_context(workers.Workers(runner, min(wanted, count), hosts.cores))
            if folder:
                missing = [range(*gap) for gap in hosts.lead(restore, folder)]
            for span in gaps(missing, count):
                hosts.share(arrays, span)
                skip(self._bar, len(span))
            run_spans(hosts, team, self._signals, missing, receive, save)
        self._note(failures, condition.shown)
        return arrays

    def _note(self, failures: dict[int, str], shown: str) -> None:
        if failures and not self.failed:
            i = min(failures)
            self.first_failure = (
                f"The first was replication {i}{f' of {shown}' * bool(shown)}: {failures[i]}. "
                f"Replay it by calling the trial with jax.random.fold_in(key, {i})."
            )
        self.failed += len(failures)


@contextmanager
def pipeline(options: Options, conditions: int) -> Iterator[Pipeline]:
    with Signals() as signals:
        hosts, total = Hosts(options.devices), options.replications * conditions
        with progress_bar(options.progress, total, leader=hosts.rank == 0) as bar:
            yield (made := Pipeline(options, hosts, signals, bar))
    if made.failed:
        count = "1 replication" if made.failed == 1 else f"{made.failed} replications"
        warn(f"A step on the host failed in {count}, whose floats are NaN. {made.first_failure}")
