"""Generated designs. Small integers make exact ties, zero rows and lost ranks common."""

import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxols
import reference
from designs import normal
from reference import assert_close

quick = settings(max_examples=60, deadline=None, derandomize=True, database=None)
N = 6
designs = st.sampled_from([3, 8]).flatmap(
    lambda p: arrays(float, (N, p), elements=st.sampled_from([0.0, 1.0, -1.0, 2.0]))
)
weights = arrays(float, N, elements=st.sampled_from([1.0, 0.0, 3.0])).filter(
    lambda w: np.count_nonzero(w) > 1
)
ridges = st.sampled_from([0.0, 0.5])
y = normal(0, N)


@jax.jit
def run(X, y, weights, ridge):
    fit = jaxols.fit(X, y, intercept=True, weights=weights, ridge=ridge)
    return fit, jaxols.loo_residuals(fit), jaxols.leverage(fit)


@quick
@given(designs, weights, ridges)
def test_shortcuts_equal_refits(X, w, ridge):
    fit, errors, _ = run(X, y, w, ridge)
    options = {"intercept": True, "weights": w, "ridge": ridge}
    assert fit.rank == reference.rank(X, **options)
    assert_close(fit.coef, reference.coef(X, y, **options))
    assert_close(errors, reference.loo_residuals(X, y, **options))


@quick
@given(designs, weights)
def test_leverages_sum_to_the_rank(X, w):
    _, _, leverage = run(X, y, w, 0.0)
    assert_close(leverage.sum(), reference.rank(X, intercept=True, weights=w))


@quick
@given(designs, weights, ridges, st.permutations(range(N)), st.integers(-50, 50))
def test_row_order_and_shifts_do_not_matter(X, w, ridge, order, shift):
    _, errors, _ = run(X[order] + shift, y[order] - shift, w[order], ridge)
    expected = reference.loo_residuals(X, y, intercept=True, weights=w, ridge=ridge)
    assert_close(errors, expected[order])
