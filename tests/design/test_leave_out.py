"""Leaving out rows that the rank depends on."""

import jax
import numpy as np
import pytest

import jaxols
import reference
from designs import TALL, every_safe_solver, fitted, normal, tall_and_wide
from reference import assert_close


@every_safe_solver
@pytest.mark.parametrize("name", ["tall-plain", "tall-intercept", "tall-low-rank"])
@pytest.mark.parametrize("remaining", [5, 2])
def test_a_tall_fit_becomes_square_or_wide(name, remaining, solver):
    d, fit = fitted(name, solver)
    rows = np.arange(remaining, TALL[0])
    coef, residuals = reference.leave_out(d.X, d.y, rows, **d.options)
    result = jaxols.leave_out(fit, rows)
    assert result.ok
    assert_close(result.coef, coef)
    assert_close(result.residuals, residuals)


@pytest.mark.parametrize("p", [4, 5, 6, 7])
def test_loo_on_either_side_of_square(p):
    X, y = normal(0, 6, p), normal(1, 6)
    fit = jaxols.fit(X, y, intercept=True)
    assert_close(jaxols.loo_residuals(fit), reference.loo_residuals(X, y, intercept=True))


@every_safe_solver
@tall_and_wide
@pytest.mark.parametrize("ridge", [0.0, 0.5])
@pytest.mark.long
def test_nan_only_where_the_unpenalized_columns_lose_rank(shape, ridge, solver):
    X, y = normal(0, *shape), normal(1, shape[0])
    X[:, 0] = np.arange(len(y)) == 4
    X[:, 2] = np.arange(len(y)) < 2
    options = {"intercept": True, "unpenalized": (0, 2), "ridge": ridge}
    fit = jaxols.fit(X, y, solver=solver, **options)
    assert fit.ok
    assert np.flatnonzero(np.isnan(jaxols.loo_residuals(fit))).tolist() == [4]
    assert_close(
        jaxols.loo_residuals(fit), reference.loo_residuals(X, y, **options), equal_nan=True
    )
    assert_close(jaxols.loo_coefs(fit), reference.loo_coefs(X, y, **options), equal_nan=True)

    results = jax.vmap(lambda rows: jaxols.leave_out(fit, rows))(np.array([[0, 1], [0, 3]]))
    assert results.ok.tolist() == [False, True]
    assert np.isnan(results.residuals[0]).all()
    assert_close(results.residuals[1], reference.leave_out(X, y, [0, 3], **options)[1])


@pytest.mark.parametrize("name", ["tall-mixed-leverage", "wide-weighted-repeated-rows"])
def test_every_pair_of_rows_in_one_vmap(name):
    d, fit = fitted(name)
    pairs = np.transpose(np.triu_indices(len(d.y), 1))
    results = jax.jit(jax.vmap(jaxols.leave_out, (None, 0)))(fit, pairs)
    coefs, residuals = zip(
        *(reference.leave_out(d.X, d.y, rows, **d.options) for rows in pairs), strict=True
    )
    assert_close(results.coef, coefs)
    assert_close(results.residuals, residuals)


@pytest.mark.parametrize("responses", [1, 9])
@tall_and_wide
@pytest.mark.long
def test_a_batch_of_sets_with_few_or_many_responses(shape, responses):
    X, Y = normal(0, *shape), normal(1, shape[0], responses)
    sets = np.array([[0, 3, 5], [7, 2, 1]])
    results = jax.vmap(jaxols.leave_out, (None, 0))(jaxols.fit(X, Y), sets)
    expected = [np.linalg.pinv(np.delete(X, rows, 0)) @ np.delete(Y, rows, 0) for rows in sets]
    assert_close(results.coef, expected)
