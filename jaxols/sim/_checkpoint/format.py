"""The files of a checkpoint.

Users keep these files. A change in what they hold needs a new `VERSION`, and a reader for the old.

Each file is written under a scratch name, `.writing-...`, then synced and renamed. Readers ignore
other names. A checksum is the SHA-256 of JSON with sorted keys and no spaces.

`checkpoint.json` holds:
    format, version, run: "jaxols-checkpoint", 3, and a random identifier.
    key: `impl`, the generator's name, and `data`, from `jax.random.key_data`.
    condition: In a sweep, the values by name; otherwise null. Tuples and arrays are lists, a float
        that is not finite is `{"float": "inf"}` or the like, and a function, class, dtype or enum
        member is its name. The folder's name ends in 16 digits of this field's checksum.
    leaves: For each array of one replication: `dtype`, `shape`, and `key_impl` if it is key data.
    tree: null, an index into `leaves`, or an object with `kind` and `items`: a `tuple`, a `list`, a
        `dict` with `keys`, or a `record` with `keys` and `name`.
    checksum: Of `[run, key, condition, tree, leaves]`.

`part-START-STOP.npz` holds `leaf_0`, `leaf_1` and so on. A dtype that NumPy lacks is stored as its
bits, in unsigned integers. Every 128 parts are merged, if together they are under 64 MiB. The
member `about` is JSON text:
    checksum, start, stop: The manifest's, and the part's range.
    fingerprint: A digest of the `trial`, and its `software`, with the device's kind and the kernel.
    failures: For each replication whose host step failed: its number, the message, and the leaves
        that it spoils.
    unbroken: How many replications were then stored without a gap. A gap before the largest such
        count is a lost part, and one after it unfinished work.

`notes.json` is optional, and is ignored unless its `checksum` is that of `[the manifest's checksum,
notes]`. Its `notes` hold `passed`, digests of the replays that need no repeating; `defaults`, those
that a later grid named; and `finished`, the most replications that a run has completed, which shows
if the last part is lost.

Versions 1 and 2 keep their manifests, and their parts have no `failures`. Version 1 wrote its parts
in order, with no `fingerprint` or `unbroken`.
"""

import hashlib
import io
import json
import re
import uuid
import zipfile
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxols.sim._checkpoint.files import contents, write_atomically
from jaxols.sim._results import Layout, Leaf, Stacked

FORMAT = "jaxols-checkpoint"
VERSION = 3
MANIFEST, NOTES = "checkpoint.json", "notes.json"
_PART = re.compile(r"part-([0-9]{10})-([0-9]{10})\.npz")
_CHECKED = ("run", "key", "condition", "tree", "leaves")


class Manifest(NamedTuple):
    """What a run is. It is written once; its checksum ties each part to it."""

    key: dict[str, Any]
    condition: dict[str, Any] | None
    layout: Layout
    checksum: str


def write_manifest(folder: Path, key: Any, condition: Any, layout: Layout) -> Manifest:
    leaves = [
        {"dtype": leaf.dtype.name, "shape": leaf.shape, "key_impl": leaf.key_impl}
        for leaf in layout.leaves
    ]
    fields: dict[str, Any] = {"format": FORMAT, "version": VERSION, "run": uuid.uuid4().hex}
    fields |= {"key": key, "condition": condition, "tree": layout.tree, "leaves": leaves}
    fields["checksum"] = _checksum(fields)
    text = json.dumps(fields, indent=2, allow_nan=False) + "\n"
    write_atomically(folder / MANIFEST, lambda file: file.write(text.encode()))
    return Manifest(key, condition, layout, fields["checksum"])


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    damaged = f"{path} is damaged ({{}}). Restore it from a copy; the npz files hold the results."
    try:
        # From bytes, so that json detects the encoding that an editor may have saved it in.
        fields = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(damaged.replace("{}", str(error))) from None
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise ValueError(f"{path} is not the manifest of a jaxols checkpoint. Use another folder.")
    version = fields.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"The checkpoint {folder} has format version {version}, and this jaxols reads up to "
            f"version {VERSION}. Upgrade jaxols."
        )
    if version not in range(1, VERSION + 1):
        raise ValueError(damaged.replace("{}", f"its version is {version!r}"))
    if any(name not in fields for name in _CHECKED) or fields.get("checksum") != _checksum(fields):
        raise ValueError(damaged.replace("{}", "it does not match its checksum"))
    leaves = tuple(
        Leaf(jnp.dtype(leaf["dtype"]), tuple(leaf["shape"]), leaf["key_impl"])
        for leaf in fields["leaves"]
    )
    layout = Layout(fields["tree"], leaves)
    return Manifest(fields["key"], fields["condition"], layout, fields["checksum"])


