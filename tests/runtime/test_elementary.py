"""The kernel's small steps, against NumPy, at sizes on both sides of its vectors and tiles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxols._jax import elementary
from jaxols._linalg.roots import inverse_root
from jaxols._linalg.unpenalized import Span
from reference import assert_close

each_dtype = pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-12), ("float32", 1e-5)])
SIZES = 1, 1, 2, 4, 5, 8, 13, 24, 37, 260


@each_dtype
@pytest.mark.parametrize("seed", range(20))
@pytest.mark.long
def test_products_and_lengths(seed, dtype, tol):
    rng = np.random.default_rng(seed)
    m, k, n = rng.choice(SIZES, 3)
    A, B = (rng.normal(size=shape).astype(dtype) for shape in ((3, m, k), (k, n)))
    large = np.sqrt(np.finfo(dtype).max)

    def ours(A, B):
        product, lengths = elementary.product, elementary.lengths
        return [
            *(product(a, b) for a in (A, A[0]) for b in (B, B[:, 0])),
            product(A.T, B.T, turn_left=True, turn_right=True),
            product(A, A, turn_right=True),
            product(A, A, turn_left=True),
            product(jnp.triu(A), B),
            product(A[:1], B.T, turn_right=True),
            *(lengths(A * large, axis=axis, squared=False) / large for axis in (0, 1)),
            *(lengths(a, axis=0, squared=True) for a in (A, A[0])),
        ]

    found = jax.jit(jax.vmap(ours, (0, None)))(A, B)
    A, B = A[2].astype(float), B.astype(float)
    expected = [a @ b for a in (A, A[0]) for b in (B, B[:, 0])] + [A @ B, A @ A.T, A.T @ A]
    expected += [np.triu(A) @ B, A[:1] @ B]
    expected += [np.linalg.norm(A, axis=axis) for axis in (0, 1)] + [(A * A).sum(0), A[0] @ A[0]]
    for a, b in zip(found, expected, strict=True):
        assert a.dtype == dtype
        assert_close(a[2], b, tol)


@each_dtype
@pytest.mark.parametrize("seed", range(8))
def test_residuals_on_a_span(seed, dtype, tol):
    rng = np.random.default_rng(seed)
    n, m, t = 3 + rng.choice(SIZES), rng.choice(SIZES), 1 + seed % 3
    basis = np.linalg.qr(rng.normal(size=(n, t)))[0] * (np.arange(t) != 1)
    v = rng.normal(size=(n, m))
    with elementary.preferred():
        found = Span(basis.astype(dtype), None, None, None).remove(v.astype(dtype))
    assert found.dtype == dtype
    assert_close(found, v - basis @ (basis.T @ v), tol)


@each_dtype
@pytest.mark.parametrize("k", [1, 2, 5, 24, 25])
def test_inverse_roots_at_any_rank_and_repeated_eigenvalues(k, dtype, tol):
    rng = np.random.default_rng(k)
    V = np.linalg.qr(rng.normal(size=(30, k, k)))[0]
    values, B = rng.choice([0, 0.1, 1, 1], (30, 1, k)), rng.normal(size=(30, k + 3, k))

    def spectral(V, a):
        return (V * a) @ V.mT

    K, floor = spectral(V, values).astype(dtype), np.array(1e-4, dtype)
    found = jax.vmap(inverse_root, (0, None))(K, floor)
    assert_close(found.root, spectral(V, (values > 0) / np.sqrt(values + (values == 0))), 10 * tol)
    assert_close(found.null, spectral(V, values == 0), 10 * tol)
    found = jax.vmap(inverse_root, (0, None, 0))(K, floor, B.astype(dtype))
    values, V = np.linalg.eigh(spectral(V, values) + B.mT @ B)
    assert_close(found.root, spectral(V, values[:, None] ** -0.5), 10 * tol)
