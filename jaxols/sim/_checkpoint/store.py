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
from jaxols.sim._results import Layout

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


def refusal(folder: Path, reason: str) -> ValueError:
    return ValueError(
        f"The checkpoint {folder} was made {reason}. It is unchanged: read it with sim.load, "
        "and give this run a new folder."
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
    """Saves rows of `arrays` as they are finished. The caller holds the folder's lock."""

    def __init__(self, folder: Path, traced: Traced, condition: Any, environment: Any) -> None:
        self.folder, self._environment = folder, environment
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
        self._manifest = manifest
        self._unsaved = range(0)
        self._recent: list[range] = []
        self._saved_at = time.monotonic()

    def read(self, arrays: list[np.ndarray]) -> list[range]:
        """Fill the stored rows of `arrays`. Returns the spans computed in this environment."""
        return [
            span
            for span in self.spans
            if _format.read_part(self.folder, self._manifest, span, arrays) == self._environment
        ]

    def add(self, span: range, arrays: list[np.ndarray]) -> None:
        if span.start != self._unsaved.stop:
            self.save(arrays)
            self._recent = []
        self._unsaved = range(self._unsaved.start if self._unsaved else span.start, span.stop)
        if time.monotonic() - self._saved_at >= _SAVE_SECONDS or self._large(self._unsaved):
            self.save(arrays)

    def save(self, arrays: list[np.ndarray]) -> None:
        span, merged = self._unsaved, []
        if not span:
            return
        # Cleared first, so that a write which fails is not tried again on the way out.
        self._unsaved = range(span.stop, span.stop)
        self._recent.append(span)
        if len(self._recent) == _MERGED_PARTS:
            whole = range(self._recent[0].start, span.stop)
            if not self._large(whole):
                span, merged = whole, self._recent[:-1]
            self._recent = []
        _format.write_part(self.folder, self._manifest, span, arrays, self._environment)
        self._saved_at = time.monotonic()
        for old in merged:
            with suppress(OSError):  # Readers skip a part that lies inside another.
                _format.part_path(self.folder, old).unlink()

    def _large(self, span: range) -> bool:
        return len(span) * self._manifest.layout.row_bytes >= _PART_BYTES


def read_all(folder: Path, manifest: Manifest) -> list[np.ndarray]:
    """Every stored replication. It takes no lock, so a writer may merge parts meanwhile."""
    while True:
        spans = _format.list_parts(folder)
        stop = spans[-1].stop if spans else 0
        try:
            if missing := _format.gaps(spans, stop):
                raise ValueError(
                    f"The checkpoint {folder} lacks replications {missing[0].start} to "
                    f"{missing[0].stop - 1}. Run the simulation again to recompute them."
                )
            arrays = manifest.layout.empty(stop)
            for span in spans:
                _format.read_part(folder, manifest, span, arrays)
            return arrays
        except (FileNotFoundError, ValueError):
            if _format.list_parts(folder) == spans:
                raise


def _listed(layout: Layout) -> str:
    leaves = zip(layout.names, layout.leaves, strict=True)
    return "(" + ", ".join(f"{name}: {x.dtype}{list(x.shape)}" for name, x in leaves) + ")"
