"""Runs in real processes. Each executes this file, with the name of one of its jobs."""

import itertools
import os
import re
import resource
import shlex
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxols
from jaxols import sim
from jaxols.sim._checkpoint.files import locked
from jaxols.sim._checkpoint.format import list_parts

pytestmark = pytest.mark.long
ROOT = Path(__file__).parents[2]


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


def join(port, rank):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        2,
        int(rank),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )


def calling(function):
    return lambda key: sim.on_host(function, np.float64(0))(jax.random.uniform(key))


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def one_of_two(folder, port, rank):
    jax.config.update("jax_num_cpu_devices", 2)
    join(port, rank)
    run(33, checkpoint=folder / "run")
    np.savez(folder / f"{rank}.npz", **run(100, checkpoint=folder / "run"))
    with pytest.raises(ValueError, match="another key"):
        sim.simulate(draws, jax.random.key(1), 100, checkpoint=folder / "run")
    with pytest.raises(ValueError, match="processes differ"):
        run(10 + int(rank))

    data = np.random.default_rng(int(rank)).random(5)
    with pytest.raises(ValueError, match="draw without a seed"):
        run(10, lambda key: data * jax.random.uniform(key))
    nearly = np.linspace(1, 2, 5) * (1 + 1e-15 * int(rank))
    assert len(run(10, lambda key: nearly * jax.random.uniform(key))) == 10

    def only_first(x):
        assert rank == "0", "not here"
        return x

    with pytest.raises(Exception, match="not here"):
        run(50, lambda key: jax.pure_callback(only_first, np.float64(0), jax.random.uniform(key)))
    for _ in range(2):
        with pytest.warns(UserWarning, match="not here"):
            assert 0 < np.isnan(run(50, calling(only_first), checkpoint=folder / "f")).sum() < 50


def lopsided(_, port, rank):
    jax.config.update("jax_num_cpu_devices", 1 + int(rank))
    join(port, rank)
    with pytest.raises(ValueError, match="equally many devices"):
        run(4)
    assert len(run(4, jax.random.uniform, devices=jax.local_devices())) == 4


def all_at_once(folder, port, rank):
    """Every worker of every process is busy."""
    join(port, rank)

    def meet(x):
        """Returns only when 32 replications have started since the last 32 did."""
        turn = next(calls) // 16
        (folder / f"{turn}-{float(x)}").touch()
        wait_for(lambda: len(list(folder.glob(f"{turn}-*"))) == 32)
        return x

    calls = itertools.count()
    np.testing.assert_array_equal(
        run(64, calling(meet), workers=16, chunk_size=1), run(64, jax.random.uniform)
    )


