import logging
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from jaxols import sim
from jaxols.sim._chunks import compile_chunk
from jaxols.sim._workers import run_chunks


def trial(key):
    return {"bits": jax.random.bits(key, (3,), jnp.uint32), "pair": (jax.random.uniform(key), 1)}


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize("chunk_size", [None, 1, 7, 32, 1000])
def test_replication_i_is_the_trial_at_fold_in_i(chunk_size):
    key = jax.random.key(0)
    results = sim.simulate(trial, key, 100, chunk_size=chunk_size)
    alone = [trial(jax.random.fold_in(key, i)) for i in range(100)]
    expected = jax.tree.map(lambda *leaves: np.stack(leaves), *alone)
    jax.tree.map(np.testing.assert_array_equal, results, expected)


def test_the_accelerator_program_gives_the_same_draws():
    key = jax.random.key(0)
    run = compile_chunk(trial, key, 8, vectorize=True)
    expected = sim.simulate(trial, key, 20)["bits"][15:]
    np.testing.assert_array_equal(run(range(15, 20))["bits"], expected)


def test_a_raw_key_equals_a_typed_one():
    raw, typed = (sim.simulate(trial, make(3), 5) for make in (jax.random.PRNGKey, jax.random.key))
    np.testing.assert_array_equal(raw["bits"], typed["bits"])


def test_a_ragged_run_compiles_once(caplog):
    key = jax.random.key(0)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        sim.simulate(trial, key, 100, chunk_size=7)
    assert sum(message.startswith("Compiling") for message in caplog.messages) == 1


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


def test_workers_run_side_by_side_and_report_in_order():
    both = threading.Barrier(2, timeout=30)

    def run(chunk):
        both.wait()
        return chunk.start

    chunks = [range(i, i + 1) for i in range(12)]
    assert list(run_chunks(run, chunks, 2)) == [(chunk, chunk.start) for chunk in chunks]


def test_a_failure_stops_the_run():
    started = []

    def run(chunk):
        started.append(chunk)
        raise RuntimeError("broken")

    with pytest.raises(RuntimeError, match="broken"):
        list(run_chunks(run, (range(i, i + 1) for i in range(1000)), 2))
    assert len(started) <= 5


def test_blas_has_one_thread_until_the_last_overlapping_run_ends():
    if not blas_threads():
        pytest.skip("threadpoolctl cannot control this BLAS")
    with threadpool_limits(2, user_api="blas"):
        before = blas_threads()
        first, second = (run_chunks(len, [range(1)], 1) for _ in range(2))
        next(first), next(second)
        first.close()
        assert blas_threads() == {1}
        second.close()
        assert blas_threads() == before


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
        ({"trial": lambda key: key}, TypeError, "key_data"),
        ({"key": 0}, TypeError, r"jax\.random\.key\(seed\)"),
        ({"key": np.zeros(2)}, TypeError, "array of float64"),
        ({"key": np.zeros((3, 2), np.uint32)}, ValueError, "single key"),
        ({"replications": 0}, ValueError, "replications must be at least 1"),
        ({"replications": 1e4}, TypeError, "replications must be an integer"),
        ({"replications": 2**32}, ValueError, "below 2"),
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
