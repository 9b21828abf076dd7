"""A stream equals the batch fit after every row."""

import functools
import re
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxols
from jaxols._fit.online import online_init, online_update

N, P = 24, 6


@functools.partial(jax.jit, static_argnames=("intercept", "max_rows"))
def stream(X, y, intercept=False, max_rows=None):
    def step(state, row):
        state = online_update(state, *row)
        return state, (state.coef, state.rank, state.ok)

    targets = y.shape[1] if y.ndim == 2 else None
    options = {"intercept": intercept, "max_rows": max_rows, "targets": targets}
    return lax.scan(step, online_init(X.shape[1], dtype=X.dtype, **options), (X, y))[1]


def refit(X, y, intercept=False, rcond=1e-11, xp=np):
    if not intercept:
        return xp.linalg.pinv(X, rcond) @ y
    coef = xp.linalg.pinv(X - X.mean(0)[None], rcond) @ (y - y.mean(0)[None])
    return xp.concatenate([coef, (y.mean(0) - X.mean(0) @ coef)[None]])


def design(kind, n=N, p=P):
    """Entries are multiples of 1/64, so that dependencies are exact in either dtype."""
    rng = np.random.default_rng(0)
    X, y = np.round(64 * rng.normal(size=(n, p))) / 64, rng.normal(size=n)
    if kind == "repeated":
        X[1:3], X[5], X[7] = X[0], X[3] - 2 * X[4], X[6]
    if kind == "zero rows":
        X[[0, 1, 4]] = 0
    if kind == "collinear":
        X[:, 1], X[:, 4], X[:, 5] = X[:, 0], X[:, 2] - 3 * X[:, 3], 2
    if kind == "dummies":
        X = np.eye(p)[np.arange(n) // 3 % p]
    if kind == "late column":
        X[: n - 4, 0] = 0
    if kind == "low rank":
        X = X[:, :2] @ X[:2]
    return X, y


KINDS = ["plain", "repeated", "zero rows", "collinear", "dummies", "late column", "low rank"]
TOLERANCE = {np.float64: 1e-11, np.float32: 2e-4}
dtypes = pytest.mark.parametrize("dtype", TOLERANCE)
intercepts = pytest.mark.parametrize("intercept", [False, True])


def close(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@dtypes
@intercepts
@pytest.mark.parametrize("kind", KINDS)
def test_equals_a_refit_after_every_row(kind, intercept, dtype):
    X, y = design(kind)
    coefs, ranks, ok = stream(X.astype(dtype), y.astype(dtype), intercept)
    assert coefs.dtype == dtype
    assert ok.all()
    whole = np.column_stack([X, np.ones(N)]) if intercept else X
    for n in range(1, N + 1):
        close(coefs[n - 1], refit(X[:n], y[:n], intercept), TOLERANCE[dtype])
        assert ranks[n - 1] == np.linalg.matrix_rank(whole[:n])


def exact(X, y, intercept):
    """Conjugate gradients in rational arithmetic, which end at the shortest solution."""
    X, y = (np.vectorize(Fraction)(a.astype(float)) for a in (X, y))
    centered = X - X.mean(0) if intercept else X
    coef, gradient = 0 * X[0], centered.T @ y
    direction = gradient
    while size := gradient @ gradient:
        image = centered @ direction
        coef = coef + size / (image @ image) * direction
        gradient = centered.T @ (y - centered @ coef)
        direction = gradient + (gradient @ gradient) / size * direction
    return np.array([*coef] + [(y - X @ coef).mean()] * intercept, float)


@dtypes
@intercepts
@pytest.mark.parametrize("kind", ["plain", "repeated", "collinear"])
@pytest.mark.long
def test_badly_scaled_columns_keep_their_own_digits(kind, intercept, dtype):
    X, y = design(kind)
    scales = 2.0 ** (np.array([2, 2, -2, 0, 1, -1]) * (12 if dtype == np.float64 else 5))
    X, y = (X * scales).astype(dtype), y.astype(dtype)
    coefs = stream(X, y, intercept)[0]
    units = np.append(scales, [1] * intercept)
    for n in range(1, N + 1):
        close(coefs[n - 1] * units, exact(X[:n], y[:n], intercept) * units, TOLERANCE[dtype])


@pytest.mark.parametrize("kind", KINDS)
def test_agrees_with_fit(kind):
    X, y = design(kind)
    coefs, ranks, _ = stream(X, y, True)
    for n in range(1, N + 1):
        fit = jaxols.fit(X, y, intercept=True, weights=np.arange(N) < n, solver="svd")
        assert ranks[n - 1] == fit.rank
        close(coefs[n - 1], fit.coef, 1e-11)


@dtypes
@pytest.mark.parametrize("kind", ["plain", "repeated", "collinear"])
def test_large_offsets_cost_the_slopes_nothing(kind, dtype):
    X, y = design(kind)
    offset = 2.0 ** (30 if dtype == np.float64 else 12)
    coefs = stream((X + offset).astype(dtype), y.astype(dtype), True)[0]
    for n in range(2, N + 1):
        close(coefs[n - 1, :P], refit(X[:n], y[:n], True)[:P], TOLERANCE[dtype])


def test_rows_of_any_size_are_interpolated():
    X, y = design("plain")
    scales = np.resize([1e-20, 1, 1e20, 1e-10], N)
    coefs = stream(X * scales[:, None], y * scales)[0]
    for n in range(1, P + 1):
        close(coefs[n - 1], refit(X[:n], y[:n]), 1e-11)


def test_later_rows_correct_a_nearly_dependent_start():
    rng = np.random.default_rng(0)
    factors, y = rng.normal(size=(N, 3)), rng.normal(size=N)
    factors[1] = factors[0] + 1e-9 * factors[1]
    X = factors @ rng.normal(size=(3, P))
    coefs, ranks, _ = stream(X, y)
    assert ranks[-1] == 3
    close(coefs[-1], refit(X, y), 1e-11)


@pytest.mark.parametrize("kind", ["plain", "collinear"])
@pytest.mark.long
def test_a_long_float32_stream_does_not_drift(kind):
    X, noise = design(kind, n=200_000)
    y = X.sum(1) + noise
    coefs = stream((X + 8).astype(np.float32), y.astype(np.float32), True)[0]
    close(coefs[-1, :P], refit(X, y, True)[:P], 1e-6)


def test_one_row_three_times_and_then_another():
    X, y = np.array([[1.0, 2.0]] * 3 + [[1.0, 5.0]]), np.array([1.0, 2.0, 6.0, 4.0])
    state = online_init(2)
    for n in range(1, 5):
        state = online_update(state, X[n - 1], y[n - 1])
        close(state.coef, refit(X[:n], y[:n]), 1e-13)
    assert (state.count, state.rank, state.intercept) == (4, 2, 0)


def test_an_intercept_alone_is_the_mean():
    state = online_init(0, intercept=True)
    for y in (1, 2, 6):
        state = online_update(state, [], y)
    close(state.coef, [3], 1e-15)


@pytest.mark.long
def test_a_wide_stream_of_several_responses():
    X, Y = design("repeated", n=8, p=37)[0], design("plain", n=8, p=2)[0]
    coefs = stream(X, Y, True, 8)[0]
    for n in range(1, 9):
        close(coefs[n - 1], refit(X[:n], Y[:n], True), 1e-11)
    gradient = jax.jit(jax.grad(lambda X: stream(X, Y, True, 8)[0][-1].sum()))
    assert not re.search(r"3[789]x3[789]x", gradient.lower(X).as_text())
    close(gradient(X), jax.grad(lambda X: refit(X, Y, True, xp=jnp).sum())(X), 1e-9)


def test_the_first_row_settles_the_number_of_responses():
    state = online_update(online_init(2), [1, 2], [5, 10])
    close(state.coef, [[1, 2], [2, 4]], 1e-14)
    with pytest.raises(ValueError, match=r"y must have shape \(2,\)"):
        online_update(state, [1, 2], 1)
    state = online_update(online_init(2), [1, 2], 5)
    with pytest.raises(ValueError, match=r"y must have shape \(\)"):
        online_update(state, [1, 2], [5, 10])
    assert not jax.jit(online_update)(state, jnp.ones(2), jnp.ones(2)).ok


def loss(coef):
    return jnp.sum(jnp.sin(coef))


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, 0, None))
@functools.partial(jax.value_and_grad, argnums=(0, 1))
def gradients(X, y, n):
    return loss(stream(X, y, True)[0][n - 1])


