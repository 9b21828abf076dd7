"""Float32 data is computed in float64 where it is hard, and loses only what rounding explains."""

import jax
import numpy as np
import pytest

import jaxols
from audit import exact
from audit.awkward import Setup
from lowerings import lowering

each_lowering = pytest.mark.parametrize("kernel", ["default", "none"])
TALL, WIDE = (200, 6), (24, 48)


@jax.jit
@jax.vmap
def _results(X, y):
    fit = jaxols.fit(X, y, intercept=True)
    return fit.rank, fit.coef, jaxols.loo_residuals(fit)


def run(kernel, make, shape, count=16):
    """With x64 off, as it is by default."""
    rngs = map(np.random.default_rng, range(count))
    X = np.stack([make(rng, *shape) for rng in rngs]).astype("float32")
    y = np.random.default_rng(0).standard_normal(X.shape[:2]).astype("float32")
    with lowering(kernel), jax.enable_x64(False):
        return X, y, *jax.device_get(_results(X, y))


def assert_exact(X, y, coef, loo):
    for i in range(len(X)):
        data = map(exact.precise, (X[i], y[i], np.ones(len(y[i]))))
        refits = exact.Refits(Setup(*X[i].shape), *data, exact.arb(0))
        expected = refits.without(np.zeros(0, int)).astype(float)
        assert np.abs(coef[i] - expected).max() <= 1e-3 * np.abs(expected).max(), i
        expected = refits.loo(refits.operator()).astype(float)
        allowed = 1e-3 * (np.abs(expected) + np.median(np.abs(expected)))
        assert np.all(np.abs(loo[i] - expected) <= allowed), i


def monomials(rng, n, p):
    age, mass, share = rng.integers(20, 70, n), rng.normal(26, 4, n), rng.uniform(size=n)
    powers = sorted(np.ndindex(6, 6, 6), key=sum)[1 : p + 1]
    return np.column_stack([age**a * mass**b * share**c for a, b, c in np.array(powers, float)])


def missing_code(rng, n, p):
    """One row holds a code for "missing", far above the data."""
    X = rng.standard_normal((n, p))
    X[rng.integers(n)] = 10 ** rng.integers(7, 10) - 1
    return X


def ages_by_group(rng, n, p):
    """Two factors' dummies, an age, their products, and measurements."""
    first, second = np.eye(6)[rng.integers(6, size=n)], np.eye(4)[rng.integers(4, size=n)]
    age, both = (
        rng.normal(45, 10, (n, 1)).round(),
        (first[:, :, None] * second[:, None]).reshape(n, -1),
    )
    known = np.hstack([first, second, age, both, age * first, age * second])
    return np.hstack([known, rng.standard_normal((n, p - known.shape[1]))])


@each_lowering
@pytest.mark.parametrize(
    ("make", "shape", "count"),
    [
        (monomials, WIDE, 16),
        (missing_code, WIDE, 16),
        (ages_by_group, WIDE, 16),
        pytest.param(missing_code, TALL, 16, marks=pytest.mark.long),
        pytest.param(ages_by_group, WIDE, 1000, marks=pytest.mark.long),
    ],
)
def test_hard_designs_get_the_exact_fit(kernel, make, shape, count):
    X, y, _, coef, loo = run(kernel, make, shape, count)
    assert_exact(X, y, coef, loo)


def rounded_sum(rng, n, p):
    """Most rows are zero in all three columns."""
    X = rng.lognormal(0, 1, (n, p)).astype("float32")
    X[:, :2] *= rng.uniform(size=(n, 2)) < 0.2
    X[:, 2] = X[:, 0] + np.float32(0.3) * X[:, 1]
    return X


def shares(rng, n, p):
    return rng.dirichlet(np.ones(p) / 2, n)


def product(rng, n, p):
    return np.float32(rng.standard_normal((n, 4))) @ np.float32(rng.standard_normal((4, p)))


def sum_beside_a_code(rng, n, p):
    X = missing_code(rng, n, p).astype("float32")
    X[:, 2] = X[:, 0] + X[:, 1]
    return X


@each_lowering
@pytest.mark.parametrize(
    ("make", "shape", "rank"),
    [
        (product, WIDE, 5),
        *(
            pytest.param(make, TALL, rank, marks=pytest.mark.long)
            for make, rank in [(rounded_sum, 6), (shares, 6), (product, 5), (sum_beside_a_code, 6)]
        ),
    ],
)
def test_what_rounding_explains_is_dropped(kernel, make, shape, rank):
    assert run(kernel, make, shape)[2].tolist() == [rank] * 16


@pytest.mark.parametrize("seed", range(8))
def test_high_powers_can_still_be_predicted_from(seed):
    rng = np.random.default_rng(seed)
    X, y = rng.uniform(size=(200, 1)) ** np.arange(1, 16), rng.standard_normal(200)
    X, y = X.astype("float32"), y.astype("float32")
    fit = jaxols.fit(X, y, intercept=True)
    np.testing.assert_allclose(jaxols.predict(fit, X), y - fit.residuals, atol=0.05)


@each_lowering
def test_a_refit_keeps_the_rank_without_a_row_whose_leverage_is_below_one(kernel):
    def chained(rng, n, p):
        """Row 0 is nearly row 4, and a little of it is in row 1, so the others nearly lose rank."""
        X, small = rng.integers(-1, 2, (n, p)).astype(float), rng.integers(3, 7)
        X[2:7, 0] = 1, -1, 0, 0, 0
        X[0] = X[4] + 2.0**-small * (np.arange(p) == 0)
        X[1] = X[2] + X[3] - X[5] + 2.0 ** (small - rng.integers(14, 18)) * (X[0] - X[6])
        return X

    X, y, rank, coef, loo = run(kernel, chained, WIDE)
    fits = [jaxols.fit(A, b, intercept=True) for A, b in zip(X, y, strict=True)]
    below = np.array([not fit._loo.has_leverage_one[0] for fit in fits])
    assert np.any(below & ([jaxols.factor(A[1:], intercept=True).rank for A in X] < rank))
    assert_exact(X[below], y[below], coef[below], loo[below])


def test_a_given_cutoff_keeps_its_meaning():
    X = missing_code(np.random.default_rng(0), *TALL).astype("float32")
    assert jaxols.fit(X, X[:, 0], intercept=True, rtol=1e-5).rank == 2
