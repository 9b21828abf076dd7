"""First and second derivatives, against finite differences of the NumPy refits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxols
import reference
from designs import DESIGNS, every_safe_solver, low_rank, normal, tall_and_wide
from reference import assert_close

# Rounding limits the stencils themselves to about these errors.
FIRST, SECOND = 1e-6, 1e-5
ROWS = [2, 4]


def statistics(X, y, **options):
    fit = jaxols.fit(X, y, **options)
    parts = [
        fit.coef,
        jaxols.loo_residuals(fit),
        jaxols.leverage(fit),
        jaxols.leave_out(fit, ROWS).residuals,
        jaxols.noise_variance(fit),
    ]
    return jnp.hstack(parts)


def reference_statistics(X, y, **options):
    parts = [
        reference.coef(X, y, **options),
        reference.loo_residuals(X, y, **options),
        reference.leverage(X, **options),
        reference.leave_out(X, y, ROWS, **options)[1],
        reference.noise_variance(X, y, **options),
    ]
    return np.hstack(parts)


def forward(f):
    return lambda t: jax.jvp(f, (t,), (1.0,))[1]


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("tall-everything", "cholesky"),
        ("wide-everything", "auto"),
        ("tall-mixed-leverage", "svd"),
        ("tall-plain", "svd"),
        ("wide-intercept-mixed-leverage", "auto"),
    ],
)
@pytest.mark.long
@pytest.mark.sample("wide-everything*")
def test_with_respect_to_X_y_weights_and_ridge(name, solver):
    d = DESIGNS[name]
    n, p = d.X.shape
    # Mixing the columns keeps the rank of every refit; a regular design may move anywhere.
    dX = 0.1 * (normal(5, n, p) if d.regular else d.X @ normal(5, p, p))

    def move(f, t, **solver):
        weights = d.options.get("weights", 1.0) * (1 + t[2] * normal(7, n))
        options = {
            **d.options,
            "weights": weights,
            "ridge": d.options.get("ridge", 0.0) + 0.01 * t[3],
        }
        return f(d.X + t[0] * dX, d.y + t[1] * normal(6, n), **options, **solver)

    @jax.jit
    def derivatives(direction, cotangent):
        def path(t):
            return move(statistics, t * direction, solver=solver)

        reverse = jax.grad(lambda t: path(t) @ cotangent)
        return jax.jvp(forward(path), (0.0,), (1.0,)), jax.value_and_grad(reverse)(0.0)

    for direction in [*np.eye(4), np.ones(4)]:
        first, second = reference.derivatives(
            lambda t, v=direction: move(reference_statistics, t * v)
        )
        # The noise variance, which is last, jumps as a ridge brings in a row of leverage one.
        smooth = np.arange(len(first)) < len(first) - (name == "tall-mixed-leverage") * direction[3]
        cotangent = smooth * normal(8, len(first))
        by_jvp, by_grad = derivatives(direction, cotangent)
        assert_close(by_jvp[0][smooth], first[smooth], FIRST)
        assert_close(by_jvp[1][smooth], second[smooth], SECOND, scale=1)
        assert_close(by_grad[0], first @ cotangent, FIRST)
        assert_close(by_grad[1], second @ cotangent, SECOND, scale=1)


@tall_and_wide
@pytest.mark.long
@pytest.mark.sweep
def test_turning_both_subspaces_of_a_low_rank_design(shape):
    n, p = shape
    U, dU, V, dV = normal(0, n, 3), normal(1, n, 3), normal(2, 3, p), normal(3, 3, p)

    def path(f):
        return lambda t: f((U + t * dU) @ (V + t * dV), normal(4, n))

    first, second = reference.derivatives(path(reference_statistics))
    actual = jax.jit(lambda t: jax.jvp(forward(path(statistics)), (t,), (1.0,)))(0.0)
    assert_close(actual[0], first, FIRST)
    assert_close(actual[1], second, SECOND)


ORTHOGONAL = np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])


@every_safe_solver
@pytest.mark.parametrize(
    "X",
    [ORTHOGONAL, ORTHOGONAL.T, np.outer([1.0, 2, 3, 4], [1, 0, 0])],
    ids=["orthogonal columns", "orthogonal rows", "zero columns"],
)
@pytest.mark.long
def test_repeated_singular_values(X, solver):
    n, p = X.shape
    y = normal(0, n)

    def outputs(X):
        fit = jaxols.fit(X, y, solver=solver)
        return jnp.append(fit.coef, jaxols.press(fit))

    left, right = normal(1, n, n), normal(2, p, p)

    def expected(t):
        moved = (np.eye(n) + t * left) @ X @ (np.eye(p) + t * right)
        return np.append(reference.coef(moved, y), reference.press(moved, y))

    jacobian = jax.jit(jax.jacrev(outputs))(X)
    assert np.isfinite(jacobian).all()
    actual = np.tensordot(jacobian, left @ X + X @ right)
    assert_close(actual, reference.derivatives(expected)[0], FIRST)


@tall_and_wide
@pytest.mark.long
@pytest.mark.sample("wide")
def test_hessian_of_press(shape):
    X, y, direction = normal(0, *shape), normal(1, shape[0]), normal(2, shape[1])

    def loss(scales):
        return jaxols.press(jaxols.fit(X * scales[None], y, intercept=True, ridge=0.1))

    def expected(t):
        return reference.press(X * (1 + t * direction), y, intercept=True, ridge=0.1)

    hessian = jax.jit(jax.hessian(loss))(np.ones(shape[1]))
    assert_close(hessian, hessian.T)
    assert_close(direction @ hessian @ direction, reference.derivatives(expected)[1], SECOND)


@tall_and_wide
def test_float32_gradient_with_x64_off(shape):
    X, y, dX = (
        a.astype(np.float32) for a in (normal(0, *shape), normal(1, shape[0]), normal(2, *shape))
    )
    with jax.enable_x64(False):
        gradient = jax.jit(jax.grad(lambda X: jaxols.press(jaxols.fit(X, y))))(X)
    assert gradient.dtype == np.float32
    first, _ = reference.derivatives(lambda t: reference.press(X + t * dX.astype(float), y))
    assert_close(np.vdot(gradient, dX), first, 1e-3)


@tall_and_wide
@pytest.mark.long
@pytest.mark.sample("wide")
def test_second_derivative_inside_a_loop(shape):
    """One design is fixed across the steps and one is not, as JAX treats the two differently."""
    X, y, dX = normal(0, 2, *shape), normal(1, 2, shape[0]), normal(2, *shape) / 10

    def loss(t):
        def step(each):
            fixed = jaxols.fit(X[0] + t * dX, each[1])
            return jaxols.press(jaxols.fit(each[0] + t * dX, each[1])) + jaxols.press(fixed)

        return jax.lax.map(step, (X, y)).sum()

    def expected(t):
        return sum(reference.press(X[j] + t * dX, y[i]) for i in (0, 1) for j in (0, i))

    actual = jax.jit(forward(jax.grad(loss)))(0.0)
    assert_close(actual, reference.derivatives(expected)[1], SECOND)


@pytest.mark.parametrize("name", ["tall-everything", "wide-everything", "wide-low-rank"])
@pytest.mark.long
@pytest.mark.sample("wide-low-rank")
def test_gradients_of_folds_omitted_columns_and_moments(name):
    d = DESIGNS[name]
    (n, p), options = d.X.shape, d.options
    width = p + options.get("intercept", False)
    labels, beta, cov = np.arange(n) % 4, normal(3, width), np.eye(n) + 0.5
    live = options.get("weights", np.ones(n)) > 0

    def ours(X, y, beta, cov):
        fit = jaxols.fit(X, y, **options)
        return [
            jaxols.cv_residuals(fit, labels),
            jaxols.prediction_interval(fit, d.X_new, alpha=0.3, method="cv+", folds=labels).upper,
            jaxols.omitted_variable_bias(X, y, [p - 1], **options).bias,
            jaxols.exact_covariance(fit, cov),
            jaxols.identified_coef(fit, beta),
            jaxols.noise_variance_bias(fit, beta),
        ]

    def refits(X, y, beta, cov):
        A, errors = (
            reference.operator(X, **options),
            reference.cv_residuals(X, y, labels, **options),
        )
        signal, new = (reference.with_ones(a, width > p) for a in (X, d.X_new))
        held = np.stack(
            [reference.leave_out(X, y, np.flatnonzero(labels == k), **options)[0] for k in labels]
        )
        ends = np.sort((held @ new.T + abs(errors)[:, None])[live], axis=0)
        return [
            errors,
            ends[int(np.ceil(0.7 * (live.sum() + 1))) - 1],
            reference.coef(X[:, :-1], y, **options) - np.delete(A @ y, p - 1),
            A @ cov @ A.T,
            A @ signal @ beta,
            reference.noise_variance(X, signal @ beta, **options),
        ]

    def path(f):
        dX, dy, dbeta = d.X @ normal(4, p, p) / 10, normal(5, n), normal(6, width)
        return lambda t: f(d.X + t * dX, d.y + t * dy, beta + t * dbeta, (1 + t) * cov)

    def totals(f):
        return lambda t: jnp.stack([jnp.vdot(a, normal(8, *a.shape)) for a in path(f)(t)])

    expected, _ = reference.derivatives(totals(refits), step=1e-4)
    for actual, wanted in zip(jax.jit(jax.jacrev(totals(ours)))(0.0), expected, strict=True):
        assert_close(actual, wanted, FIRST, scale=1)


@pytest.mark.parametrize("deficient", [False, True])
@pytest.mark.parametrize("responses", [1, 9])
@tall_and_wide
@pytest.mark.long
@pytest.mark.sample("*9-True")
def test_gradient_of_a_batch_of_sets_with_few_or_many_responses(shape, responses, deficient):
    n, p = shape
    X, dX = normal(0, n, p), normal(2, n, p)
    if deficient:
        X = low_rank(0, n, p, 3)
        dX = X @ normal(2, p, p) / 10  # keeps the rank
    Y, dY = normal(1, n, responses), normal(3, n, responses)
    sets, cotangent = np.array([[0, 3, 5], [7, 2, 1]]), normal(4, 2, p, responses)

    def ours(t):
        fit = jaxols.fit(X + t * dX, Y + t * dY)
        return jnp.vdot(jax.vmap(jaxols.leave_out, (None, 0))(fit, sets).coef, cotangent)

    def refits(t):
        coefs = [reference.leave_out(X + t * dX, Y + t * dY, rows)[0] for rows in sets]
        return np.vdot(coefs, cotangent)

    assert_close(jax.jit(jax.grad(ours))(0.0), reference.derivatives(refits)[0], FIRST)


@tall_and_wide
@pytest.mark.long
def test_gradients_in_blocks_of_mixed_rank(shape):
    n, p = shape
    X, y = normal(0, 5, n, p), normal(1, 5, n)
    X[2] = low_rank(2, n, p, 3)
    left, right = normal(4, n, n) / 10, normal(3, p, p) / 10

    def moved(t):
        return (np.eye(n) + t * left) @ X @ (np.eye(p) + t * right)  # keeps each rank

    dX = left @ X + X @ right
    gradient = jax.grad(lambda problem: jaxols.press(jaxols.fit(*problem)))
    actual, _ = jax.jit(lambda *a: jax.lax.map(gradient, a, batch_size=4))(X, y)
    expected, _ = reference.derivatives(lambda t: list(map(reference.press, moved(t), y)))
    assert_close((actual * dX).sum((1, 2)), expected, FIRST)
