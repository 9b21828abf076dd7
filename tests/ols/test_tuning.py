"""The tuned paths give the plain answers, and the programs hold no work that is not needed."""

import re

import jax
import numpy as np
import pytest

import jaxols
import reference
from designs import low_rank, normal
from reference import assert_close


def coef(X, y):
    return jaxols.fit(X, y).coef


def loo(X, y):
    return jaxols.loo_residuals(jaxols.fit(X, y))


@pytest.mark.parametrize("shape", [(67, 150), (700, 259)])
def test_gram_matrices_built_by_uneven_blocks(shape):
    X, y, weights = normal(0, *shape), normal(1, shape[0]), np.arange(shape[0]) % 7 + 1.0
    weights[3] = 0
    options = {"intercept": True, "weights": weights, "ridge": 0.5}
    fit = jaxols.fit(X, y, solver="cholesky", **options)
    assert_close(fit.coef, reference.coef(X, y, **options))


def test_small_problems_in_blocks_that_do_not_divide_the_batch():
    X, y = normal(0, 53, 20, 80), normal(1, 53, 20)
    X[30], X[52, 0, 0] = low_rank(2, 20, 80, 4), np.inf
    expected = [*map(reference.coef, X[:52], y), np.full(80, np.nan)]
    assert_close(jax.jit(jax.vmap(coef))(X, y), expected)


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
    return jax.ShapeDtypeStruct((size, n, p), np.float32), jax.ShapeDtypeStruct(
        (size, n), np.float32
    )


def test_a_fit_alone_does_no_leave_one_out_work():
    """Only leave-one-out has an array with an entry for each of the 2p highest leverages."""
    X, y = jax.ShapeDtypeStruct((300, 11), float), jax.ShapeDtypeStruct((300,), float)
    alone, both = (jax.jit(f).lower(X, y).compile().as_text() for f in (coef, loo))
    assert "[22]" in both
    assert "[22]" not in alone


@pytest.mark.parametrize("f", [coef, loo])
def test_a_batch_on_a_cpu_stores_no_factors(f):
    compiled = jax.jit(jax.vmap(f)).lower(*batch(256, 100, 200)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 256 * 100 * 100 * 4 / 4


@pytest.mark.parametrize("platform", ["cuda", "rocm", "tpu"])
def test_accelerators_factor_the_whole_batch_at_once(platform):
    with jax.enable_x64(False):
        auto, fast = (
            jax.export.export(
                jax.jit(jax.vmap(lambda X, y, s=solver: jaxols.fit(X, y, solver=s).coef)),
                platforms=[platform],
            )(*batch(256, 100, 200)).mlir_module()
            for solver in ("auto", "cholesky")
        )
    assert "stablehlo.while" not in fast
    factorizations = re.findall(r"(?:stablehlo\.cholesky|custom_call @\w*potrf).*", auto)
    assert factorizations
    assert all("256x100x100" in line for line in factorizations)
    assert "callback" not in re.sub(r"#loc.*", "", auto)
