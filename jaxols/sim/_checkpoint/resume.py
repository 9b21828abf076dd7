"""Opening a checkpoint for a run: its stored results, once they are known to be this trial's."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxols._inputs import warn
from jaxols.sim._checkpoint import format as _format
from jaxols.sim._checkpoint.replay import Compute, replay
from jaxols.sim._checkpoint.store import Store, outdated, read_parts, refusal, set_aside
from jaxols.sim._engine.trial import Traced
from jaxols.sim._results import Stacked

_SECONDS, _SPOT_CHECK_SECONDS = 30.0, 1.0


class Claimant(NamedTuple):
    """The trial that asks for stored results."""

    traced: Traced
    fingerprint: dict[str, Any]
    compute: Compute
    trusted: bool
    doubt: Callable[[str], None]


def _vet(
    folder: Path,
    trial: Claimant,
    leaves: dict[int, Any],
    failed: list[int],
    origins: dict[range, Any],
    *,
    known: bool = False,
) -> None:
    """Replay the spans that came from `origins`: all of an edited trial's, and some of the rest."""
    now = trial.fingerprint["software"]
    for upgraded in () if trial.trusted else (False, True):
        spans = [
            s for s, old in origins.items() if ((old or {}).get("software") != now) == upgraded
        ]
        if not spans:
            continue
        seconds = _SPOT_CHECK_SECONDS if known else _SECONDS if upgraded else math.inf
        args = trial.compute, trial.traced, leaves, failed, _format.joined(spans), seconds
        found, total = replay(*args, upgraded=upgraded), sum(map(len, spans))
        if not found.alike:
            by = "by another trial" + ", or by a device or software that differs" * upgraded
            raise refusal(folder, f"{by}: {found.example}", waivable=True)
        edited = any((origins[s] or {}).get("trial") != trial.fingerprint["trial"] for s in spans)
        if found.differing or (edited and found.replayed < total and not known):
            result = f"{found.differing:,} differ, as rounding can make them: {found.example}"
            trial.doubt(
                "The device or the version of Python, JAX or jaxols has changed since the "
                f"checkpoint {folder} was made. {found.replayed:,} of its {total:,} replications "
                f"were run again, and {result if found.differing else 'agree'}. The run resumes. "
                "If an edit can affect any result, use a new folder."
            )


def _supersede(folder: Path, manifest: _format.Manifest, trial: Claimant) -> None:
    """Make room to compute stored fits again, once their public arrays show the same trial."""
    stored, parts = read_parts(folder, manifest)
    places = trial.traced.layout.public
    public = {places[name]: stored.arrays[i] for name, i in manifest.layout.public.items()}
    _vet(folder, trial, public, list(stored.failures), dict.fromkeys(parts), known=True)
    warn(
        f"The fits in {folder} are from another version of jaxols, and will be computed again. "
        f"sim.load reads the earlier ones from {set_aside(folder, manifest)}."
    )


def resume(folder: Path, trial: Claimant, condition: Any, results: Stacked) -> Store:
    """Fill the stored rows of `results`."""
    if (manifest := outdated(folder, trial.traced)) and _format.list_parts(folder):
        _supersede(folder, manifest, trial)
    store = Store(folder, trial.traced, condition, trial.fingerprint)
    stored, parts = read_parts(folder, store.manifest, results.arrays)
    old = _format.read_notes(folder, store.manifest)
    origins = {span: about["fingerprint"] for span, about in parts.items()}
    verdicts = {
        span: _format.checksum([span.start, span.stop, origin, trial.fingerprint])[:16]
        for span, origin in origins.items()
        if origin != trial.fingerprint
    }
    passed = set(old.get("passed", ()))
    strange = {span: origins[span] for span in verdicts if verdicts[span] not in passed}
    leaves, failed = dict(enumerate(stored.arrays)), list(stored.failures)
    _vet(folder, trial, leaves, failed, strange)
    if trial.traced.calls_back:  # whose fingerprint cannot show a file or a library that changed
        rest = {span: origin for span, origin in origins.items() if span not in verdicts}
        _vet(folder, trial, leaves, failed, rest, known=True)

    new = dict(old)
    if strange and not trial.trusted:
        new["passed"] = sorted(passed.union(verdicts.values()))
    if names := (condition or {}).keys() - (store.manifest.condition or {}).keys():
        new["defaults"] = old.get("defaults", {}) | {name: condition[name] for name in names}
    if new != old:
        _format.write_notes(folder, store.manifest, new)
    count = len(results.arrays[0])
    for array, longer in zip(results.arrays, stored.arrays, strict=True):
        if array is not longer:
            array[:] = longer[:count]
    results.failures.update({i: each for i, each in stored.failures.items() if i < count})
    return store
