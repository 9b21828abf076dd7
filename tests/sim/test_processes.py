"""Runs in real processes. Each executes this file, with the name of one of its jobs."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxols
from jaxols import sim


def draws(key):
    # The loop's carry starts the same on every device and then varies.
    total = jax.lax.fori_loop(0, 2, lambda i, x: x + jax.random.uniform(key), 0.0)
    return {"bits": jax.random.bits(key, (2,), jnp.uint32), "total": total}


def regression(key):
    data = jax.random.normal(key, (8, 13))
    fit = jaxols.fit(data[:, 1:], data[:, 0])
    held_out = jaxols.leave_out(fit, jnp.array([1, 4])).residuals
    return jnp.concatenate([fit.coef, jaxols.loo_residuals(fit), held_out])


def run(replications, trial=draws, **options):
    return sim.simulate(trial, jax.random.key(0), replications, **options)


def four_devices(folder):
    jax.config.update("jax_num_cpu_devices", 4)
    assert len(jax.devices()) == 4
    run(50, checkpoint=folder / "7", chunk_size=7, devices=jax.devices()[1:])
    run(100, checkpoint=folder / "7", chunk_size=7)
    run(100, checkpoint=folder / "32", chunk_size=32, devices=4)
    run(10, regression, checkpoint=folder / "regression")


def one_of_two(folder, port, rank):
    address = f"127.0.0.1:{port}"
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        address,
        2,
        int(rank),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
    run(33, checkpoint=folder / "run")
    np.savez(folder / f"{rank}.npz", **run(100, checkpoint=folder / "run"))
    with pytest.raises(ValueError, match="another key"):
        sim.simulate(draws, jax.random.key(1), 100, checkpoint=folder / "run")
    with pytest.raises(ValueError, match="processes differ"):
        run(10 + int(rank))


def endless(folder):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    run(10**7, checkpoint=folder, chunk_size=1)


@contextmanager
def started(job, *arguments):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "PYTHONPATH": str(Path(jaxols.__file__).parents[1])}
    command = [sys.executable, __file__, job.__name__, *map(str, arguments)]
    with subprocess.Popen(command, env=environment) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def one_device():
    return run(100, devices=1)


def test_four_devices_agree_with_one(tmp_path, one_device):
    with started(four_devices, tmp_path) as process:
        assert process.wait(300) == 0
    for chunk_size in ("7", "32"):
        np.testing.assert_equal(sim.load(tmp_path / chunk_size), one_device)
    alone = draws(jax.random.fold_in(jax.random.key(0), 73))
    np.testing.assert_array_equal(one_device["bits"][73], alone["bits"])

    extended = run(12, regression, checkpoint=tmp_path / "regression", devices=1)
    for i, found in enumerate(extended):
        data = np.asarray(jax.random.normal(jax.random.fold_in(jax.random.key(0), i), (8, 13)))

        def refit(rows, X=data[:, 1:], y=data[:, 0]):
            coef = np.linalg.pinv(np.delete(X, rows, 0)) @ np.delete(y, rows)
            return y[rows] - X[rows] @ coef if rows else coef

        expected = [refit([]), *(refit([row]) for row in range(8)), refit([1, 4])]
        np.testing.assert_allclose(found, np.concatenate(expected), atol=1e-9)


def test_two_processes_agree_with_one(tmp_path, one_device):
    # JAX's CPU collectives listen wherever the host's name points.
    try:
        addresses = {info[4][0] for info in socket.getaddrinfo(socket.gethostname(), None)}
    except OSError:
        addresses = set()
    if not all(address.startswith("127.") or address == "::1" for address in addresses):
        pytest.skip("this host's name does not resolve to loopback")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with started(one_of_two, tmp_path, port, 0) as a, started(one_of_two, tmp_path, port, 1) as b:
        assert (a.wait(300), b.wait(300)) == (0, 0)
    np.testing.assert_equal(sim.load(tmp_path / "run"), one_device)
    for rank in (0, 1):
        with np.load(tmp_path / f"{rank}.npz") as results:
            np.testing.assert_equal(dict(results), one_device)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_a_stopped_run_resumes_and_equals_an_unbroken_one(tmp_path, name):
    with started(endless, tmp_path) as process:
        stored = 0
        while not stored:
            assert process.poll() is None
            time.sleep(0.1)
            with suppress(FileNotFoundError):
                stored = len(sim.load(tmp_path)["total"])
        with pytest.raises(BlockingIOError, match="Another run"):
            run(10, checkpoint=tmp_path)
        process.send_signal(getattr(signal, name))
        assert process.wait(60) != 0
    kept = len(sim.load(tmp_path)["total"])
    assert stored <= kept < 10**7
    np.testing.assert_equal(run(kept + 500, checkpoint=tmp_path), run(kept + 500))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    globals()[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
