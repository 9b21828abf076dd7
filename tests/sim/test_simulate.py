import logging
import random
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.base import BaseEstimator

import jaxols
from jaxols import sim
from jaxols._jax.removal import Effort
from jaxols.sim._engine.runner import Runner
from jaxols.sim._engine.sizing import cpu_width
from jaxols.sim._engine.trial import Traced


def trial(key):
    return {"bits": jax.random.bits(key, (3,), jnp.uint32), "pair": (jax.random.uniform(key), 1)}


@pytest.mark.parametrize("chunk_size", [None, 1, 7, 32, 1000])
def test_replication_i_is_the_trial_at_fold_in_i(chunk_size):
    key = jax.random.key(0)
    results = sim.simulate(trial, key, 100, chunk_size=chunk_size)
    alone = [trial(jax.random.fold_in(key, i)) for i in range(100)]
    expected = jax.tree.map(lambda *leaves: np.stack(leaves), *alone)
    jax.tree.map(np.testing.assert_array_equal, results, expected)


@pytest.mark.parametrize(
    ("trial", "vectorized"),
    [
        (jax.random.uniform, True),
        (lambda key: jax.random.uniform(key, (100, 100)).sum(), False),
        (lambda key: jnp.linalg.cholesky(jax.random.uniform(key, (2, 2))), False),
        (lambda key: jax.lax.cond(jax.random.bernoulli(key), jnp.sin, jnp.cos, 1.0), False),
        (lambda key: jax.lax.fori_loop(0, 10**8, lambda i, x: jnp.cos(x), 1.0), False),
    ],
)
def test_a_cpu_vectorizes_only_small_trials_without_lapack_or_branches(trial, vectorized):
    assert (cpu_width(Traced(trial, jax.random.key(0))) > 1) == vectorized


def test_a_small_fit_is_vectorized_and_computes_only_what_the_trial_returns():
    def trial(key):
        X = sim.standard_normal(key, 5, 9)
        return jaxols.fit(X[:, 1:], X[:, 0]).coef

    program = Runner(Traced(trial, jax.random.key(0)), jax.devices()[:1], 100, None).program
    assert program.width > 1
    assert 'outputs = "solution.coef"' in program.compiled(Effort.QUICK).as_text()


def test_a_run_longer_than_the_largest_chunk_has_every_replication():
    key, count = jax.random.key(0), 200_001
    expected = jax.vmap(lambda i: jax.random.bits(jax.random.fold_in(key, i)))(jnp.arange(count))
    np.testing.assert_array_equal(sim.simulate(jax.random.bits, key, count), expected)


@pytest.mark.parametrize(
    ("progress", "terminal", "shown"),
    [(None, False, False), (None, True, True), (True, False, True), (False, True, False)],
)
def test_the_bar_shows_where_someone_watches(progress, terminal, shown, capsys, monkeypatch):
    monkeypatch.setattr("jaxols._inputs.progress._QUIET_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    sim.simulate(lambda key: 1, jax.random.key(0), 50, progress=progress)
    out, err = capsys.readouterr()
    assert out == ""
    assert ("50/50" in err and "<00:00" in err and "rep" in err) if shown else err == ""


def test_results_too_large_for_the_host_are_refused_at_once():
    with pytest.raises(MemoryError, match="Summarize inside the trial"):
        sim.simulate(lambda key: jnp.zeros(10**6), jax.random.key(0), 10**9)


def test_a_raw_key_equals_a_typed_one():
    raw, typed = (sim.simulate(trial, make(3), 5) for make in (jax.random.PRNGKey, jax.random.key))
    np.testing.assert_array_equal(raw["bits"], typed["bits"])


def test_a_ragged_run_compiles_once(caplog):
    key = jax.random.key(0)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        sim.simulate(trial, key, 100, chunk_size=7)
    assert sum("XLA compilation" in message for message in caplog.messages) == 1


@pytest.mark.parametrize(("x64", "dtype"), [(True, np.float64), (False, np.float32)])
def test_the_callers_precision_is_used(x64, dtype):
    with jax.enable_x64(x64):
        draws = sim.simulate(jax.random.uniform, jax.random.key(0), 20, chunk_size=3)
    assert draws.dtype == dtype
    assert np.any(draws != draws.astype(np.float32)) == x64


def test_a_changed_closure_is_seen():
    shift = 0

    def shifted(key):
        return shift

    sim.simulate(shifted, jax.random.key(0), 2)
    shift = 5
    np.testing.assert_array_equal(sim.simulate(shifted, jax.random.key(0), 2), [5, 5])


def test_lapack_trials_finish_from_two_threads():
    def log_determinant(key):
        X = sim.standard_normal(key, 100, 200)
        return jnp.log(jnp.diagonal(jnp.linalg.cholesky(X @ X.T))).sum()

    def run(size):
        return sim.simulate(log_determinant, jax.random.key(0), 128, chunk_size=size)

    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_allclose(*pool.map(run, [64, 50]), rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"trial": 3}, TypeError, "trial must be a function"),
        ({"trial": lambda key: None}, ValueError, "no arrays"),
        ({"trial": lambda key: "text"}, TypeError, "returned a str"),
        ({"devices": 1000}, ValueError, "JAX sees only"),
        ({"devices": "cpu"}, TypeError, "devices must be a count or a list"),
        ({"devices": []}, ValueError, "one or more distinct devices"),
        ({"checkpoint": True}, TypeError, "path of a folder"),
        ({"checkpoint": ""}, ValueError, "mounted disk"),
        ({"progress": "yes"}, TypeError, "progress must be"),
        ({"key": 0}, TypeError, r"jax\.random\.key\(seed\)"),
        ({"key": np.zeros(2)}, TypeError, "array of float64"),
        ({"key": np.zeros((3, 2), np.uint32)}, ValueError, "single key"),
        ({"replications": 0}, ValueError, "replications must be at least 1"),
        ({"replications": 1e4}, TypeError, "replications must be an integer"),
        ({"replications": 2**32}, ValueError, "below 2"),
        ({"workers": 0}, ValueError, "workers must be at least 1"),
        ({"chunk_size": 0}, ValueError, "chunk_size must be at least 1"),
    ],
)
def test_bad_arguments(change, error, message):
    with pytest.raises(error, match=message):
        sim.simulate(**{"trial": trial, "key": jax.random.key(0), "replications": 4, **change})


