"""The native kernel against refits and against the plain lowering, and at its limits."""

import functools
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import mpmath
import numpy as np
import pytest

import jaxols
import random_problems
import reference
from designs import low_rank, normal, tall_and_wide
from jaxols._jax import native
from lowerings import lowering, needs_kernel
from reference import assert_close

pytestmark = needs_kernel
ROOT = Path(__file__).parents[2]
SEEDS = range(1000, 1010)


def python(*arguments, **variables):
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), **variables}
    command = [sys.executable, *arguments]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=1500)
    assert done.returncode == 0, done.stdout + done.stderr[-4000:]
    return done.stdout


def loo(X, y, **options):
    return jaxols.loo_residuals(jaxols.fit(X, y, **options))


def test_a_cpu_program_is_one_call_and_an_exported_one_has_none():
    program, given = (
        jax.jit(lambda X, y: loo(X, y, intercept=True)),
        (normal(0, 5, 9), normal(1, 5)),
    )
    text = program.lower(*given).compile().as_text()
    assert text.count("custom-call(") == 1
    assert f'"{native.load().target}"' in text
    assert "fusion(" not in text
    exported = jax.export.export(program)(*given)
    assert "@jaxols" not in exported.mlir_module()
    assert_close(exported.call(*given), reference.loo_residuals(*given, intercept=True))


def test_each_lowering_keeps_its_own_programs():
    program, given = jax.jit(loo), (normal(0, 2, 3), normal(1, 2))
    for name in "default", "none", "portable", "default":
        with lowering(name):
            targets = re.findall(r"@(jaxols_\w+)", program.lower(*given).as_text())
            assert targets == [native.load().target] * (name != "none")


@functools.cache
def plain_results():
    with lowering("none"):
        return [random_problems.draw(seed).run() for seed in SEEDS]


@pytest.mark.parametrize("name", native.INSTRUCTION_SETS)
@pytest.mark.long
def test_each_instruction_set_equals_the_plain_lowering(name):
    if name not in native.supported():
        pytest.skip(f"this processor lacks {name}")
    expected = plain_results()
    with lowering(name):
        for seed, plain in zip(SEEDS, expected, strict=True):
            batch = random_problems.draw(seed)
            found = batch.run()
            assert found["status"][5:7].tolist() == plain["status"][5:7].tolist()
            if batch.X.dtype == np.float64:  # the kernel trusts Cholesky further in float32
                assert found["status"][:5].tolist() == plain["status"][:5].tolist()
            for i in np.flatnonzero(plain["status"][:5] <= jaxols.Status.STABLE):
                tol = random_problems.tolerance(batch, i)
                for part in "rank", "coef", "residuals", "loo", "size":
                    assert_close(found[part][i], plain[part][i], tol, equal_nan=True)


@pytest.mark.parametrize("name", ["default", "portable", "none"])
@pytest.mark.long
def test_the_other_operations(name):
    with lowering(name):
        random_problems.check_other_operations(0)


@pytest.mark.parametrize("seed", range(2000, 2060))
def test_random_problems_equal_refits(seed):
    random_problems.check_against_refits(random_problems.draw(seed))


@pytest.mark.parametrize("shape", random_problems.LARGE)
def test_large_problems_equal_refits(shape):
    batch = random_problems.draw(sum(shape), shape)
    batch.static["solver"] = "auto"
    random_problems.check_against_refits(batch, loo=False)


@pytest.mark.parametrize("size", [40, 270])
def test_a_spectrum_without_a_gap_is_cut_where_an_svd_cuts_it(size):
    U, V = (np.linalg.qr(normal(seed, size + 9, size)[: size + seed])[0] for seed in (9, 0))
    X, y = U * np.logspace(0, -8, size) @ V.T, normal(1, size + 9)
    even = X / np.linalg.norm(X, axis=0)
    values = np.linalg.svd(even, compute_uv=False)
    rtol = np.sqrt(values[size // 2] * values[size // 2 + 1]) / values[0]
    fit = jaxols.fit(X, y, rtol=rtol)
    assert fit.rank == size // 2 + 1
    null = np.linalg.svd(even)[2][fit.rank :].T / np.linalg.norm(X, axis=0)[:, None]
    row_space = np.linalg.svd(null)[0][:, size - fit.rank :]
    assert_close(fit.coef, row_space @ np.linalg.lstsq(X @ row_space, y)[0])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("degree", "offset"), [(1, 1e7), (5, 0), (9, 10)])
def test_an_ill_conditioned_fit_with_large_residuals_keeps_its_digits(degree, offset, weighted):
    X = np.vander(offset + np.arange(30.0), degree + 1)[:, :-1]
    y = X.sum(1) + 1 + 1e3 * normal(0, 30)
    options = {"intercept": True, "weights": 4.0 ** (np.arange(30) % 3) if weighted else None}
    with mpmath.workdps(100):
        root = np.sqrt(options["weights"] if weighted else np.ones(30))
        A = mpmath.matrix((root[:, None] * reference.with_ones(X, True)).tolist())
        exact = mpmath.lu_solve(A.T * A, A.T * mpmath.matrix((root * y).tolist()))
    fit, exact = jaxols.fit(X, y, **options), np.array(list(map(float, exact)))
    polished, plain = (abs(f.coef / exact - 1).max() for f in (fit, jaxols.fit(fit.design, y)))
    assert polished < max(1e-13, plain / 1e4)


@tall_and_wide
def test_a_result_does_not_depend_on_its_batch(shape):
    n, p = 12 * np.array(shape)
    X, y = normal(0, 40, n, p), normal(1, 40, n)
    X[3] = low_rank(2, n, p, 20)
    each = functools.partial(loo, intercept=True)
    together = jax.jit(jax.vmap(each))(X, y)
    for i in 0, 3, 39:
        np.testing.assert_array_equal(together[i], each(X[i], y[i]))


DIGEST = """
import hashlib, os, sys
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
import jax, numpy as np, jaxols
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
for n, p, solver in (600, 900, "auto"), (90_000, 9, "auto"), (4000, 200, "svd"):
    X, y = rng.standard_normal((n, p)), rng.standard_normal(n)
    fit = jaxols.fit(X, y, intercept=True, solver=solver)
    print(hashlib.sha256(b"".join(a.tobytes() for a in jax.tree.leaves(fit))).hexdigest())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs sched_setaffinity")
@pytest.mark.long
def test_a_result_does_not_depend_on_the_number_of_threads():
    assert python("-c", DIGEST, "1") == python("-c", DIGEST, "64")


def test_empty_batches_and_responses():
    assert jax.vmap(loo)(np.zeros((0, 4, 3)), np.zeros((0, 4))).shape == (0, 4)
    assert jaxols.fit(normal(0, 4, 3), np.zeros((4, 0))).coef.shape == (3, 0)
    assert_close(jaxols.fit(np.zeros((3, 0)), [1.0, 2, 6], intercept=True).coef, [3])


OUT_OF_MEMORY = """
import resource
import jax, jax.numpy as jnp, jaxols
X, y = jax.random.normal(jax.random.key(0), (2, 400_000, 50)), jnp.ones((2, 400_000))
program = jax.jit(jax.vmap(lambda X, y: jaxols.fit(X, y).coef)).lower(X, y).compile()
program(X, y).block_until_ready()
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**26, resource.RLIM_INFINITY))
try:
    program(X, y).block_until_ready()
