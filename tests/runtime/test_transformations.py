"""Batching, loops, threads, lowering for accelerators, and compiled memory."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxols
import reference
from designs import DESIGNS, WIDE, low_rank, normal, tall_and_wide
from jaxols._jax import batch, devices
from lowerings import lowering
from reference import assert_close


def loo(X, y, **options):
    return jaxols.loo_residuals(jaxols.fit(X, y, **options))


def mixed_batch(shape):
    """Six problems, of which the third and the fifth need the stable route."""
    X = normal(0, 6, *shape)
    X[2], X[4] = low_rank(1, *shape, 3), low_rank(2, *shape, 2)
    return X, normal(3, 6, shape[0])


@pytest.fixture(params=["default", "none", "accelerator"])
def branch(request):
    with lowering(request.param):
        yield


@tall_and_wide
@pytest.mark.long
@pytest.mark.sample("default-*", "none-wide", "accelerator-tall")
def test_nested_vmap_chooses_a_route_for_each_problem(shape, branch):
    X, y = mixed_batch(shape)

    def run(X, y):
        fit = jaxols.fit(X, y, intercept=True)
        return jaxols.loo_residuals(fit), fit.status

    errors, status = jax.jit(jax.vmap(jax.vmap(run)))(X.reshape(2, 3, *shape), y.reshape(2, 3, -1))
    expected = [reference.loo_residuals(X[i], y[i], intercept=True) for i in range(6)]
    assert_close(errors.reshape(y.shape), expected)
    assert np.flatnonzero(status == jaxols.Status.STABLE).tolist() == [2, 4]


@tall_and_wide
@pytest.mark.long
@pytest.mark.sample("default-*", "none-wide", "accelerator-tall")
def test_grad_of_vmap_with_a_shared_parameter(shape, branch):
    X, y = mixed_batch(shape)
    direction = normal(4, shape[0], 1)  # by row, as a tall fit does not feel its columns' units

    def loss(t):
        return (jax.vmap(loo)(X * (1 + t * direction)[None], y) ** 2).sum()

    first, _ = reference.derivatives(
        lambda t: sum(map(reference.press, X * (1 + t * direction), y))
    )
    assert_close(jax.jit(jax.grad(loss))(0.0), first, 1e-6)


@tall_and_wide
def test_vmap_over_weights_and_ridge_alone(shape):
    X, y = normal(0, *shape), normal(1, shape[0])
    weights, ridges = 1 - np.eye(3, shape[0]), np.array([0.0, 0.1, 10.0])
    over_ridges = jax.vmap(lambda w, ridge: loo(X, y, weights=w, ridge=ridge), (None, 0))
    expected = [
        [reference.loo_residuals(X, y, weights=w, ridge=r) for r in ridges] for w in weights
    ]
    assert_close(jax.jit(jax.vmap(over_ridges, (0, None)))(weights, ridges), expected)


@tall_and_wide
def test_scan(shape):
    X, y = mixed_batch(shape)

    def step(total, problem):
        fit = jaxols.fit(*problem)
        return total + jaxols.press(fit), fit

    total, fits = jax.lax.scan(step, 0.0, (X, y))
    assert_close(total, sum(map(reference.press, X, y)))
    assert_close(fits.coef, list(map(reference.coef, X, y)))


def test_a_design_crosses_jit_without_retracing():
    traces = []

    @jax.jit
    def coef(design, y):
        traces.append(None)
        return jaxols.fit(design, y).coef

    for name, ridge in ("wide-plain", 0.5), ("wide-low-rank", 0.5), ("wide-plain", 2.0):
        d = DESIGNS[name]
        assert_close(
            coef(jaxols.factor(d.X, ridge=ridge), d.y), reference.coef(d.X, d.y, ridge=ridge)
        )
    assert len(traces) == 1


TWO_ARMS = """
from concurrent.futures import ThreadPoolExecutor
import jax, numpy as np, jaxols

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
A, B = rng.standard_normal((2, 64, 100, 200))
A[0, 1], B[0, 1] = A[0, 0], B[0, 0]
y = rng.standard_normal(100)
arm = jax.vmap(lambda X: jaxols.press(jaxols.fit(X, y)))
both = jax.jit(lambda A, B: arm(A) + arm(B))
results = [np.asarray(both(A, B))]
with ThreadPoolExecutor(2) as pool:
    results += pool.map(lambda _: np.asarray(both(A, B)), range(6))
