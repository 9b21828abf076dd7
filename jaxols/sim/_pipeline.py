"""One run, from a traced trial to its stacked results: resume, compute, save."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from jaxols._inputs import warn
from jaxols._inputs.memory import host_bytes
from jaxols.sim._checkpoint.files import locked
from jaxols.sim._checkpoint.format import Manifest, gaps, list_parts, read_part
from jaxols.sim._checkpoint.replay import find_change
from jaxols.sim._checkpoint.store import Store, inspect, outdated, refusal, set_aside
from jaxols.sim._engine.hosts import Team
from jaxols.sim._engine.progress import skip
from jaxols.sim._engine.runner import Runner, place
from jaxols.sim._engine.trial import Traced
from jaxols.sim._results import Layout


def run(
    traced: Traced,
    replications: int,
    *,
    chunk_size: int | None,
    team: Team,
    bar: Any,
    folder: Path | None,
    condition: Any = None,
) -> list[np.ndarray]:
    """Each leaf of the trial's results, stacked. Only the first process touches `folder`."""
    team.agree((traced.key_data.tolist(), replications, traced.layout, folder is None))
    _check_fits(traced.layout, replications)
    arrays = traced.layout.empty(replications)
    store: Store

    def claim(folder: Path) -> None:
        inspect(folder)  # before a lock file is left in someone else's folder
        stack.enter_context(locked(folder))

    def resume(folder: Path) -> list[tuple[int, int]]:
        nonlocal store
        if (manifest := outdated(folder, traced)) and list_parts(folder):
            _supersede(folder, manifest, traced, runner)
        store = Store(folder, traced, condition, runner.environment)
        if store.spans:
            _restore(store, traced, runner, arrays)
        return [(gap.start, gap.stop) for gap in gaps(store.spans, replications)]

    with ExitStack() as stack:
        if folder:
            team.lead(claim, folder)
        runner = Runner(traced, team.devices, replications, chunk_size)
        missing = [range(replications)]
        if folder:
            missing = [range(*gap) for gap in team.lead(resume, folder)]
        for span in gaps(missing, replications):
            team.share(arrays, span)
            skip(bar, len(span))
        for span in missing:
            finished = stack.enter_context(closing(team.stream(runner, span)))
            try:
                for chunk, parts in finished:
                    place(arrays, chunk.start, parts)
                    if folder:
                        team.lead(lambda chunk: store.add(chunk, arrays), chunk)
                    bar.update(len(chunk))
            except BaseException:
                # On Ctrl-C too, and before waiting for the chunks that are under way.
                if folder and team.rank == 0:
                    store.save(arrays)
                raise
        if folder:
            team.lead(lambda: store.save(arrays))
    return arrays


def _restore(store: Store, traced: Traced, runner: Runner, arrays: list[np.ndarray]) -> None:
    wanted, stop = len(arrays[0]), store.spans[-1].stop
    stored = arrays if stop <= wanted else traced.layout.empty(stop)
    alike = store.read(stored)
    if runner.environment["platform"] != "cpu":
        alike = []  # Accelerators tune their kernels afresh in each process.
    leaves = dict(enumerate(stored))
    if change := find_change(runner, leaves, store.spans, alike, traced.uses_single_precision):
        raise refusal(store.folder, f"by another trial: {change}")
    if stored is not arrays:
        place(arrays, 0, [array[:wanted] for array in stored])


def _supersede(folder: Path, manifest: Manifest, traced: Traced, runner: Runner) -> None:
    """Make room to compute stored fits again, once their public arrays show the same trial."""
    spans, old = list_parts(folder), manifest.layout
    stored = old.empty(spans[-1].stop)
    for span in spans:
        read_part(folder, manifest, span, stored)
    public = {traced.layout.public[name]: stored[i] for name, i in old.public.items()}
    if change := find_change(runner, public, spans, [], traced.uses_single_precision):
        raise refusal(folder, f"by another trial: {change}")
    warn(
        f"The fits in {folder} are from another version of jaxols, and will be computed again. "
        f"sim.load reads the earlier ones from {set_aside(folder, manifest)}."
    )


def _check_fits(layout: Layout, replications: int) -> None:
    """NumPy reserves memory lazily, so without this the run would fail days later."""
    if (size := layout.row_bytes * replications) > (memory := host_bytes()):
        raise MemoryError(
            f"The results would take {size / 2**30:,.1f} GiB, but this host has "
            f"{memory / 2**30:,.1f} GiB. Summarize inside the trial, so that it returns less."
        )
