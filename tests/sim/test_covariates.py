import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxols import sim
from lowerings import USUAL_COMPILER


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64(True):
        yield


def numpy_spiked(rng, n, p, spikes):
    directions = rng.normal(size=(p, spikes))
    directions /= np.linalg.norm(directions, axis=0)
    covariance = np.eye(p) + directions * rng.uniform(10, 20, spikes) @ directions.T
    values, vectors = np.linalg.eigh(covariance)
    return stats.ortho_group.rvs(p, random_state=rng)[:n] @ (vectors * values**0.5) @ vectors.T


def test_standard_normal_is_standard_normal():
    X = sim.standard_normal(jax.random.key(0), 100, 200)
    assert (X.shape, X.dtype) == ((100, 200), np.float64)
    assert stats.kstest(np.ravel(X), "norm").pvalue > 1e-4


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
@pytest.mark.parametrize("shape", [(1, 1), (3, 7), (100, 200)])
def test_standard_normal_makes_the_draws_of_jax(shape, impl):
    key = jax.random.key(5, impl=impl)
    expected = jax.random.normal(key, shape, jnp.float32)
    np.testing.assert_allclose(sim.standard_normal(key, *shape), expected, rtol=1e-6)


@pytest.mark.parametrize("n", [1, 3])
def test_spiked_has_the_law_of_the_dense_construction(n):
    rng = np.random.default_rng(0)
    ours = sim.simulate(lambda key: sim.spiked(key, n, 6, spikes=3), jax.random.key(0), 2000)
    dense = np.stack([numpy_spiked(rng, n, 6, 3) for _ in range(2000)])
    for statistic in (lambda X: X[:, 0, 0], lambda X: np.linalg.svd(X, compute_uv=False)[:, -1]):
        assert stats.ks_2samp(statistic(ours), statistic(dense)).pvalue > 1e-4


def test_a_square_design_reveals_its_covariance():
    X = sim.spiked(jax.random.key(0), 8, 8, spikes=1, strength=(15, 15), scale=2.0)
    np.testing.assert_allclose(np.linalg.eigvalsh(X.T @ X), [4] * 7 + [64], rtol=1e-12)


def test_there_may_be_more_spikes_than_columns():
    X = sim.spiked(jax.random.key(0), 8, 8, spikes=12, strength=(15, 15))
    np.testing.assert_allclose(np.sum(X**2), 8 + 12 * 15, rtol=1e-12)


@pytest.mark.parametrize("model", [sim.standard_normal, sim.spiked])
def test_a_key_gives_one_design_in_any_batch_and_precision(model):
    keys = jax.random.split(jax.random.key(0), (2, 3))
    # The float32 draws round alike only under the code generator that users have.
    jit = functools.partial(jax.jit, compiler_options=USUAL_COMPILER)
    batch = jit(jax.vmap(jax.vmap(lambda key: model(key, 8, 8))))(keys)
    alone = jit(lambda key: model(key, 8, 8))(keys[1, 2])
    np.testing.assert_allclose(batch[1, 2], alone, atol=1e-12)
    narrow = model(keys[1, 2], 8, 8, dtype=jnp.float32)
    assert narrow.dtype == np.float32
    np.testing.assert_allclose(narrow, batch[1, 2], atol=1e-4)


def test_two_batches_in_one_program_finish():
    draw = jax.vmap(lambda key: sim.spiked(key, 100, 100, spikes=0))
    keys = jax.random.split(jax.random.key(0), (2, 64))
    for X in jax.jit(lambda keys: (draw(keys[0]), draw(keys[1])))(keys):
        np.testing.assert_allclose(X[-1] @ X[-1].T, np.eye(100), atol=1e-12)


def test_scale_may_be_traced():
    def total(scale):
        return sim.spiked(jax.random.key(0), 8, 8, scale=scale).sum()

    np.testing.assert_allclose(jax.grad(total)(3.0), total(1.0))
    np.testing.assert_array_equal(np.isnan(jax.vmap(total)(jnp.array([1.0, -1.0]))), [False, True])


@pytest.mark.parametrize("platform", ["cuda", "rocm", "tpu"])
def test_spiked_lowers_for_accelerators(platform):
    draw = jax.jit(jax.vmap(lambda key: sim.spiked(key, 4, 8, dtype=jnp.float32)))
    keys = jax.random.split(jax.random.key(0))
    text = jax.export.export(draw, platforms=[platform])(keys).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"n": 9}, ValueError, "n <= p"),
        ({"p": 8.0}, TypeError, "p must be an integer"),
        ({"spikes": -1}, ValueError, "spikes must be at least 0"),
        ({"strength": 10}, TypeError, "pair"),
        ({"strength": (20, 10)}, ValueError, "low <= high"),
        ({"scale": np.nan}, ValueError, "scale must be finite"),
        ({"scale": [1, 2]}, ValueError, "scalar"),
        ({"dtype": int}, TypeError, "float32 or float64"),
    ],
)
def test_bad_arguments(change, error, message):
    with pytest.raises(error, match=message):
        sim.spiked(jax.random.key(0), **{"n": 4, "p": 8, **change})


def test_float64_needs_x64():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        sim.standard_normal(jax.random.key(0), 2, 2, dtype=np.float64)
