import dataclasses
import errno
import io
import json
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from runs import assert_same, draw, run, snapshot

from jaxols import sim
from jaxols.sim._checkpoint.files import locked, write_atomically
from jaxols.sim._checkpoint.store import Store
from jaxols.sim._engine.trial import Traced
from jaxols.sim._results import Stacked

# Written by `simulate(varied, key(0), ...)` with 3 and then 5 replications. Never regenerate it.
VERSION_1 = Path(__file__).with_name("checkpoint_v1")


class Pair(NamedTuple):
    lower: jax.Array
    upper: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Record:
    draw: jax.Array
    absent: None
    label: str = dataclasses.field(default="fixed", metadata={"static": True})


def varied(key):
    u = jax.random.uniform(key, (2,), jnp.float32)
    return {
        "key": key,
        "half": u.astype(jnp.bfloat16),
        "pair": Pair(u[0], u[1] > 0.5),
        "record": Record(jax.lax.complex(u[0], u[1]), None),
        "rest": [(), {3: jnp.int8(7), 10: jnp.zeros((0, 2), jnp.float32)}, None],
    }


@pytest.fixture(scope="module")
def unbroken():
    return run(None, 300)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    for replications in (40, 70, 100):
        run(folder, replications)
    return folder


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


def test_a_run_extends_with_another_chunk_size_and_never_shrinks(store, unbroken):
    before = snapshot(store)
    assert_same(run(store, 10), unbroken[:10])
    assert snapshot(store) == before
    assert_same(run(store, 300, chunk_size=7), unbroken)
    assert_same(sim.load(store), unbroken)
    del before["notes.json"]
    assert snapshot(store).items() > before.items()


def test_the_loss_of_a_finished_runs_last_part_is_noticed(store, unbroken):
    run(store, 300)
    max(store.glob("part-*")).unlink()
    with pytest.raises(ValueError, match=r"lacks replications .* to 299"):
        sim.load(store)
    run(store, 300)
    assert_same(sim.load(store), unbroken)


def test_only_our_own_scratch_files_are_cleared(store):
    ours, theirs = store / f".writing-{'0' * 32}", store / ".writing-notes.md"
    ours.touch()
    theirs.touch()
    run(store, 10)
    assert theirs.exists() and not ours.exists()


def test_every_kind_of_result_is_stored_and_resumed(tmp_path):
    run(tmp_path, 3, varied)
    results = run(tmp_path, 6, varied)
    assert isinstance(results["record"], Record) and isinstance(results["pair"], Pair)
    assert_same(
        jax.tree.map(lambda a: a[2], results), varied(jax.random.fold_in(jax.random.key(0), 2))
    )
    loaded = sim.load(tmp_path)
    assert_same(loaded, results)
    assert loaded["pair"]._fields == Pair._fields
    assert loaded["record"].absent is None
    assert (loaded["rest"][0], list(loaded["rest"][1]), loaded["rest"][2]) == ((), [3, 10], None)


def test_version_1_is_still_read_and_extended(tmp_path):
    expected = run(None, 8, varied)
    assert_same(sim.load(VERSION_1), jax.tree.map(lambda a: a[:5], expected))
    assert_same(run(shutil.copytree(VERSION_1, tmp_path / "run"), 8, varied), expected)


def test_numpy_alone_reads_the_files(store, unbroken):
    with np.load(store / "part-0000000040-0000000070.npz", allow_pickle=False) as part:
        assert_same(part["leaf_0"], unbroken[40:70])


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "renamed", "foreign"])
def test_a_damaged_part_is_named_and_recomputed_once_deleted(store, unbroken, damage, tmp_path):
    part = store / "part-0000000040-0000000070.npz"
    data = part.read_bytes()
    if damage == "foreign":
        run(tmp_path / "other", 40, seed=1), run(tmp_path / "other", 70, seed=1)
        shutil.copy(tmp_path / "other" / part.name, part)
    elif damage == "renamed":
        shutil.copy(store / "part-0000000070-0000000100.npz", part)
    else:
        flipped = data.replace(unbroken[50].tobytes(), unbroken[51].tobytes())
        part.write_bytes({"empty": b"", "cut": data[:-30], "flipped": flipped}[damage])
    with pytest.raises(ValueError, match=f"{part.name} is damaged.* 40 to 69"):
        sim.load(store)
    if damage == "cut":
        before = snapshot(store)
        with pytest.raises(ValueError, match="is damaged"):
            run(store, 200)
        assert snapshot(store) == before
        part.unlink()
        with pytest.raises(ValueError, match="lacks replications 40 to 69"):
            sim.load(store)
        assert_same(run(store, 200), unbroken[:200])
        assert_same(sim.load(store), unbroken[:200])


def test_no_flipped_bit_before_the_data_gives_wrong_values(tmp_path):
    expected = run(tmp_path, 20_000)
    (part,) = tmp_path.glob("*.npz")
    data = part.read_bytes()
    start = data.rindex(b"\x93NUMPY")
    for place, bit in np.ndindex(16, 8):
        changed = bytearray(data)
        changed[start + place] ^= 1 << bit
        part.write_bytes(changed)
        with pytest.raises(ValueError, match="is damaged"):
            sim.load(tmp_path)
    part.write_bytes(data)
    assert_same(sim.load(tmp_path), expected)


