"""Workers, the machine's limits, and the accelerators' program, which runs on the CPU here."""

import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from jaxols import sim
from jaxols._inputs import limits
from jaxols._jax import native
from jaxols.sim._engine import runner, sizing
from jaxols.sim._engine.program import Program
from jaxols.sim._engine.trial import Traced

KEY, SCALAR, CPU = jax.random.key(0), jax.ShapeDtypeStruct((), float), jax.devices()[:1]


def each(trial, count):
    return jax.lax.map(lambda i: trial(jax.random.fold_in(KEY, i)), jnp.arange(count))


def calling(function):
    return lambda key: sim.on_host(function, SCALAR)(jax.random.uniform(key))


def test_as_many_workers_as_asked_run_side_by_side():
    together = threading.Barrier(6, timeout=60)

    def meet(x):
        together.wait()
        return x

    found = sim.simulate(calling(meet), KEY, 18, workers=6, chunk_size=1)
    np.testing.assert_array_equal(found, each(jax.random.uniform, 18))


def test_a_straggler_holds_up_no_other_worker():
    first, rest = float(each(jax.random.uniform, 1)[0]), threading.Semaphore(0)

    def wait(x):
        if x != first:
            rest.release()
        return x != first or all(rest.acquire(timeout=60) for _ in range(199))

    assert sim.simulate(calling(wait), KEY, 200, workers=2, chunk_size=1).all()


def test_an_error_stops_the_run():
    calls = []

    def broken(x):
        calls.append(x)
        raise RuntimeError("broken")

    with pytest.raises(Exception, match="broken"):
        sim.simulate(
            lambda k: jax.pure_callback(broken, SCALAR, jax.random.uniform(k)), KEY, 1000, workers=2
        )
    assert len(calls) <= 2


def blas_threads():
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def test_the_libraries_get_the_cores_that_the_workers_leave(monkeypatch):
    asked = []
    monkeypatch.setattr(native, "limit_threads", asked.append)
    monkeypatch.setattr(limits, "affinity", lambda: list(range(8)))
    monkeypatch.setattr(limits, "cores", lambda: 8)

    def after_an_overlapping_run(_):
        sim.simulate(jax.random.uniform, KEY, 8)
        return blas_threads()

    with threadpool_limits(2, user_api="blas"):
        before = blas_threads()
        assert sim.simulate(calling(after_an_overlapping_run), KEY, 1) == 1
        assert blas_threads() == before
    sim.simulate(jax.random.uniform, KEY, 8, workers=3)
    assert asked == [8, 1, 0, 0, 2, 0]


