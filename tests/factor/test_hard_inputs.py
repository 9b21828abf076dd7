"""Inputs on which least-squares routines are known to go wrong."""

import jax
import numpy as np
import pytest

import jaxols
import reference
from designs import TALL, WIDE, every_safe_solver, normal, tall_and_wide
from lowerings import lowering
from reference import assert_close


def assert_equals_refits(X, y, tol=1e-8, solver="auto", **options):
    fit = jaxols.fit(X, y, solver=solver, **options)
    assert_close(fit.coef, reference.coef(X, y, **options), tol)
    assert_close(jaxols.loo_residuals(fit), reference.loo_residuals(X, y, **options), tol)
    return fit


def test_an_intercept_differs_from_a_penalized_column_of_ones():
    X, y = np.eye(2, 3), [1.0, 3.0]
    assert_close(jaxols.fit(X, y, intercept=True).coef, [-1, 1, 0, 2])
    with_ones = reference.with_ones(X, True)
    assert_close(jaxols.fit(with_ones, y).coef, [-1 / 3, 5 / 3, 0, 4 / 3])
    assert_close(jaxols.fit(with_ones, y, unpenalized=(3,)).coef, [-1, 1, 0, 2])


@pytest.mark.parametrize(("ratio", "coef"), [(1, [1, 1]), (3, [0.2, 0.6])])
def test_proportional_columns_share_their_coefficient(ratio, coef):
    X, y = np.outer([1.0, 2, 3], [1, ratio]), np.array([2.0, 4, 6])
    fit = jaxols.fit(X, y)
    assert fit.rank == 1
    assert_close(fit.coef, coef)

    batch = np.stack([normal(0, 3, 2), X, normal(1, 3, 2)])
    fits = jax.vmap(lambda X: jaxols.fit(X, y))(batch)
    assert fits.rank.tolist() == [2, 1, 2]
    assert_close(fits.coef, [reference.coef(X, y) for X in batch])


@every_safe_solver
def test_a_long_trend_in_float32(solver):
    t = np.arange(5000, dtype=np.float32)
    fit = jaxols.fit(np.stack([np.ones_like(t), t], axis=1), 50 + t / 100, solver=solver)
    assert fit.rank == 2
    np.testing.assert_allclose(fit.coef, [50, 0.01], rtol=1e-3)


@every_safe_solver
@pytest.mark.parametrize("scale", [1e-7, 1e7, 1e12])
def test_one_column_in_other_units_in_float32(scale, solver):
    X = (normal(0, 50, 2) * [1, scale]).astype(np.float32)
    fit = jaxols.fit(X, X[:, 0], solver=solver)
    assert fit.rank == 2
    assert_close(fit.coef * np.array([1, scale]), [1, 0], 1e-4)


@tall_and_wide
@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_entries_whose_squares_leave_the_float_range(shape, scale):
    X, y = normal(0, *shape), normal(1, shape[0])
    fit = jaxols.fit(X * scale, y)
    assert_close(fit.coef * scale, reference.coef(X, y))
    assert_close(jaxols.loo_residuals(fit), reference.loo_residuals(X, y))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_dummy_trap_always_loses_one_rank(dtype):
    levels = np.random.default_rng(0).integers(3, size=(100, 300))
    batch = reference.with_ones(np.eye(3)[levels], True).astype(dtype)
    y = normal(1, 300).astype(dtype)
    fits = jax.vmap(lambda X: jaxols.fit(X, y))(batch)
    assert fits.rank.tolist() == [3] * 100
    expected = np.linalg.pinv(batch.astype(float), rtol=1e-10) @ y
    assert_close(fits.coef, expected, 1e-4 if dtype == np.float32 else 1e-8)


@every_safe_solver
def test_a_row_with_its_own_dummy(solver):
    fit = jaxols.fit(np.eye(6)[:, 5:], [1, 2, 3, 4, 5, 10], intercept=True, solver=solver)
    assert_close(jaxols.leverage(fit), [0.2] * 5 + [1])
    assert_close(jaxols.loo_residuals(fit), [-2.5, -1.25, 0, 1.25, 2.5, 7])


