"""A ridge needs no rank: one factorization is the fit, its deletions and its derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxols
import reference
from designs import normal
from lowerings import lowering
from reference import assert_close

each_lowering = pytest.mark.parametrize("kernel", ["default", "none"])


def deficient(seed, n, p):
    """With repeated rows, a repeated column and one of zeros."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))[rng.integers(n, size=n)]
    X[:, 1], X[:, 2] = X[:, 0], 0
    return X.astype("float32").astype(float), rng.standard_normal(n).astype("float32").astype(float)


@each_lowering
@pytest.mark.parametrize(("shape", "dtype"), [((25, 64), "float32"), ((30, 6), "float64")])
@pytest.mark.long
def test_cholesky_alone_fits_a_design_of_any_rank(kernel, shape, dtype):
    def results(X, y, weights):
        fit = jaxols.fit(X, y, intercept=True, weights=weights, ridge=10.0, solver="cholesky")
        return fit.status, fit.coef, jaxols.loo_residuals(fit), jaxols.leave_out(fit, [0, 3]).coef

    X, y = map(np.stack, zip(*(deficient(seed, *shape) for seed in range(8)), strict=True))
    weights, tol = (
        np.random.default_rng(0).choice([0, 1, 2.0], y.shape),
        1e-4 if dtype == "float32" else 1e-9,
    )
    with lowering(kernel):
        status, coef, loo, kept = jax.jit(jax.vmap(results))(
            *(a.astype(dtype) for a in (X, y, weights))
        )
    assert np.all(status == jaxols.Status.CHOLESKY)
    for i in range(8):
        options = {"intercept": True, "weights": weights[i], "ridge": 10.0}
        assert_close(coef[i], reference.coef(X[i], y[i], **options), tol)
        assert_close(loo[i], reference.loo_residuals(X[i], y[i], **options), tol)
        assert_close(kept[i], reference.leave_out(X[i], y[i], [0, 3], **options)[0], tol)


@pytest.mark.parametrize("solver", ["auto", "cholesky"])
def test_the_rank_keeps_its_meaning(solver):
    X, y = normal(0, 25, 64), normal(1, 25)
    X[1] = X[0]
    fit = jaxols.fit(X, y, ridge=10.0, solver=solver)
    assert (fit.status, fit.rank) == (jaxols.Status.CHOLESKY, 24)
    assert_close(fit.coef, reference.coef(X, y, ridge=10.0))
    assert_close(jaxols.noise_variance(fit, method="residual"), (fit.residuals**2).sum())


@pytest.mark.long
@pytest.mark.sample("cholesky-*")
@pytest.mark.parametrize("shape", [(8, 14), (12, 5)])
@pytest.mark.parametrize("solver", ["auto", "cholesky"])
def test_two_derivatives_through_changes_of_rank(shape, solver):
    (X, y), dX, dw = deficient(0, *shape), normal(2, *shape), normal(3, shape[0])

    def moved(t):
        options = {"intercept": True, "unpenalized": (3,), "weights": 2 + t * dw, "ridge": 3 + t}
        return (X + t * dX, y), options

    def press(t):
        data, options = moved(t)
        return jaxols.press(jaxols.fit(*data, **options, solver=solver))

    first, second = reference.derivatives(lambda t: reference.press(*moved(t)[0], **moved(t)[1]))
    found = jax.jit(lambda t: jax.jvp(jax.grad(press), (t,), (1.0,)))(0.0)
    assert_close(jnp.stack(found), [first, second], 1e-6)


def test_a_program_that_reads_no_rank_factors_once():
    def calls(read):
        program = jax.jit(lambda X, y: read(jaxols.fit(X, y, ridge=1.0)))
        return program.lower(normal(0, 8, 14), normal(1, 8)).as_text().count("operation = ")

    kernel = jaxols.load_kernel() != "none"
    assert calls(jaxols.press) == kernel
    assert calls(lambda fit: (jaxols.press(fit), fit.rank)) == 2 * kernel
