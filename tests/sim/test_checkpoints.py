import dataclasses
import errno
import functools
import io
import json
import shutil
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import jaxols
from jaxols import sim
from jaxols.sim._checkpoint.files import locked
from jaxols.sim._checkpoint.fingerprint import digests
from jaxols.sim._checkpoint.replay import first_difference
from jaxols.sim._checkpoint.store import Store
from jaxols.sim._engine.trial import Traced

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


def draw(key):
    return jax.random.uniform(key)


def run(folder, replications, trial=draw, seed=0, **options):
    return sim.simulate(trial, jax.random.key(seed), replications, checkpoint=folder, **options)


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_same(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert (a.dtype, a.shape) == (b.dtype, b.shape)
        assert (a == b).all()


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
    assert snapshot(store).items() > before.items()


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


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "another key"),
        ({"trial": lambda key: draw(key) * (1 + 1e-11)}, "another trial: value in replication"),
        ({"trial": lambda key: jnp.minimum(draw(key), 0.95)}, "another trial"),
        ({"trial": lambda key: draw(key) * jnp.nan}, "and is nan"),
        ({"trial": lambda key: draw(key).astype(jnp.float32)}, "float64.* and not .*float32"),
        ({"trial": lambda key: {"u": draw(key)}}, r"and not \(u: "),
    ],
)
def test_a_changed_run_is_refused_and_changes_nothing(store, change, message):
    before = snapshot(store)
    with pytest.raises(ValueError, match=message):
        run(store, 200, **change)
    assert snapshot(store) == before


def test_another_jax_version_may_round_differently(store, unbroken, monkeypatch):
    monkeypatch.setattr(jax, "__version__", "99.0")
    with pytest.raises(ValueError, match="another trial"):
        run(store, 200, lambda key: draw(key) * (1 + 1e-8))
    assert_same(run(store, 200, lambda key: draw(key) * (1 + 1e-11))[:100], unbroken[:100])


def beyond(threshold):
    return lambda key: abs(jax.random.normal(key)) > threshold


@pytest.mark.parametrize("elsewhere", [False, True])
@pytest.mark.parametrize(
    ("count", "old", "new"),
    [
        (10**6, beyond(4.9), beyond(4.2)),
        (
            50,
            lambda k: (draw(k), 1e-6 * draw(k).astype("f")),
            lambda k: (draw(k), 2e-5 * draw(k).astype("f")),
        ),
        (
            3000,
            *(
                lambda k, t=t: sim.on_host(lambda x: x > t, np.True_)(draw(k))
                for t in (0.999, 0.997)
            ),
        ),
    ],
    ids=["rare", "tiny", "on-host"],
)
def test_a_changed_program_is_searched_for_its_effect(
    tmp_path, monkeypatch, count, old, new, elsewhere
):
    run(tmp_path, count, old)
    if elsewhere:
        monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false")
    with pytest.raises(ValueError, match="another trial"):
        run(tmp_path, count + 1, new)


def test_a_changed_program_that_cannot_be_checked_in_time_is_warned_of(store, monkeypatch):
    def rarely_other(key):
        return jnp.minimum(draw(key), 0.99999)

    with monkeypatch.context() as patch:
        patch.setattr("jaxols.sim._checkpoint.replay._LONG_SECONDS", 0)
        with pytest.warns(UserWarning, match="program has changed.* 16 of its 100 replications"):
            run(store, 110, rarely_other)
    run(store, 120, rarely_other)  # every stored result is what the new program gives


def test_the_same_program_resumes_anywhere_without_a_replay(store, unbroken, monkeypatch):
    monkeypatch.setenv("OPENBLAS_CORETYPE", "Sandybridge")
    monkeypatch.setattr("jaxols.sim._checkpoint.replay._replay", None)
    assert_same(run(store, 300, lambda renamed: jax.random.uniform(renamed)), unbroken)


def test_the_fingerprint_sees_options_constants_and_host_code():
    def with_data(data):
        return jax.jit(lambda key: jnp.asarray(data)[jax.random.randint(key, (), 0, len(data))])

    def fitting(**options):
        return lambda key: jaxols.fit(jax.random.normal(key, (4, 3)), np.ones(4), **options).coef

    def hosted(function):
        return lambda key: sim.on_host(function, np.float64(0))(draw(key))

    def trials():
        yield from (with_data(np.arange(10**5) == i) for i in (5, 6))
        yield from (fitting(unpenalized=[j]) for j in (0, 1))
        yield fitting(solver="svd")
        yield from (hosted(f) for f in (np.sin, np.cos, lambda x: x + 1, lambda x: x - 1))
        yield from (hosted(lambda x, m=m: m.alpha * x) for m in (Lasso(1.0), Lasso(2.0)))
        yield from (hosted(functools.partial(np.round, decimals=d)) for d in (1, 2))
        yield from (
            lambda key, n=n: jax.lax.fori_loop(0, n, lambda _, x: jnp.sin(x), draw(key))
            for n in (2, 3)
        )

    first, second = (
        [str(digests(Traced(t, jax.random.key(0)))) for t in trials()] for _ in range(2)
    )
    assert first == second
    assert len(set(first)) == len(first)


@pytest.mark.parametrize(
    ("edit", "single", "changed"),
    [
        (lambda x, i: (x[0] * (1 + 1e-6), *x[1:]), True, False),  # float32 on the way
        (lambda x, i: (x[0] * (1 + 1e-6), *x[1:]), False, True),
        (lambda x, i: (x[0] * (1 + 1e-3), *x[1:]), True, True),
        (lambda x, i: (x[0] + 1e-3 * (i == 5), *x[1:]), False, False),  # one ill-conditioned draw
        (lambda x, i: (x[0], -x[1], x[2]), False, False),  # zero but for rounding
        (lambda x, i: (x[0], x[1] + 1e-8, x[2]), False, True),
        (lambda x, i: (*x[:2], x[2] ^ (i == 5)), False, False),  # one comparison flipped
        (lambda x, i: (*x[:2], x[2] ^ (i % 100 == 0)), False, True),
    ],
)
def test_rounding_elsewhere_is_told_from_change(edit, single, changed):
    draws = np.random.default_rng(0).normal(size=1000)
    old = (draws, 1e-16 * draws, draws > 0)
    found = first_difference(
        old, edit(old, np.arange(1000)), single=single, exact=False, lenient=True
    )
    assert (found is not None) == changed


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
        (lambda text: text.replace('"version": 2', '"version": 3'), "Upgrade jaxols"),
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
        counts.append(count)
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
    store = Store(tmp_path, traced, None, {"fingerprint": None})
    for start in range(0, 260, 2):
        store.add([range(start ^ 2, (start ^ 2) + 2)], [unbroken])
        assert len(sim.load(tmp_path)) == (start + 2) // 4 * 4  # up to the first that is missing
    assert len(list(tmp_path.glob("*.npz"))) == 3
    # What a kill during a merge or a write leaves behind.
    (tmp_path / "part-0000000002-0000000004.npz").write_bytes(b"superseded")
    (tmp_path / ".writing").write_bytes(b"PK")
    assert_same(run(tmp_path, 300), unbroken)
    assert_same(sim.load(tmp_path), unbroken)