print(np.isfinite(results).all())
"""


@pytest.mark.parametrize("kernel", ["", "none"])
@pytest.mark.long
def test_two_batched_fits_in_one_jit_do_not_deadlock(kernel):
    env = {**os.environ, "JAXOLS_KERNEL": kernel, "PYTHONPATH": os.pathsep.join(sys.path)}
    output = subprocess.check_output(
        [sys.executable, "-c", TWO_ARMS], env=env, text=True, timeout=180
    )
    assert output.strip() == "True"


@tall_and_wide
@pytest.mark.parametrize("platform", ["cuda", "rocm", "tpu"])
@pytest.mark.long
@pytest.mark.sample("tpu-tall", "cuda-wide")
def test_lowers_with_every_product_at_highest_precision(shape, platform):
    def everything(X, y, weights, ridge):
        fit = jaxols.fit(X, y, intercept=True, unpenalized=(0,), weights=weights, ridge=ridge)
        parts = [
            jaxols.press(fit),
            jaxols.leverage(fit),
            jaxols.predict(fit, X),
            jaxols.loo_predict(fit, X),
            jaxols.leave_out(fit, [0, 1]).coef,
            jaxols.confidence_interval(fit, X).upper,
        ]
        return sum(part.sum() for part in parts)

    program = jax.jit(jax.vmap(jax.value_and_grad(everything, (0, 1, 2, 3))))
    shapes = [shape, shape[:1], shape[:1], ()]
    with jax.enable_x64(False):
        arguments = [jax.ShapeDtypeStruct((4, *s), np.float32) for s in shapes]
        text = jax.export.export(program, platforms=[platform])(*arguments).mlir_module()
    products = re.findall(r"stablehlo\.dot.*", text)
    assert products
    assert [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []
    assert "lapack" not in re.sub(r"#loc.*", "", text)


@pytest.mark.parametrize("shape", [(100_000, 4), (200, 100_000)], ids=["tall", "wide"])
@pytest.mark.parametrize(("differentiate", "multiple"), [(False, 10), (True, 20)])
@pytest.mark.long
def test_temporary_memory_is_a_small_multiple_of_X(shape, differentiate, multiple):
    def loss(X, y):
        fit = jaxols.fit(X, y, intercept=True)
        return (jaxols.loo_residuals(fit) ** 2).sum() + fit.coef.sum()

    X, y = jax.ShapeDtypeStruct(shape, float), jax.ShapeDtypeStruct(shape[:1], float)
    compiled = jax.jit(jax.grad(loss) if differentiate else loss).lower(X, y).compile()
    assert compiled.memory_analysis().temp_size_in_bytes / (8 * X.size) <= multiple


@pytest.mark.parametrize(("differentiate", "multiple"), [(False, 3), (True, 6)])
@pytest.mark.long
def test_a_large_batch_reserves_little_for_its_rare_branches(differentiate, multiple):
    def loss(X, y):
        return jaxols.press(jaxols.fit(X, y, intercept=True))

    X, y = (jax.ShapeDtypeStruct((30_000, *s), np.float32) for s in ((50, 200), (50,)))
    with lowering("accelerator"):
        program = jax.jit(jax.vmap(jax.grad(loss) if differentiate else loss))
        temporaries = program.lower(X, y).compile().memory_analysis().temp_size_in_bytes
    assert temporaries / (4 * X.size) <= multiple


@pytest.mark.long
def test_slices_of_a_batch_keep_its_order_and_its_shared_arguments(monkeypatch):
    monkeypatch.setattr(devices, "device_bytes", lambda: 1)
    monkeypatch.setattr(batch, "FEWEST_AT_ONCE", 4)
    X, y = (a[:5] for a in mixed_batch(WIDE))
    weights = np.exp(normal(5, 3, len(y[0])))

    def run(X, y, weights):
        return jaxols.fit(X, y, intercept=True, weights=weights).coef

    with lowering("accelerator"):
        found = jax.jit(jax.vmap(jax.vmap(run, (None, None, 0)), (0, 0, None)))(X, y, weights)
    for i, j in np.ndindex(5, 3):
        assert_close(found[i, j], reference.coef(X[i], y[i], intercept=True, weights=weights[j]))
