"""Singular values as an accelerator finds them: for a whole batch at once, with no SVD."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxols
from designs import normal
from jaxols._linalg.decompositions import singular
from lowerings import lowering


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(40, 13), (12, 12)])
def test_they_are_as_accurate_as_an_svd_s(shape, dtype):
    rng, k = np.random.default_rng(0), shape[1]
    U, _, Vt = np.linalg.svd(rng.standard_normal((60, *shape)), full_matrices=False)
    sizes = 10 ** (-rng.uniform(0, 14, (60, 1)) * rng.uniform(size=(60, k)))
    sizes *= np.arange(k) < rng.integers(0, 2 * k, (60, 1))
    A = (10 ** rng.uniform(-25, 25, (60, 1, 1)) * U * sizes[:, None] @ Vt).astype(dtype)
    with lowering("accelerator"):
        values, V = (np.asarray(a, float) for a in jax.jit(jax.vmap(singular))(A))
    expected, rounding = np.linalg.svd(A.astype(float))[1], 50 * np.finfo(dtype).eps
    assert np.all(np.abs(values - expected) <= rounding * expected[:, :1])
    assert np.abs(V.mT @ V - np.eye(k)).max() <= rounding
    products, noise = (A @ V).mT @ (A @ V), rounding * expected[:, :1]
    assert np.all(np.abs(np.triu(products, 1)) <= (noise * (expected + noise))[:, :, None])


def clustered(X, y):
    return jaxols.standard_errors(jaxols.fit(X, y), method="cr2", clusters=np.arange(len(y)) // 10)


def path(X, y):
    return jaxols.ridge_cv(X, y, np.geomspace(1e-2, 1e2, 100)).scores


def halves(X, y):
    return jaxols.fit(X.astype(jnp.bfloat16), y).coef


@pytest.mark.long
@pytest.mark.parametrize("function", [clustered, path, halves])
def test_a_gpu_is_given_no_svd(function):
    traced = jax.jit(jax.vmap(function)).trace(normal(0, 4, 100, 120), normal(1, 4, 100))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "syev" in text and "gesvd" not in text
