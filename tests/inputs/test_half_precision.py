"""Rounding X to 16 bits neither adds to its rank nor takes from it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxols
import reference
from designs import low_rank, normal
from jaxols.sklearn import MinNormRegressor
from lowerings import lowering
from reference import assert_close

WIDE, TALL = (40, 64), (64, 40)
tall_and_wide = pytest.mark.parametrize("shape", [TALL, WIDE], ids=["tall", "wide"])
both_halves = pytest.mark.parametrize("half", [jnp.bfloat16, np.float16], ids=["bf16", "f16"])


@pytest.fixture(params=["default", "none"])
def each_lowering(request):
    with lowering(request.param):
        yield


def data(shape):
    return low_rank(0, *shape, 8), normal(1, shape[0]).astype(np.float32)


def assert_near(actual, expected, half=jnp.bfloat16):
    """To a few roundings of the largest entry."""
    scale = np.abs(expected).max()
    assert_close(np.asarray(actual) / scale, expected / scale, 4 * float(jnp.finfo(half).eps))


@both_halves
@tall_and_wide
@pytest.mark.long
@pytest.mark.usefixtures("each_lowering")
def test_a_rounded_matrix_keeps_its_low_rank(shape, half):
    X, y = data(shape)
    fit = jaxols.fit(X.astype(half), y)
    assert fit.rank == 8
    assert_near(fit.coef, reference.coef(X, y), half)
    assert_near(jaxols.loo_residuals(fit), reference.loo_residuals(X, y), half)


@both_halves
@tall_and_wide
@pytest.mark.long
@pytest.mark.usefixtures("each_lowering")
def test_each_design_of_a_traced_batch_gets_its_own_rank(shape, half):
    n, p = shape
    low, full, rows = low_rank(0, n, p, 8), normal(0, n, p), np.arange(n)
    designs = [
        low + 5,
        low * np.logspace(-2, 2, p)[None] * np.logspace(-1, 1, n)[:, None],
        np.column_stack([low[:, 2:], rows % 2, rows == 3]),
        low_rank(0, n, p, 37),
        full,
        full + 10,
        full / np.arange(1, p + 1)[None],
        np.maximum(low, 0),
        np.exp(full) / np.exp(full).sum(1, keepdims=True),
    ]
    ranks = jax.vmap(lambda X: jaxols.factor(X, intercept=True).rank)(
        np.stack(designs).astype(half)
    )
    assert ranks.tolist() == [reference.rank(X, intercept=True) for X in designs]


def test_square_features_keep_singular_values_below_their_rounding():
    X = normal(0, 50, 40, 40).astype(jnp.bfloat16)
    s = np.linalg.svd(X.astype(float), compute_uv=False)
    assert np.any(s[:, -1] < 1e-3 * s[:, 0])
    assert np.all(jax.vmap(lambda X: jaxols.factor(X).rank)(X) == 40)


def test_features_of_full_rank_are_fitted_as_they_are():
    X, y = normal(0, *WIDE).astype(jnp.bfloat16), data(WIDE)[1]
    np.testing.assert_array_equal(jaxols.fit(X, y).coef, jaxols.fit(X.astype(np.float32), y).coef)


def test_a_given_rtol_decides_alone():
    X, y = data(WIDE)
    assert jaxols.fit(X.astype(jnp.bfloat16), y, rtol=1e-6).rank == 40


@pytest.mark.long
def test_rows_of_weight_zero_have_no_say():
    (X, y), weights = data(WIDE), np.arange(40) >= 15
    X[:15] = normal(2, 15, 64)
    fit = jaxols.fit(X.astype(jnp.bfloat16), y, weights=weights)
    assert fit.rank == 8
    assert_near(fit.residuals, reference.residuals(X, y, weights=weights))


def test_a_bad_value_is_still_named():
    X, y = data(WIDE)
    X[2, 3] = np.nan
    with pytest.raises(ValueError, match=r"X\[2, 3\] is NaN"):
        jaxols.fit(X.astype(jnp.bfloat16), y)


def test_without_a_gap_a_warning_gives_the_rtol():
    X = (normal(0, 40, 12) * np.logspace(0, -3.5, 12)[None]) @ normal(1, 12, 64)
    X, y = X.astype(jnp.bfloat16), data(WIDE)[1]
    with pytest.warns(UserWarning, match="bfloat16.*Pass rtol=") as caught:
        assert jaxols.fit(X, y).rank == 40
    rtol = float(re.search(r"rtol=(\S+)", str(caught[0].message))[1])
    assert 8 <= jaxols.fit(X, y, rtol=rtol).rank <= 12


@pytest.mark.long
def test_the_gradient_is_that_of_the_unrounded_fit():
    X, y = data(WIDE)
    slope = jax.grad(lambda X: jaxols.press(jaxols.fit(X, y)))
    assert_near(slope(X.astype(jnp.bfloat16)), np.asarray(slope(X.astype(np.float32))))


TREATED = np.arange(64) % 2
WAYS_IN = {
    "ridge_cv": lambda X, y: jaxols.ridge_cv(X, y, [0.0]).scores,
    "gls": lambda X, y: jaxols.gls(X, y, 2.0).coef,
    "partial_out": jaxols.partial_out,
    "lin": lambda X, y: jaxols.causal.lin(X, y + 3 * TREATED, TREATED)[:2],
    "sklearn": lambda X, y: MinNormRegressor().fit(X, y).coef_,
}


@pytest.mark.parametrize("name", WAYS_IN)
@pytest.mark.long
def test_every_way_in(name):
    X, y = data(TALL)
    assert_near(WAYS_IN[name](X.astype(jnp.bfloat16), y), np.array(WAYS_IN[name](X, y)))


def test_a_frame():
    X, y = data(TALL)
    assert jaxols.fit(pd.DataFrame(X.astype(np.float16)), y).rank == 8