def part_path(folder: Path, span: range) -> Path:
    return folder / f"part-{span.start:010d}-{span.stop:010d}.npz"


def list_parts(folder: Path) -> list[range]:
    """The stored spans in order, without those that lie inside a merged one."""
    matches = filter(None, map(_PART.fullmatch, contents(folder)))
    spans = [range(int(match[1]), int(match[2])) for match in matches]
    kept: list[range] = []
    for span in sorted(spans, key=lambda span: (span.start, -span.stop)):
        if not kept or span.stop > kept[-1].stop:
            kept.append(span)
    return kept


def gaps(spans: Iterable[range], stop: int) -> list[range]:
    """The stretches of `range(stop)` that the ordered `spans` leave out."""
    found, reached = [], 0
    for span in [*spans, range(stop, stop)]:
        found.append(range(reached, min(span.start, stop)))
        reached = max(reached, span.stop)
    return [gap for gap in found if gap]


def joined(spans: Iterable[range]) -> list[range]:
    """The spans in order, with those that touch or overlap made one."""
    found: list[range] = []
    for span in sorted(spans, key=lambda span: span.start):
        if found and span.start <= found[-1].stop:
            found[-1] = range(found[-1].start, max(found[-1].stop, span.stop))
        else:
            found.append(span)
    return found


def write_part(
    folder: Path,
    manifest: Manifest,
    span: range,
    results: Stacked,
    about: dict[str, Any],
) -> None:
    about = {"checksum": manifest.checksum, "start": span.start, "stop": span.stop, **about}
    members: dict[str, Any] = {"about": json.dumps(about | {"failures": results.listed(span)})}
    for i, array in enumerate(results.arrays):
        members[f"leaf_{i}"] = array[span.start : span.stop].view(_stored_as(array.dtype))
    write_atomically(part_path(folder, span), lambda file: np.savez(file, **members))


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # Read whole: NumPy stops where the header says the array ends, before the checksum is checked.
    return np.lib.format.read_array(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)


def read_part(
    folder: Path, manifest: Manifest, span: range, arrays: Sequence[np.ndarray]
) -> dict[str, Any]:
    """Fill rows `span` of `arrays`, and return the part's `about`."""
    path = part_path(folder, span)
    with open(path, "rb") as file:
        data = file.read()  # first, so that the disk's errors are not taken for damage
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        about = json.loads(_member(archive, "about").item())
        if about["checksum"] != manifest.checksum:
            raise ValueError("it belongs to another run")
        if (about["start"], about["stop"]) != (span.start, span.stop):
            raise ValueError("it holds other replications than its name says")
        for i, array in enumerate(arrays):
            rows = array[span.start : span.stop].view(_stored_as(array.dtype))
            if (stored := _member(archive, f"leaf_{i}")).shape != rows.shape:
                raise ValueError(f"leaf_{i} has shape {stored.shape}, not {rows.shape}")
            np.copyto(rows, stored, casting="equiv")
    except Exception as error:  # zipfile and NumPy raise a dozen kinds on damaged input
        if isinstance(error, MemoryError) or getattr(error, "errno", None):
            raise
        raise ValueError(
            f"{path} is damaged ({error}). Delete that file and run the simulation again: "
            f"only replications {span.start} to {span.stop - 1} will be recomputed."
        ) from None
    # Version 1 wrote its parts in order, and no fingerprint. Neither it nor 2 kept failures.
    return {"unbroken": span.stop, "fingerprint": None, "failures": [], **about}


def write_notes(folder: Path, manifest: Manifest, notes: dict[str, Any]) -> None:
    text = json.dumps({"notes": notes, "checksum": checksum([manifest.checksum, notes])}, indent=2)
    write_atomically(folder / NOTES, lambda file: file.write(text.encode()))


def read_notes(folder: Path, manifest: Manifest) -> dict[str, Any]:
    """The run's notes. Damaged or foreign ones count as empty, which costs only a replay."""
    with suppress(FileNotFoundError, ValueError, LookupError, TypeError):
        found = json.loads((folder / NOTES).read_bytes())
        if found["checksum"] == checksum([manifest.checksum, found["notes"]]):
            return found["notes"]
    return {}


def read_condition(folder: Path, manifest: Manifest) -> dict[str, Any]:
    """A sweep's condition, with the defaults that later grids have named."""
    return (manifest.condition or {}) | read_notes(folder, manifest).get("defaults", {})


def _stored_as(dtype: np.dtype) -> np.dtype:
    """npy has no name for bfloat16 and its kin, so their bits are stored as integers."""
    return dtype if dtype.type.__module__ == "numpy" else np.dtype(f"u{dtype.itemsize}")


def checksum(value: Any) -> str:
    text = json.dumps(value, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def _checksum(fields: dict[str, Any]) -> str:
    return checksum([fields[name] for name in _CHECKED])