def stalling(folder, port=None, rank=None):
    """Until it is requeued, replications 3 and 9 take an hour, and all others before 12 end."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if port:
        join(port, rank)
    order = run(40, jax.random.uniform).tolist()

    def work(x):
        i = order.index(x)
        if (i in (3, 9) or i >= 12) and not (folder / "requeued").exists():
            time.sleep(3600)
        (folder / f"done-{i}").touch()
        return x

    run(40, calling(work), checkpoint=folder / "run", workers=6, chunk_size=1)


def many_callbacks(folder):
    jax.config.update("jax_enable_x64", False)

    def slow_mean(x):
        time.sleep(0.05)
        return np.mean(x)  # which calls JAX, as x is its array

    def trial(key):
        x = jax.random.normal(key, (200, 200))
        small = jax.random.normal(key, (5,))
        return [(jax.pure_callback(slow_mean, a[0].sum(), a), a.mean()) for a in (x @ x, small)]

    with jax.enable_x64(True):
        for count, part in (16, 0), (200, 1):
            found = run(count, lambda key, part=part: trial(key)[part], workers=48)
            np.testing.assert_allclose(*found, rtol=1e-10)


def large_constant(folder, how):
    data = np.random.default_rng(0).random((25_000, 1000))

    def trial(key):
        return jnp.asarray(data)[jax.random.randint(key, (9,), 0, len(data))].sum()

    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024

    run(2, lambda key: jnp.ones((9, 9))[jax.random.randint(key, (9,), 0, 9)].sum())
    before = peak()
    found = run(20, jax.jit(trial) if how == "jit" else trial, checkpoint=folder)
    assert peak() - before < 1.5 * data.nbytes, (peak() - before) / data.nbytes
    rows = run(20, lambda key: jax.random.randint(key, (9,), 0, len(data)))
    np.testing.assert_allclose(found, data[rows].sum((1, 2)))


def forking(folder):
    """Leaves a child behind that was forked while the lock was held, and dies holding the lock."""
    with locked(folder):
        if os.fork() == 0:
            print("forked", flush=True)
            sys.stdin.read()
        os._exit(0)


def ill_conditioned(folder, count):
    def trial(key):
        X = jax.random.normal(key, (60, 60))
        tall = jax.random.normal(key, (20_000, 30))
        return (
            jnp.linalg.inv(X @ X.T)[0],
            jaxols.fit(tall[:, 1:], tall[:, 0]).coef,
            tall.T @ tall[:, 0],
        )

    run(int(count), trial, checkpoint=folder)


def endless(folder):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    run(10**7, checkpoint=folder, chunk_size=1)


def command(job, *arguments):
    words = sys.executable, "-W", "error::UserWarning", __file__, job.__name__, *arguments
    return list(map(str, words))


@contextmanager
def running(words, settings=(), **options):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "PYTHONPATH": str(ROOT), **dict(settings)}
    with subprocess.Popen(words, env=environment, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)


def started(job, *arguments, **options):
    return running(command(job, *arguments), **options)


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


@pytest.fixture
def port():
    # JAX's CPU collectives listen wherever the host's name points.
    try:
        addresses = {info[4][0] for info in socket.getaddrinfo(socket.gethostname(), None)}
    except OSError:
        addresses = set()
    if not all(address.startswith("127.") or address == "::1" for address in addresses):
        pytest.skip("this host's name does not resolve to loopback")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_two_processes_agree_with_one(tmp_path, one_device, port):
    with started(one_of_two, tmp_path, port, 0) as a, started(one_of_two, tmp_path, port, 1) as b:
        assert (a.wait(300), b.wait(300)) == (0, 0)
    np.testing.assert_equal(sim.load(tmp_path / "run"), one_device)
    for rank in (0, 1):
        with np.load(tmp_path / f"{rank}.npz") as results:
            np.testing.assert_equal(dict(results), one_device)


@pytest.mark.parametrize("job", [all_at_once, lopsided])
def test_a_job_passes_its_own_checks_in_two_processes(tmp_path, port, job):
    with started(job, tmp_path, port, 0) as a, started(job, tmp_path, port, 1) as b:
        assert (a.wait(300), b.wait(300)) == (0, 0)


@pytest.mark.parametrize(
    ("name", "count", "told"),
    [
        ("SIGTERM", 1, [0]),
        ("SIGINT", 1, [0]),
        ("SIGTERM", 2, [0, 1]),
        ("SIGTERM", 2, [1]),
        ("SIGINT", 2, [0]),
    ],
)
def test_a_signal_stores_all_that_finished_and_ends_every_process(
    tmp_path, request, name, count, told
):
    number, finished = getattr(signal, name), set(range(12)) - {3, 9}
    places = [()] if count == 1 else [(request.getfixturevalue("port"), rank) for rank in (0, 1)]
    with ExitStack() as stack:
        processes = [stack.enter_context(started(stalling, tmp_path, *place)) for place in places]
        wait_for(lambda: len(list(tmp_path.glob("done-*"))) == len(finished))
        for rank in told:
            processes[rank].send_signal(number)
        assert [process.wait(30) for process in processes] == [-number] * count
    assert {i for span in list_parts(tmp_path / "run") for i in span} == finished
    expected = run(40, jax.random.uniform)
    np.testing.assert_array_equal(sim.load(tmp_path / "run"), expected[:3])
    np.testing.assert_array_equal(
        run(40, jax.random.uniform, checkpoint=tmp_path / "run"), expected
    )


def test_the_manuals_slurm_job_requeues_itself_and_finishes(tmp_path, port):
    page = (ROOT / "docs/simulation.md").read_text(encoding="utf-8")
    task = shlex.join(command(stalling, tmp_path, port))
    scripts = {
        "job": re.search(r"```sh\n(#!/bin/bash\n#SBATCH.*?)```", page, re.S)[1],
        "scontrol": '#!/bin/bash\necho "$@" >> requeued\n',
        # Two tasks, and the higher of their statuses.
        "srun": f"""#!/bin/bash
            {task} 0 & first=$!
            {task} 1 & second=$!
            echo $first $second > tasks
            wait $first; a=$?; wait $second; b=$?
            exit $((a > b ? a : b))""",
    }
    for name, text in scripts.items():
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    settings = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"}

    with running(["./job"], settings, cwd=tmp_path) as job:
        wait_for(lambda: len(list(tmp_path.glob("done-*"))) == 10)
        for pid in (tmp_path / "tasks").read_text().split():
            os.kill(int(pid), signal.SIGTERM)
        assert job.wait(30) == 143
    assert sum(map(len, list_parts(tmp_path / "run"))) == 10
    with running(["./job"], settings, cwd=tmp_path) as job:
        assert job.wait(120) == 0
    assert (tmp_path / "requeued").read_text() == "requeue 7\n"
    np.testing.assert_array_equal(sim.load(tmp_path / "run"), run(40, jax.random.uniform))


def test_signal_handlers_are_left_as_they_were():
    before = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    run(2)
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == before


def test_callbacks_that_use_jax_with_many_workers_and_a_local_x64(tmp_path):
    with started(many_callbacks, tmp_path) as process:
        assert process.wait(120) == 0


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's units of memory")
@pytest.mark.parametrize("how", ["plain", "jit"])
def test_a_large_constant_is_copied_once_at_most(tmp_path, how):
    with started(large_constant, tmp_path, how) as process:
        assert process.wait(120) == 0


def test_a_forked_child_does_not_keep_the_lock(tmp_path):
    with started(forking, tmp_path, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"forked\n"
        assert process.wait(60) == 0
        assert len(run(3, checkpoint=tmp_path)["total"]) == 3


@pytest.mark.skipif(sys.platform != "linux", reason="sets the CPU affinity")
def test_a_job_resumes_on_another_processor_with_fewer_cores(tmp_path):
    with started(ill_conditioned, tmp_path, 6) as process:
        assert process.wait(120) == 0
    other = {"OPENBLAS_CORETYPE": "Sandybridge", "JAXOLS_KERNEL": "portable", "ONE_CORE": "1"}
    with started(ill_conditioned, tmp_path, 8, settings=other) as process:
        assert process.wait(120) == 0
    assert len(sim.load(tmp_path)[0]) == 8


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
    if "ONE_CORE" in os.environ:
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    globals()[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
