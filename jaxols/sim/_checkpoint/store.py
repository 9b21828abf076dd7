"""A checkpoint's life: opening it for a run, adding to it, and reading it."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxols.sim._checkpoint import format as _format
from jaxols.sim._checkpoint.files import contents, write_atomically
from jaxols.sim._checkpoint.format import MANIFEST, Manifest
from jaxols.sim._engine.trial import Traced
from jaxols.sim._results import Layout, Stacked

_SAVE_SECONDS = 2.0
_PART_BYTES = 2**26
# Unmerged, a week's run would leave 300,000 files.
_MERGED_PARTS = 128


def inspect(folder: Path) -> Manifest | None:
    """The folder's manifest, or None if it is empty. Anything else in its place is refused."""
    names = contents(folder)
    if MANIFEST in names:
        return _format.read_manifest(folder)
    if _format.list_parts(folder):
        raise ValueError(f"{folder} holds results but no {MANIFEST}. Restore it from a copy.")
    if names:
        raise ValueError(
            f"{folder} is not the checkpoint of one run: it holds {names[0]!r} and no {MANIFEST}. "
            "Use a new or empty folder."
        )
    return None


def describe_key(impl: str, data: np.ndarray) -> dict[str, Any]:
    return {"impl": impl, "data": data.tolist()}


def refusal(folder: Path, reason: str, *, waivable: bool = False) -> ValueError:
    trust = (
        "If the difference is harmless, pass trust_checkpoint=True."
        if waivable
        else "trust_checkpoint=True does not waive this."
    )
    return ValueError(
        f"The checkpoint {folder} was made {reason}. It is unchanged: read it with sim.load, "
        f"and give this run a new folder. {trust}"
    )


def outdated(folder: Path, traced: Traced) -> Manifest | None:
    """The folder's manifest, if only the private arrays of its results differ from the trial's.

    A trial may return a whole `Fit`, whose private arrays change between versions of jaxols.
    """
    manifest, new = inspect(folder), traced.layout
    if manifest is None or manifest.key != describe_key(traced.key_impl, traced.key_data):
        return None
    old = manifest.layout
    public = [[(name, a.leaves[i]) for name, i in a.public.items()] for a in (old, new)]
    holds_design = any(name.endswith("._X") or "._factors." in name for name in old.names)
    changed = (old.names, old.leaves) != (new.names, new.leaves)
    return manifest if changed and holds_design and public[0] == public[1] else None


def set_aside(folder: Path, manifest: Manifest) -> Path:
    """Move the results into a checkpoint of their own. An interrupted move is simply resumed."""
    aside = folder / f"earlier-{manifest.checksum[:16]}"
    aside.mkdir(exist_ok=True)
    write_atomically(aside / MANIFEST, lambda file: file.write((folder / MANIFEST).read_bytes()))
    for part in folder.glob("part-*.npz"):
        part.replace(aside / part.name)
    return aside


class Store:
    """Saves rows of a run's arrays as they are finished. The caller holds the folder's lock."""

    def __init__(self, folder: Path, traced: Traced, condition: Any, fingerprint: Any) -> None:
        self.folder, self._fingerprint = folder, fingerprint
        self.spans = _format.list_parts(folder)
        key, layout = describe_key(traced.key_impl, traced.key_data), traced.layout
        manifest = inspect(folder)
        if manifest is None or not self.spans:
            manifest = _format.write_manifest(folder, key, condition, layout)
        if manifest.key != key:
            raise refusal(folder, "with another key")
        if (manifest.layout.names, manifest.layout.leaves) != (layout.names, layout.leaves):
            old, new = _listed(manifest.layout), _listed(layout)
            raise refusal(folder, f"by another trial, which returned {old} and not {new}")
        self.manifest = manifest
        self._stored = _format.joined(self.spans)
        self._unsaved: list[range] = []
        self._recent: list[range] = []  # this run's parts that may yet be merged
        self._saved_at = time.monotonic()

    def add(self, spans: list[range], results: Stacked) -> None:
        """Note finished rows, if any, and save when that is due."""
        self._unsaved = _format.joined([*self._unsaved, *spans])
        large = self._large(sum(map(len, self._unsaved)))
        if large or time.monotonic() - self._saved_at >= _SAVE_SECONDS:
            self.save(results)

    def save(self, results: Stacked) -> None:
        # Cleared first, so that a write which fails is not tried again on the way out.
        spans, self._unsaved = self._unsaved, []
        for span in spans:
            self._write(span, results)
            self._recent.append(span)
            self._saved_at = time.monotonic()
        if len(self._recent) >= _MERGED_PARTS:
            self._merge(results)

    def finish(self, count: int) -> None:
        """Record how many rows are stored, so that the loss of the last part can be noticed."""
        notes = _format.read_notes(self.folder, self.manifest)
        if notes.get("finished", 0) < count:
            _format.write_notes(self.folder, self.manifest, notes | {"finished": count})

    def _write(self, span: range, results: Stacked) -> None:
        stored = _format.joined([range(0), *self._stored, span])
        about = {"fingerprint": self._fingerprint, "unbroken": stored[0].stop}
        _format.write_part(self.folder, self.manifest, span, results, about)
        self._stored = stored

    def _merge(self, results: Stacked) -> None:
        recent, self._recent = self._recent, []
        for whole in _format.joined(recent):
            parts = [span for span in recent if span.start in whole]
            if len(parts) > 1 and not self._large(len(whole)):
                self._write(whole, results)
                for span in parts:
                    with suppress(OSError):  # Readers skip a part that lies inside another.
                        _format.part_path(self.folder, span).unlink()

    def _large(self, rows: int) -> bool:
        return rows * self.manifest.layout.row_bytes >= _PART_BYTES


def read_parts(
    folder: Path, manifest: Manifest, room: list[np.ndarray] | None = None
) -> tuple[Stacked, dict[range, dict[str, Any]]]:
    """The stored rows, in `room` if that is long enough, and what each part says of itself."""
    spans = _format.list_parts(folder)
    stop = spans[-1].stop if spans else 0
    found = Stacked(room if room and len(room[0]) >= stop else manifest.layout.empty(stop), {})
    parts = {span: _format.read_part(folder, manifest, span, found.arrays) for span in spans}
    for about in parts.values():
        found.note(about["failures"])
    return found, parts


def read_all(folder: Path, manifest: Manifest) -> Stacked:
    """The replications before the first that has not finished.

    It takes no lock, so a writer may add or merge parts meanwhile.
    """
    while True:
        finished = _format.read_notes(folder, manifest).get("finished", 0)
        spans = _format.list_parts(folder)
        try:
            (arrays, failures), parts = read_parts(folder, manifest)
            whole = max([finished, *(about["unbroken"] for about in parts.values())])
            missing = _format.gaps(parts, max(stop := len(arrays[0]), whole))
            if missing and missing[0].start < whole:
                raise ValueError(
                    f"The checkpoint {folder} lacks replications {missing[0].start} to "
                    f"{missing[0].stop - 1}. Run the simulation again to recompute them."
                )
            stop = missing[0].start if missing else stop
            kept = {i: failure for i, failure in failures.items() if i < stop}
            return Stacked([array[:stop] for array in arrays], kept)
        except (OSError, ValueError):
            if _format.list_parts(folder) == spans:
                raise


def _listed(layout: Layout) -> str:
    leaves = zip(layout.names, layout.leaves, strict=True)
    return "(" + ", ".join(f"{name}: {x.dtype}{list(x.shape)}" for name, x in leaves) + ")"
