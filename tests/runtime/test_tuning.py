"""The tuned paths give the plain answers, and the programs hold no work that is not needed."""

import re

import jax
import numpy as np
import pytest

import jaxols
import reference
from designs import low_rank, normal
from jaxols._linalg.whitener import whitener
from lowerings import needs_kernel
from reference import assert_close


def coef(X, y):
    return jaxols.fit(X, y).coef


def loo(X, y):
    return jaxols.loo_residuals(jaxols.fit(X, y))


def noise(X, y):
    return jaxols.noise_variance(jaxols.fit(X, y))


@pytest.mark.parametrize("shape", [(67, 150), (700, 259)])
def test_gram_matrices_built_by_uneven_blocks(shape):
    X, y, weights = normal(0, *shape), normal(1, shape[0]), np.arange(shape[0]) % 7 + 1.0
    weights[3] = 0
    options = {"intercept": True, "weights": weights, "ridge": 0.5}
    fit = jaxols.fit(X, y, solver="cholesky", **options)
    assert_close(fit.coef, reference.coef(X, y, **options))


@pytest.mark.parametrize("k", [1, 2, 3, 12, 13, 33, 224, 225, 461])
def test_the_inverse_factor_at_each_change_of_method(k):
    roots = normal(0, 2, 3, k, 2 * k + 3) * np.logspace(-30, 30, k)[:, None]
    K = roots @ roots.mT
    L = np.linalg.cholesky(K)
    K[1, 2, -1, -1] *= -1
    unread = np.triu(np.full((k, k), np.nan), 1)
    C, trusted = jax.jit(jax.vmap(jax.vmap(whitener)))(K + unread)
    assert trusted.ravel().tolist() == [True] * 5 + [False]
    C = np.asarray(C).reshape(6, k, k)
    lengths = np.linalg.norm(roots, axis=-1).reshape(6, k, 1)
    product = (C * lengths.mT) @ (L.reshape(6, k, k) / lengths)
    assert_close(product[:5], np.broadcast_to(np.eye(k), (5, k, k)))


def test_a_bad_value_is_cleaned_out_of_a_copy():
    X, y = jax.numpy.asarray(normal(0, 3, 40, 60)).at[1, 2, 3].set(np.nan), normal(1, 3, 40)
    found = jax.jit(jax.vmap(coef))(X, y)
    assert np.isnan(X[1, 2, 3])
    assert np.isnan(found[1]).all()
    assert_close(found[::2], [reference.coef(np.asarray(X[i]), y[i]) for i in (0, 2)])


def test_small_problems_in_blocks_that_do_not_divide_the_batch():
    X, y = normal(0, 53, 20, 80), normal(1, 53, 20)
    X[30], X[52, 0, 0] = low_rank(2, 20, 80, 4), np.inf
    expected = [*map(reference.coef, X[:52], y), np.full(80, np.nan)]
    assert_close(jax.jit(jax.vmap(coef))(X, y), expected, equal_nan=True)


def test_a_second_call_compiles_nothing():
    compilations = []

    def listen(event, seconds, **_):
        compilations.extend(re.findall("backend_compile", event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        loo(normal(0, 7, 11), normal(1, 7))
        assert compilations
        compilations.clear()
        loo(normal(2, 7, 11), normal(3, 7))
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert compilations == []


def batch(size, n, p):
    return [jax.ShapeDtypeStruct(shape, np.float32) for shape in ((size, n, p), (size, n))]


@needs_kernel
def test_a_fit_alone_does_no_leave_one_out_work():
    """The kernel computes the results that its call names."""
    X, y = jax.ShapeDtypeStruct((300, 11), float), jax.ShapeDtypeStruct((300,), float)
    alone, both = (jax.jit(f).lower(X, y).as_text() for f in (coef, loo))
    assert 'outputs = "solution.coef"' in alone
    assert 'outputs = "factors.rank solution.status solution.y solution.loo.residuals"' in both


@pytest.mark.parametrize("f", [coef, loo, noise])
@needs_kernel
def test_a_batch_on_a_cpu_stores_no_factors(f):
    compiled = jax.jit(jax.vmap(f)).lower(*batch(256, 100, 200)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 256 * 100 * 100 * 4 / 4


@pytest.mark.parametrize("platform", ["cuda", "rocm", "tpu"])
@pytest.mark.parametrize("n", [10, 150])
@pytest.mark.long
def test_accelerators_factor_the_whole_batch_at_once(platform, n):
    with jax.enable_x64(False):
        auto, fast = (
            jax.export.export(
                jax.jit(jax.vmap(lambda X, y, s=solver: jaxols.fit(X, y, solver=s).coef)),
                platforms=[platform],
            )(*batch(256, n, 200)).mlir_module()
            for solver in ("auto", "cholesky")
        )
    for program in auto, fast:
        factorizations = re.findall(r"(?:stablehlo\.cholesky|custom_call @\w*potrf).*", program)
        assert factorizations
        # The first try takes them all, and later ones take those in need 32 at a time.
        widths = {re.search(rf"(\d+)x{n}x{n}", line)[1] for line in factorizations}
        assert widths == {"256", "32"}
        # These are slow to compile for a TPU, and a GPU batches only `syev`.
        assert not re.search(r"custom_call @\w*(Qr|Eigh|geqr|gesv)", program)
    assert "callback" not in re.sub(r"#loc.*", "", auto)
