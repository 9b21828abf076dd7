"""Opening a checkpoint for a run: its stored results, once they are known to be this trial's."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxols._inputs import warn
from jaxols.sim._checkpoint.format import Manifest, list_parts
from jaxols.sim._checkpoint.replay import Compute, Verdict, judge
from jaxols.sim._checkpoint.store import Store, outdated, read_parts, refusal, set_aside
from jaxols.sim._engine.trial import Traced


def _heed(folder: Path, verdict: Verdict) -> None:
    if verdict.change:
        raise refusal(folder, f"by another trial: {verdict.change}")
    if verdict.doubt:
        warn(
            f"The trial's program has changed since the checkpoint {folder} was made. "
            f"{verdict.doubt}, so the run resumes. If the change can affect any result, old and "
            "new results are now mixed: use a new folder."
        )


def _supersede(folder: Path, manifest: Manifest, traced: Traced, compute: Compute) -> None:
    """Make room to compute stored fits again, once their public arrays show the same trial."""
    spans, old = list_parts(folder), manifest.layout
    stored = old.empty(spans[-1].stop)
    unknown = {span: {"fingerprint": None} for span in read_parts(folder, manifest, spans, stored)}
    public = {traced.layout.public[name]: stored[i] for name, i in old.public.items()}
    _heed(folder, judge(compute, traced, public, unknown, {"fingerprint": None}))
    warn(
        f"The fits in {folder} are from another version of jaxols, and will be computed again. "
        f"sim.load reads the earlier ones from {set_aside(folder, manifest)}."
    )


def resume(
    folder: Path,
    traced: Traced,
    condition: Any,
    origin: dict[str, Any],
    compute: Compute,
    arrays: list[np.ndarray],
) -> Store:
    """Fill the stored rows of `arrays`. `origin` has the run's fingerprint and environment."""
    if (manifest := outdated(folder, traced)) and list_parts(folder):
        _supersede(folder, manifest, traced, compute)
    store = Store(folder, traced, condition, origin)
    if store.spans:
        wanted, stop = len(arrays[0]), store.spans[-1].stop
        stored = arrays if stop <= wanted else traced.layout.empty(stop)
        parts = read_parts(folder, store.manifest, store.spans, stored)
        _heed(folder, judge(compute, traced, dict(enumerate(stored)), parts, origin))
        if stored is not arrays:
            for array, longer in zip(arrays, stored, strict=True):
                array[:] = longer[:wanted]
    return store
