"""The rule that decides whether stored results are this trial's."""

import functools
import logging
import time
import types
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from runs import assert_same, draw, run, snapshot
from sklearn.linear_model import Lasso

import jaxols
from jaxols import sim
from jaxols.sim._checkpoint import fingerprint, resume
from jaxols.sim._checkpoint.fingerprint import alike, digest, sketch
from jaxols.sim._engine.trial import Traced


@pytest.fixture
def store(tmp_path):
    run(tmp_path, 100)
    return tmp_path


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "another key"),
        ({"trial": lambda key: draw(key) * (1 + 1e-6)}, "another trial: value in replication"),
        ({"trial": lambda key: jnp.minimum(draw(key), 0.95)}, "another trial"),
        ({"trial": lambda key: draw(key) * jnp.nan}, "and is nan"),
        ({"trial": lambda key: draw(key).astype(jnp.float32)}, "float64.* and not .*float32"),
        ({"trial": lambda key: {"u": draw(key)}}, r"and not \(u: "),
    ],
)
def test_a_changed_run_is_refused_and_changes_nothing(store, change, message):
    before = snapshot(store)
    with pytest.raises(ValueError, match=f"{message}.*trust_checkpoint=True"):
        run(store, 200, **change)
    assert snapshot(store) == before


def test_an_edit_is_found_through_an_upgrade(store, monkeypatch):
    monkeypatch.setattr(jax, "__version__", "99.0")
    with pytest.raises(ValueError, match="another trial"):
        run(store, 200, lambda key: draw(key) * (1 + 1e-6))
    assert_same(run(store, 200, lambda key: draw(key) * (1 + 1e-11))[:100], run(None, 100))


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
@pytest.mark.long
def test_a_changed_program_is_searched_for_its_effect(
    tmp_path, monkeypatch, count, old, new, elsewhere
):
    run(tmp_path, count, old)
    if elsewhere:
        monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false")
    with pytest.raises(ValueError, match="another trial"):
        run(tmp_path, count + 1, new)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_an_edit_that_changes_one_replication_is_refused(tmp_path, monkeypatch, dtype):
    def capped(cap):
        return lambda key: jnp.minimum(draw(key), cap).astype(dtype)

    monkeypatch.setattr("jaxols.sim._checkpoint.resume._SECONDS", 0)
    second = float(np.sort(run(tmp_path, 200, capped(1.0)))[-2])
    for _ in range(2):
        with pytest.raises(ValueError, match="another trial"):
            run(tmp_path, 210, capped(second - 0.002))
    run(tmp_path, 210, capped(2.0))


def test_an_upgrade_that_cannot_be_checked_in_time_is_warned_of(store, monkeypatch):
    def rarely_other(key):
        return jnp.minimum(draw(key), 0.99999)

    monkeypatch.setattr("jaxols.sim._checkpoint.resume._SECONDS", 0)
    monkeypatch.setattr(jax, "__version__", "99.0")
    with pytest.warns(UserWarning, match="has changed.* 1 of its 100 replications"):
        run(store, 110, rarely_other)
    run(store, 120, rarely_other)  # the verdict is stored


def test_another_kind_of_device_replays(store, monkeypatch):
    def on_a_gpu(trial, values, device, right=fingerprint.fingerprint):
        return right(trial, values, types.SimpleNamespace(device_kind="NVIDIA H100"))

    monkeypatch.setattr(fingerprint, "fingerprint", on_a_gpu)
    with mock.patch.object(resume, "replay", wraps=resume.replay) as replay:
        assert_same(run(store, 300), run(None, 300))
    replay.assert_called_once()


def test_the_same_program_resumes_anywhere_without_a_replay(store, monkeypatch):
    monkeypatch.setenv("OPENBLAS_CORETYPE", "Sandybridge")
    monkeypatch.setattr("jaxols.sim._checkpoint.resume.replay", None)
    assert_same(run(store, 300, lambda renamed: jax.random.uniform(renamed)), run(None, 300))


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

    first, second = ([digest(Traced(t, jax.random.key(0))) for t in trials()] for _ in range(2))
    assert first == second
    assert len(set(first)) == len(first)


def square(edit=lambda X: X @ jnp.full(40, 0.3, X.dtype), blur=0):
    def trial(key):
        X = sim.standard_normal(key, 40, 40)
        X *= 1 + blur * jnp.sign(X[::-1])
        fit = jaxols.fit(X, edit(X))
        return fit.coef, jaxols.press(fit)

    return trial


def test_another_order_of_sums_resumes_at_n_equal_to_p(tmp_path):
    def coef(edit):
        return lambda key: square(edit)(key)[0]

    stored = run(tmp_path, 500, coef(lambda X: X @ jnp.full(40, 0.3, X.dtype)))
    assert_same(run(tmp_path, 510, coef(lambda X: X.sum(1) * 0.3))[:500], stored)