@tall_and_wide
@pytest.mark.parametrize("constant", [1.0, 0.1, 1e3 / 3])
def test_a_constant_column_beside_the_intercept(shape, constant):
    X, y = normal(0, *shape), normal(1, shape[0])
    X[:, 0] = constant
    fit = jaxols.fit(X, y, intercept=True)
    assert_close(fit.coef, [0, *reference.coef(X[:, 1:], y, intercept=True)])
    assert_close(jaxols.loo_residuals(fit), reference.loo_residuals(X[:, 1:], y, intercept=True))


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("gap", [0.0, 1.0])
@pytest.mark.parametrize("copies", [[5], [5, 7]])
def test_a_repeated_row_in_wide_data(copies, gap, intercept):
    X, y = normal(0, *WIDE), normal(1, WIDE[0])
    X[copies], y[copies] = X[2], y[2] + gap
    assert assert_equals_refits(X, y, intercept=intercept).rank == WIDE[0] - len(copies)


def test_centering_wide_data_beforehand_leaks():
    X, y = normal(0, *WIDE), normal(1, WIDE[0])
    X, y = X - X.mean(axis=0), y - y.mean()
    fit = jaxols.fit(X, y)
    with pytest.raises(ValueError, match="intercept=True"):
        jaxols.loo_residuals(fit)
    assert_close(fit.coef, reference.coef(X, y))
    assert_equals_refits(X, y, intercept=True)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float32, 1e-3), (np.float64, 1e-8)])
@pytest.mark.parametrize("padding", [3, 7])
def test_rows_of_weight_zero_are_deleted(padding, dtype, tol):
    X, y = normal(0, 5 + padding, 8).astype(dtype), normal(1, 5 + padding).astype(dtype)
    y[5:] = 1e30
    fit = jaxols.fit(X, y, intercept=True, weights=(np.arange(len(y)) < 5).astype(dtype))
    X, y = X[:5], y[:5].astype(float)
    assert fit.rank == 5
    assert_close(fit.coef, reference.coef(X, y, intercept=True), tol)
    assert_close(jaxols.loo_residuals(fit)[:5], reference.loo_residuals(X, y, intercept=True), tol)
    assert_close(jaxols.press(fit), reference.press(X, y, intercept=True), tol)
    assert_close(jaxols.noise_variance(fit), reference.noise_variance(X, y, intercept=True), tol)


@pytest.mark.parametrize("spread", ["even", "a few huge columns", "rows"])
@pytest.mark.long
def test_wide_data_with_scales_twelve_decades_apart(spread):
    scales = {
        "even": np.random.default_rng(2).permutation(np.logspace(-6, 6, 120)),
        "a few huge columns": np.where(np.arange(120) % 12 == 5, 1e6, 1e-6),
        "rows": np.logspace(-6, 6, 40)[:, None],
    }
    X, y = normal(0, 40, 120) * scales[spread], normal(1, 40)
    fit = jaxols.fit(X, y)
    assert fit.rank == 40
    assert_close(jaxols.loo_residuals(fit), reference.precise_wide_loo_residuals(X, y))


def test_square_float32_is_accurate_for_its_conditioning():
    batch, y = normal(0, 20, 200, 200).astype(np.float32), normal(1, 200).astype(np.float32)
    fits = jax.vmap(lambda X: jaxols.fit(X, y))(batch)
    assert fits.ok.all()
    assert np.isfinite(jax.vmap(jaxols.loo_residuals)(fits)).all()
    for X, coef in zip(batch.astype(float), np.asarray(fits.coef), strict=True):
        exact = np.linalg.solve(X, y)
        bound = max(1e-3, 10 * np.finfo(np.float32).eps * np.linalg.cond(X))
        assert np.linalg.norm(coef - exact) <= bound * np.linalg.norm(exact)


@pytest.mark.parametrize("shape", [(30, 5), (5, 30)])
@pytest.mark.parametrize("intercept", [False, True])
def test_a_vanishing_ridge(shape, intercept):
    X, y = normal(0, *shape), normal(1, shape[0])
    for ridge in [0.0, *np.logspace(-16, 0, 9)]:
        assert_equals_refits(X, y, intercept=intercept, ridge=ridge)