def test_rbg_keys_and_tracing_are_refused():
    with pytest.raises(ValueError, match="rbg"):
        sim.simulate(trial, jax.random.key(0, impl="rbg"), 4)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda key: sim.simulate(trial, key, 4))(jax.random.key(0))
    key = jax.random.key(0)
    for call in (
        lambda a: sim.simulate(lambda key: a * jax.random.normal(key), key, 4).mean(),
        lambda a: sim.sweep(lambda key, a: a, key, 4, {"a": [a]})["value"].mean(),
    ):
        with pytest.raises(TypeError, match=r"use jax\.vmap"):
            jax.grad(call)(1.0)


def test_a_key_of_32_bits_is_warned_of():
    with pytest.warns(UserWarning, match="repeat each other's draws"):
        sim.simulate(jax.random.uniform, jax.random.key(0, impl="philox2x32"), 4)


OWN, LEGACY = np.random.default_rng(0), np.random.RandomState(0)


@pytest.mark.parametrize(
    "trial",
    [
        lambda key: np.random.normal(),
        # Two traces of this agree, as those of a coin may.
        lambda key: np.random.randint(10**6) > 0,
        lambda key: OWN.normal(size=3),
        lambda key: jax.random.normal(key) + np.random.default_rng().normal(),
        lambda key: jax.random.normal(key) + random.random(),
        lambda key: jax.random.normal(key) + OWN.normal(),
        lambda key: jax.random.normal(key) + sum(OWN.normal() for _ in range(2)),
        lambda key, rng=LEGACY: jax.random.normal(key) + rng.normal(),
    ],
)
def test_draws_from_another_generator_are_refused(trial):
    with pytest.raises(ValueError, match="every replication would get the same draw"):
        sim.simulate(trial, jax.random.key(0), 4)


def test_a_trial_may_name_an_object_that_cannot_be_read():
    class Scaler(BaseEstimator):
        def __init__(self, factor):
            self._factor = factor  # so `get_params` raises

    scaler, key = Scaler(2.0), jax.random.key(0)
    found = sim.simulate(lambda key: scaler._factor * jax.random.uniform(key), key, 4)
    np.testing.assert_array_equal(found, 2 * sim.simulate(jax.random.uniform, key, 4))


def test_a_design_from_a_fixed_seed_is_allowed():
    def trial(key):
        np.random.seed(0)
        return np.random.normal() + jax.random.normal(key)

    assert sim.simulate(trial, jax.random.key(0), 4).std() > 0
    on_host = sim.on_host(lambda: OWN.normal(), np.float64(0))
    assert sim.simulate(lambda key: on_host(), jax.random.key(0), 4).std() > 0