def test_an_upgrade_that_moves_the_draws_last_digits_is_not_blamed_on_the_trial(
    tmp_path, monkeypatch
):
    run(tmp_path, 500, square())
    monkeypatch.setattr(jax, "__version__", "99.0")
    with pytest.warns(UserWarning, match="version of Python, JAX or jaxols has changed") as caught:
        run(tmp_path, 500, square(lambda X: X.sum(1) * 0.3 + 1e-6 * X[0], blur=6e-8))
    assert len(caught) == 1 and "trial" not in str(caught[0].message).replace(str(tmp_path), "")


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.long
def test_no_edit_that_moves_a_result_passes_in_silence(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    dtype, scale = rng.choice(["float32", "float64"]), 10.0 ** rng.integers(-12, 12)
    share, factor = 10 ** rng.uniform(-2.5, 0), 1 + 10 ** rng.uniform(-2.5, 1)

    def trial(key, factor=1.0):
        u = draw(key)
        return u, (scale * (1 + u) * jnp.where(u < share, factor, 1)).astype(dtype)

    assert (run(tmp_path, 3000, trial)[0] < share).any()
    if seed % 2:
        monkeypatch.setattr(jax, "__version__", "99.0")
    with pytest.raises((ValueError, UserWarning), match=r"in replication \d+ was"):
        run(tmp_path, 3000, functools.partial(trial, factor=factor))


def test_trust_skips_the_replay_for_one_call_and_no_other_check(tmp_path):
    def timed(key):
        return sim.on_host(lambda _: time.perf_counter(), np.float64(0))(key) % 1

    stored = run(tmp_path, 5, timed)
    for _ in range(2):
        with pytest.raises(ValueError, match="pass trust_checkpoint=True"):
            run(tmp_path, 8, timed)
        assert_same(run(tmp_path, 8, timed, trust_checkpoint=True)[:5], stored)
    for change in {"seed": 1, "trial": timed}, {"trial": lambda key: timed(key)[None]}:
        with pytest.raises(ValueError, match="trust_checkpoint=True does not waive"):
            run(tmp_path, 8, **change, trust_checkpoint=True)
    with pytest.raises(TypeError, match="True or False"):
        run(tmp_path, 8, timed, trust_checkpoint="no")


def test_a_replay_that_passed_is_remembered_unless_its_note_is_damaged(tmp_path):
    calls = []

    def first(x):
        """Before."""
        return x

    def second(x):
        """After."""
        calls.append(x)
        return x

    def through(step):
        return lambda key: sim.on_host(step, np.float64(0))(draw(key))

    run(tmp_path, 50, through(first))
    for _ in range(3):
        run(tmp_path, 50, through(second))
        assert len(calls) == 50
    notes = tmp_path / "notes.json"
    notes.write_text(notes.read_text()[:-9])
    run(tmp_path, 50, through(second))
    assert len(calls) == 100


def test_a_change_that_no_fingerprint_shows_is_refused(tmp_path):
    settings = {"scale": 1.0}
    step = sim.on_host(lambda x: settings["scale"] * x, np.float64(0))
    run(tmp_path, 50, lambda key: step(draw(key)))
    settings["scale"] = 2.0
    with pytest.raises(ValueError, match="another trial"):
        run(tmp_path, 60, lambda key: step(draw(key)))


def test_a_finished_sweep_compiles_nothing_and_a_named_default_is_the_same(tmp_path, caplog):
    def trial(key, n, snr=4.0):
        return snr * jax.random.normal(key, (n,)).mean()

    def sweep(grid):
        return sim.sweep(trial, jax.random.key(0), 7, grid, checkpoint=tmp_path)

    first = sweep({"n": [2, 3]})
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        np.testing.assert_equal(sweep({"n": [2, 3]}), first)
        named = sweep({"n": [2, 3], "snr": [4.0]})
    assert not [message for message in caplog.messages if "Compiling jit(on_device)" in message]
    np.testing.assert_equal(named, first | {"snr": np.full(14, 4.0)})
    np.testing.assert_equal(sim.load(tmp_path), named)
    sweep({"n": [5], "snr": [4.0, 1.0]}), sweep({"n": [5]})
    assert len(list(tmp_path.iterdir())) == 4


@pytest.mark.parametrize("notes_lost", [False, True])
def test_an_edited_default_does_not_relabel_what_the_old_one_gave(tmp_path, notes_lost):
    def sweep(default, grid, checkpoint=tmp_path):
        def trial(key, snr=default):
            return snr * draw(key)

        traced = list(grid)
        return sim.sweep(trial, jax.random.key(0), 7, grid, traced=traced, checkpoint=checkpoint)

    sweep(4.0, {}), sweep(4.0, {"snr": [4.0]})
    grid = {"snr": [1.0, 4.0]}
    if notes_lost:
        next(tmp_path.glob("*/notes.json")).unlink()
        with pytest.raises(ValueError, match="another trial"):
            sweep(1.0, grid)
    else:
        np.testing.assert_equal(sweep(1.0, grid), sweep(1.0, grid, None))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("hosted", [False, True])
def test_processes_compare_constants_but_for_their_last_digits(dtype, hosted):
    def sketched(data):
        use = (
            sim.on_host(lambda x: (x * data).sum(), np.float64(0)) if hosted else lambda x: x * data
        )
        return sketch(Traced(lambda key: use(draw(key)), jax.random.key(0)), {})

    for size in 1, 7, 100_000:
        data, other = np.random.default_rng(size).normal(size=(2, size)).astype(dtype)
        ours = sketched(data)
        assert alike(ours, sketched(data * (1 + 4 * np.finfo(dtype).eps * np.sign(other))))
        for changed in other, np.append(data[:-1], data[-1] + 1), -data:
            assert not alike(ours, sketched(changed))