except (RuntimeError, ValueError) as error:
    print(error)
resource.setrlimit(resource.RLIMIT_AS, (resource.RLIM_INFINITY,) * 2)
print(jnp.isfinite(program(X, y)).all())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
@pytest.mark.long
def test_a_failed_allocation_is_an_error_that_can_be_caught():
    printed = python("-c", OUT_OF_MEMORY)
    assert "jaxols ran out of memory" in printed
    assert printed.endswith("True\n")


PAST_32_BITS = """
import jax, jax.numpy as jnp, numpy as np, jaxols
count, n, p = 2**15 + 2, 2**13, 8
memory = np.zeros(count * n * p + 16, np.float32)  # untouched pages take no room
X = memory[-memory.ctypes.data % 64 // 4 :][: count * n * p].reshape(count, n, p)
X[-1] = np.random.default_rng(0).standard_normal((n, p))
fit = lambda X, y: jaxols.fit(X, y, solver="cholesky").coef
coef = jax.jit(jax.vmap(fit, (0, None)))(jnp.from_dlpack(X), X[-1] @ np.arange(p, dtype="f"))
print(X.size > 2**31, np.isnan(coef[:-1]).all(), np.allclose(coef[-1], range(p), atol=1e-5))
"""


@pytest.mark.sanitize
def test_a_batch_of_more_than_two_billion_numbers():
    assert python("-c", PAST_32_BITS) == "True True True\n"


@pytest.mark.parametrize("fault", ["missing", "damaged", "stale"])
def test_a_kernel_that_cannot_load_leaves_the_plain_lowering(fault, tmp_path, monkeypatch):
    built = native._library("portable")._name
    if fault == "damaged":
        (tmp_path / "kernel-portable.so").write_text("not a library")
    if fault == "stale":
        shutil.copy(built, tmp_path)
        (tmp_path / "entry.cc").write_text("// edited")
        monkeypatch.setattr(native, "_SOURCES", tmp_path)
    monkeypatch.setattr(native, "_HERE", tmp_path)
    monkeypatch.setattr(native, "_library", native._library.__wrapped__)
    monkeypatch.setattr(native.metadata, "distributions", lambda name: [])
    reason = {"missing": "not built", "damaged": "kernel-portable", "stale": "other sources"}[fault]
    assert native.load().name == "none"
    assert reason in native.load().reason
    fit = jax.jit(lambda X: jaxols.fit(X, [2.0], solver="cholesky").coef)
    assert_close(fit(np.ones((1, 2))), [1, 1])


@pytest.mark.sanitize
@pytest.mark.timeout(2400)
@pytest.mark.skipif(sys.platform != "linux", reason="preloads GCC's sanitizer")
@pytest.mark.sweep
def test_random_problems_under_the_sanitizers(tmp_path):
    env = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    options = ["-DJAXOLS_SANITIZE=ON", "-DJAXOLS_STRICT=ON", "-DCMAKE_CXX_COMPILER=g++", "-GNinja"]
    configure = ["-S", ROOT, "-B", tmp_path, f"-DPython_EXECUTABLE={sys.executable}", *options]
    names = [*native.supported(), "portable8"]
    for arguments in configure, ["--build", tmp_path, "--parallel", "2", "--target", *names]:
        subprocess.run(["cmake", *arguments], env=env, check=True, timeout=800)
    preload = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    printed = python(
        random_problems.__file__,
        tmp_path,
        LD_PRELOAD=" ".join(preload),
        ASAN_OPTIONS="detect_leaks=0",  # Python keeps its own memory to the end
    )
    assert printed.split()[::2] == names