@pytest.mark.skipif(sys.platform != "linux", reason="cgroups are Linux's")
@pytest.mark.parametrize(
    "files",
    [
        {
            "own": "0::/slurm/job/step",
            "slurm/job/memory.max": 2**30,
            "slurm/job/step/memory.max": "max",
            "other/memory.max": 5,
        },
        {
            "own": "4:memory:/slurm/job\n2:cpu,cpuacct:/slurm/job\n0::/",
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "memory/slurm/job/memory.limit_in_bytes": 2**30,
        },
        {"own": "4:memory:/docker/1", "memory/memory.limit_in_bytes": 2**30},
    ],
    ids=["nested", "version-1", "container"],
)
def test_a_cgroups_limit_is_found(tmp_path, monkeypatch, files):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(limits, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(limits, "_ALL_GROUPS", tmp_path)
    assert limits.host_bytes() == 2**30
    with pytest.raises(MemoryError, match=r"has 1\.0 GiB"):
        sim.simulate(jax.random.uniform, KEY, 2**28)
    started = []
    with pytest.raises(MemoryError):  # each condition would fit
        sim.sweep(lambda key, a: calling(started.append)(key), KEY, 2**24, {"a": range(9)})
    assert not started


def test_workers_are_as_many_as_the_memory_has_room_for(monkeypatch):
    bulky = runner.Runner(
        Traced(lambda key: jax.random.uniform(key, (2**22,)).std(), KEY), CPU, 9, None
    )
    assert bulky.default_workers(4, 9) == 4
    monkeypatch.setattr(limits, "host_bytes", lambda: limits.resident_bytes() + 2**29)
    assert 1 <= bulky.default_workers(64, 9) <= 4


@pytest.fixture
def widths(monkeypatch):
    """Take the accelerators' branch, and collect the width of each program that is compiled."""
    found, compile_program = [], Program.__init__

    def record(self, traced, devices, width, longest=None):
        found.append(width)
        compile_program(self, traced, devices, width, longest)

    monkeypatch.setattr(runner, "is_cpu", lambda devices: False)
    monkeypatch.setattr(Program, "__init__", record)
    return found


def bits(key):
    return jax.random.bits(key, (3,), jnp.uint32)


def test_the_accelerator_program_fits_its_memory_and_gives_the_same_draws():
    def bulky(key):
        # All of these are alive at once, which is more than the first guess allows for.
        rows = [jax.random.bits(key, (500,), jnp.uint32)]
        rows += [rows[0] * np.uint32(i) for i in range(2, 60)]
        return sum(jax.lax.sort(rows, num_keys=1))[0]

    traced, memory = Traced(bulky, KEY), 2**22
    program = sizing.accelerator_program(traced, CPU, 200, memory)
    assert 1 < program.width < memory // (16 * traced.largest_bytes) // 2 + 1
    assert program.bytes_needed() <= memory
    np.testing.assert_array_equal(
        program(traced.inputs({}), range(15, 90))[0], each(bulky, 90)[15:]
    )


def test_an_accelerators_chunk_is_limited_by_its_results_and_its_work():
    def program(trial):
        return sizing.accelerator_program(Traced(trial, KEY), CPU, 10**6, 2**40)

    assert program(bits).width == 2**14
    assert program(lambda key: jax.random.uniform(key, (2**15,))).capacity == 16  # 4 MiB
    long = program(
        lambda key: jax.lax.fori_loop(
            0, 10**7, lambda _, x: jnp.cos(x), jax.random.uniform(key, (99,))
        )
    )
    assert long.width <= 8


@pytest.mark.parametrize("method", ["compiled", "__call__"], ids=["compiling", "running"])
def test_out_of_memory_narrows_the_block(widths, monkeypatch, method):
    original = getattr(Program, method)

    def tight(self, *args):
        result = original(self, *args)
        if self.width > 20:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return result

    monkeypatch.setattr(Program, method, tight)
    np.testing.assert_array_equal(sim.simulate(bits, KEY, 256), each(bits, 256))
    assert widths == [256, 64, 16]


@pytest.mark.parametrize(
    ("seconds", "expected"), [(lambda width: width / 32, 32), (lambda width: 9, 256)]
)
def test_a_slow_block_is_narrowed_while_that_helps(widths, monkeypatch, seconds, expected):
    clock, original = [0.0], Program.__call__

    def slow(self, inputs, chunk):
        clock[0] += seconds(self.width) * -(-len(chunk) // self.width)
        return original(self, inputs, chunk)

    monkeypatch.setattr(Program, "__call__", slow)
    monkeypatch.setattr(runner, "time", type("Clock", (), {"perf_counter": lambda: clock[0]}))
    found = sim.simulate(bits, KEY, 12000, chunk_size=2048, workers=1)
    np.testing.assert_array_equal(found, each(bits, 12000))
    assert (widths[0], widths[-1]) == (2048, expected)


def test_a_slow_first_call_narrows_nothing(widths, monkeypatch):
    clock, original = [0.0], Program.__call__

    def loading(self, inputs, chunk):
        clock[0] += 0.01 if self.loaded else 30
        return original(self, inputs, chunk)

    monkeypatch.setattr(Program, "__call__", loading)
    monkeypatch.setattr(runner, "time", type("Clock", (), {"perf_counter": lambda: clock[0]}))
    sim.simulate(bits, KEY, 6000, chunk_size=2048, workers=1)
    assert widths == [2048]


def test_callbacks_work_in_the_accelerators_program(widths):
    def trial(key):
        x = jax.random.uniform(key, (3,))
        return sim.on_host(np.mean, SCALAR)(x), jax.pure_callback(np.mean, SCALAR, x), x.mean()

    ours, theirs, expected = sim.simulate(trial, KEY, 20)
    np.testing.assert_allclose([ours, theirs], [expected, expected], rtol=1e-14)
    assert widths == [1]