@pytest.mark.parametrize("n", [1, 4, 7, N])
@pytest.mark.long
def test_gradients_under_vmap_at_any_rank(n):
    X, y = map(np.stack, zip(*map(design, KINDS), strict=True))
    _, found = gradients(X, y, n)
    slow = jax.jit(jax.grad(lambda X, y: loss(refit(X[:n], y[:n], True, xp=jnp)), (0, 1)))
    for i in range(len(KINDS)):
        for ours, expected in zip(found, slow(X[i], y[i]), strict=True):
            close(ours[i], expected, 1e-9)


@pytest.mark.parametrize(("kind", "n"), [("plain", 4), ("repeated", N)])
@pytest.mark.long
def test_second_derivatives(kind, n):
    X, y = design(kind)
    found = jax.jvp(jax.grad(lambda X: loss(stream(X, y)[0][n - 1])), (X,), (np.cos(X),))
    slow = jax.grad(lambda X: loss(refit(X[:n], y[:n], xp=jnp)))
    close(found[1], jax.jit(lambda X: jax.jvp(slow, (X,), (jnp.cos(X),)))(X)[1], 1e-9)


def test_a_bad_value_spoils_only_its_own_stream_from_that_row_on():
    X, y = map(np.stack, zip(*map(design, KINDS), strict=True))
    healthy = gradients(X, y, N)
    X[0, 3, 1], y[1, 5] = np.inf, np.nan
    coefs, _, ok = stream(X[0], y[0], True)
    np.testing.assert_array_equal(ok, np.arange(N) < 3)
    np.testing.assert_array_equal(np.isnan(coefs).all(1), ~ok)
    values, (slopes, _) = gradients(X, y, N)
    assert np.isnan(values[:2]).all()
    np.testing.assert_array_equal(slopes[:2], 0)
    np.testing.assert_array_equal(slopes[2:], healthy[1][0][2:])


def test_running_past_max_rows():
    coefs, _, ok = stream(*design("plain"), max_rows=3)
    np.testing.assert_array_equal(ok, np.arange(N) < 3)
    assert np.isnan(coefs[3:]).all()
    state = online_update(online_init(2, max_rows=1), [1, 2], 1)
    with pytest.raises(ValueError, match="row 2, past max_rows=1"):
        online_update(state, [1, 2], 1)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([1, np.nan], 1, r"x\[1\] is NaN"),
        ([1, 2], np.inf, "y is inf"),
        ([1, 2, 3], 1, r"shape \(2,\)"),
        ([[1, 2]], 1, "lax.scan"),
        ([1, 2], [[1]], "one row's response"),
    ],
)
def test_bad_rows(x, y, message):
    with pytest.raises(ValueError, match=message):
        online_update(online_init(2), x, y)


@pytest.mark.parametrize(
    "bad", [{"p": 0}, {"p": 2.0}, {"max_rows": 0}, {"targets": 0}, {"dtype": int}, {"intercept": 1}]
)
def test_bad_options(bad):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(bad))} must"):
        online_init(**{"p": 2, **bad})