def test_a_failing_disk_is_not_called_damage(store, monkeypatch):
    class Stale(io.BytesIO):
        def read(self, *_):
            raise OSError(errno.ESTALE, "Stale file handle")

    monkeypatch.setattr("jaxols.sim._checkpoint.format.open", lambda *_: Stale(), raising=False)
    with pytest.raises(OSError, match="Stale file handle"):
        sim.load(store)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:50], "is damaged"),
        (lambda text: text.replace("float64", "int64"), "checksum"),
        (lambda text: text.replace('"version": 3', '"version": 4'), "Upgrade jaxols"),
        (lambda text: '{"epoch": 3}', "not the manifest"),
    ],
)
def test_a_bad_manifest_is_refused(store, edit, message):
    manifest = store / "checkpoint.json"
    manifest.write_text(edit(manifest.read_text()))
    before = snapshot(store)
    for call in (sim.load, lambda folder: run(folder, 200)):
        with pytest.raises(ValueError, match=message):
            call(store)
    assert snapshot(store) == before


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_manifest_saved_by_an_editor_is_read(store, unbroken, encoding):
    manifest = store / "checkpoint.json"
    text = json.dumps(json.loads(manifest.read_text()), indent="\t", sort_keys=True)
    manifest.write_text(text, encoding=encoding, newline="\r\n")
    assert_same(sim.load(store), unbroken[:100])


def test_other_folders_are_left_alone(tmp_path):
    with pytest.raises(FileNotFoundError, match="no checkpoint"):
        sim.load(tmp_path)
    (tmp_path / "thesis.tex").write_text("words")
    with pytest.raises(ValueError, match=r"holds 'thesis\.tex'"):
        run(tmp_path, 5)
    with pytest.raises(ValueError, match="not a checkpoint"):
        sim.load(tmp_path)
    with pytest.raises(ValueError, match="is a file"):
        run(tmp_path / "thesis.tex", 5)
    assert snapshot(tmp_path) == {"thesis.tex": b"words"}


def test_a_second_writer_is_refused_but_a_reader_is_not(store):
    with locked(store):
        with pytest.raises(BlockingIOError, match="Another run"):
            run(store, 200)
        assert len(sim.load(store)) == 100


def test_a_full_disk_loses_nothing(store, unbroken, monkeypatch):
    def fill(file, **members):
        file.write(b"PK")
        raise OSError(errno.ENOSPC, "No space left on device")

    before = snapshot(store)
    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", fill)
        with pytest.raises(OSError, match=r"No space left.*intact") as caught:
            run(store, 200)
    assert caught.value.errno == errno.ENOSPC
    assert snapshot(store) == before
    assert_same(run(store, 200), unbroken[:200])


def test_an_interrupt_saves_what_was_finished(tmp_path, unbroken, monkeypatch):
    counts = []

    def interrupt(bar, count):
        counts.extend([count] if count else [])
        if len(counts) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr("tqdm.tqdm.update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, 300, chunk_size=7)
    stored = sim.load(tmp_path)
    assert len(stored) >= 21
    assert_same(stored, unbroken[: len(stored)])


def test_small_parts_are_merged_and_leftovers_ignored(tmp_path, unbroken, monkeypatch):
    monkeypatch.setattr("jaxols.sim._checkpoint.store._SAVE_SECONDS", 0)
    traced = Traced(draw, jax.random.key(0))
    store = Store(tmp_path, traced, None, None)
    for start in range(0, 260, 2):
        store.add([range(start ^ 2, (start ^ 2) + 2)], Stacked([unbroken], {}))
        assert len(sim.load(tmp_path)) == (start + 2) // 4 * 4  # up to the first that is missing
    assert len(list(tmp_path.glob("*.npz"))) == 3
    # What a kill during a merge or a write leaves behind.
    (tmp_path / "part-0000000002-0000000004.npz").write_bytes(b"superseded")
    (tmp_path / ".writing").write_bytes(b"PK")
    assert_same(run(tmp_path, 300), unbroken)
    assert_same(sim.load(tmp_path), unbroken)
    assert not list(tmp_path.glob(".writing*"))


def test_a_lock_in_another_process_is_heeded_and_ours_survives_a_refusal(store):
    take = "import sys; from fcntl import *; flock(f := open(sys.argv[1], 'a'), LOCK_EX | LOCK_NB)"
    command = [
        sys.executable,
        "-c",
        f"{take}; print(flush=True); sys.stdin.read()",
        store / ".lock",
    ]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"\n"
        with pytest.raises(BlockingIOError, match="Another run"):
            run(store, 200)
    with locked(store):
        with pytest.raises(BlockingIOError, match="Another run"):
            run(store, 200)
        assert subprocess.run(command, input=b"", capture_output=True).returncode == 1


def test_two_writers_that_no_lock_parts_do_not_share_a_scratch_file(tmp_path):
    def first(file):
        file.write(b"fi")
        write_atomically(tmp_path / "b", lambda other: other.write(b"second"))
        file.write(b"rst")

    write_atomically(tmp_path / "a", first)
    assert snapshot(tmp_path) == {"a": b"first", "b": b"second"}
