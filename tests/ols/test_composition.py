"""The later statistics with several responses, in float32, and under vmap and grad."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxols
import reference
from designs import low_rank, normal, tall_and_wide
from reference import assert_close


def statistics(X, y):
    n, p = X.shape
    fit = jaxols.fit(X, y, intercept=True)
    return (
        jaxols.jackknife_coef(fit),
        jaxols.covariance(fit, method="homoskedastic"),
        jaxols.standard_errors(fit, clusters=np.arange(n) % 4),
        jaxols.prediction_interval(fit, np.ones((2, p), X.dtype), alpha=0.25).upper,
        jaxols.loco_coefs(fit, [1, 0]),
        jaxols.loco_press(fit),
        jaxols.ridge_cv(X, y, [0.0, 0.5], intercept=True).scores,
        jaxols.gls(X, y, np.eye(n) + 0.5).coef,
    )


@tall_and_wide
@pytest.mark.long
@pytest.mark.sample("tall")
def test_responses_in_a_matrix_in_float32(shape):
    X, Y = normal(0, *shape), normal(1, shape[0], 2)
    separately = jax.jit(jax.vmap(statistics, (None, 1), -1))(X, Y)
    with jax.enable_x64(False):
        together = jax.jit(statistics)(X.astype(np.float32), Y.astype(np.float32))
    for actual, expected in zip(together, separately, strict=True):
        assert actual.dtype == np.float32
        assert_close(actual, expected, 1e-3)


@tall_and_wide
@pytest.mark.long
@pytest.mark.sample("wide")
def test_gradient_of_a_batch_of_mixed_rank(shape):
    n, p = shape
    X, y = np.stack([normal(0, n, p), low_rank(1, n, p, 3)]), normal(2, n)
    change = X @ normal(3, p, p) / 10  # keeps each rank

    @jax.jit
    @jax.value_and_grad
    def total(t):
        parts = jax.vmap(statistics, (0, None))(X + t * change, y)
        return sum(jnp.sum(jnp.arcsinh(part)) for part in parts)

    expected, _ = reference.derivatives(lambda t: total(t)[0])
    assert_close(total(0.0)[1], expected, 1e-6)
