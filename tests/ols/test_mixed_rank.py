"""Batched gradients of the intervals and diagnostics, with a rank-deficient problem among them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxols
import reference
from designs import low_rank, normal
from jaxols import causal
from reference import assert_close

N, P = 12, 5
Y, TREATED = normal(1, N), np.arange(N) % 2
DRAWS = np.random.default_rng(0).permuted(np.tile(TREATED, (19, 1)), axis=1)


def statistics(t, X):
    X = X + t * X @ normal(2, P, P)  # which keeps the rank
    y, x = Y + t * Y**2, X[0] - X[1] / 2
    fit = jaxols.fit(X, y)
    parts = [
        jaxols.prediction_interval(fit, x, alpha=0.4, method="conformal").upper,
        jaxols.confidence_interval(fit, x, method="cr2", clusters=np.arange(N) % 4, dist="t").upper,
        jaxols.wald_test(fit, X[:2]).statistic,
        jaxols.influence(fit).cooks_distance[0],
        causal.randomization_interval(X, y, TREATED, DRAWS, alpha=0.4).upper,
        causal.loop(X, y, TREATED, 0.5).estimate,
    ]
    return jnp.stack(parts)


@pytest.mark.long
@pytest.mark.sweep
def test_batched_gradients_equal_differences_of_single_fits():
    batch = np.stack([normal(0, N, P), low_rank(0, N, P, 3)])
    found = jax.jit(jax.vmap(jax.jacrev(statistics), (None, 0)))(0.0, batch)
    assert np.isfinite(found).all()
    single = jax.jit(statistics)
    for gradient, X in zip(found, batch, strict=True):
        assert_close(gradient, reference.derivatives(lambda t, X=X: single(t, X), 1e-5)[0], 1e-6)