@tall_and_wide
def test_a_vanishing_ridge_with_mixed_leverage(shape):
    X, y = normal(0, *shape), normal(1, shape[0])
    X[6], X[:, -1] = X[2], np.arange(len(y)) == 4
    for ridge in np.logspace(-16, 0, 9):
        assert_equals_refits(X, y, ridge=ridge)


@pytest.mark.parametrize("dtype", [np.int64, np.uint8, bool])
def test_integer_input_gives_floats_in_the_units_of_y(dtype):
    rng = np.random.default_rng(0)
    X = rng.integers(0, 2 if dtype is bool else 200, (7, 2)).astype(dtype)
    y, weights = rng.integers(95, 105, 7), np.arange(1, 8)
    fit = assert_equals_refits(X, y, intercept=True, weights=weights)
    assert_close(fit.residuals, reference.residuals(X, y, intercept=True, weights=weights))


def test_every_column_unpenalized():
    X, y = normal(0, *TALL), normal(1, TALL[0])
    assert_equals_refits(X, y, unpenalized=tuple(range(TALL[1])), ridge=5.0)


@pytest.mark.parametrize(("dtype", "bits", "tol"), [(np.float64, 24, 1e-8), (np.float32, 10, 1e-3)])
def test_dependencies_among_large_columns_and_among_small_ones(dtype, bits, tol):
    """Copies of a column share its coefficient equally, whatever the other columns' scales."""
    for seed in range(20):
        base, y = normal(seed, 12, 3).astype(dtype), normal((seed, 1), 12).astype(dtype)
        scales = 2.0 ** np.array([bits, -bits, 0])
        copies = [0, 1, 0, 2, 1]
        fit = jaxols.fit((base * scales).astype(dtype)[:, copies], y)
        expected = reference.coef(base, y) / [2, 2, 1]
        assert_close(fit.coef * scales[copies], expected[copies], tol)


def test_a_zero_rtol_still_finds_a_leverage_of_one():
    X, y = normal(0, 12, 5), normal(1, 12)
    X[:, 4] = X[:, 0] + X[:, 1] + (np.arange(12) == 3)
    assert_close(jaxols.loo_residuals(jaxols.fit(X, y, rtol=0.0)), reference.loo_residuals(X, y))


@pytest.mark.parametrize("kernel", ["default", "none"])
@pytest.mark.long
def test_a_million_float32_rows_with_large_offsets(kernel):
    x = (50 + 0.004 * np.cos(np.arange(10**6))).astype(np.float32)
    rng = np.random.default_rng(0)
    X = rng.integers(1000, 10000, (10**6, 3)).astype(np.float32)
    y = X @ np.float32([1, 2, 3]) + rng.standard_normal(10**6, np.float32)
    with lowering(kernel):
        narrow = jaxols.fit(x[:, None], 1000 * (x - 50), intercept=True)
        long = jaxols.fit(X, y, intercept=True)
        shared = jaxols.fit(long.design, y)
    assert narrow.rank == 2
    np.testing.assert_allclose(narrow.coef, [1000, -50_000], rtol=1e-4)
    for fit in long, shared:
        assert abs(np.mean(fit.residuals, dtype=float)) < 1e-6
        exact = np.linalg.lstsq(reference.with_ones(X, True), y.astype(float))[0]
        np.testing.assert_allclose(fit.coef[:3], exact[:3], rtol=1e-6)
        np.testing.assert_allclose(fit.intercept, exact[3], atol=4 * np.spacing(y.mean()))


@pytest.mark.parametrize("kernel", ["default", "none"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.long
def test_rounding_in_offset_columns_adds_no_rank(kernel, dtype):
    x = 1000 + normal(0, 20_000, 2)
    X = np.column_stack([x, x @ [0.3, 0.9]]).astype(dtype)
    with lowering(kernel):
        assert jaxols.fit(X, X[:, 0], intercept=True).rank == 3
