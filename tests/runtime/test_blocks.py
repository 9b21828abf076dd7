"""A large batch is taken in blocks, and gives what each problem does alone."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxols
from audit.awkward import KINDS, Setup, draw
from designs import TALL, WIDE, normal, tall_and_wide
from jaxols._jax import blocks
from lowerings import needs_kernel
from reference import assert_close

pytestmark = needs_kernel


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK", 200)


def fit(X, y):
    return jaxols.fit(X, y, intercept=True)


def errors(X, y):
    return jaxols.standard_errors(fit(X, y))


def in_blocks(f, *args):
    return "call=statistic(" in str(jax.make_jaxpr(f)(*args))


def clustered(X, y):
    options = {"method": "cr2", "dist": "t", "clusters": np.arange(len(y)) // 2}
    return jaxols.confidence_interval(fit(X, y), X.mean(0), **options)


STATISTICS = {
    "errors": errors,
    "clustered": clustered,
    "folds": lambda X, y: jaxols.cv_residuals(fit(X, y), 3),
    "conformal": lambda X, y: jaxols.prediction_interval(
        fit(X, y), X[:2] / 2 + 1, alpha=0.5, method="conformal"
    ),
    "lin": lambda X, y: jaxols.causal.lin(X, y, np.arange(len(y)) % 2, ridge=0.1),
    "cr2": lambda X, y: jaxols.confidence_interval(
        fit(X, y), X.mean(0) + 1, method="cr2", dist="t"
    ),
    "lin without a ridge": lambda X, y: jaxols.causal.lin(X, y, np.arange(len(y)) % 2),
    "ridge": lambda X, y: jaxols.ridge_cv(X, y, [0.0, 1.0]).scores,
}


def batch(shape, count=14):
    X, y = normal(0, count, *shape), normal(1, count, shape[0])
    X[3, 1], X[5, :, 2], X[-1, 0] = X[3, 0], X[5, :, 1], 1e3 * X[-1, 0]
    return X, y


@tall_and_wide
@pytest.mark.parametrize("name", ["errors", "clustered", "folds", "conformal", "lin", "ridge"])
@pytest.mark.sample("*-wide", "errors-*", "ridge-*")
@pytest.mark.long
def test_each_problem_gets_its_own_result(small_blocks, name, shape):
    (X, y), f = batch(shape), STATISTICS[name]
    X[8, 0, 0] = np.nan
    assert in_blocks(jax.vmap(f), X, y)
    found = jax.tree.leaves(jax.jit(jax.vmap(f))(X, y))
    assert np.isnan(found[0][8]).all()
    for i in set(range(len(X))) - {8}:
        for a, b in zip(found, jax.tree.leaves(f(X[i], y[i])), strict=True):
            assert_close(a[i] * 1.0, b * 1.0)


@pytest.mark.parametrize("shape", [(60, 7), (10, 24)])
@pytest.mark.parametrize(
    "name",
    [
        *("conformal", "lin without a ridge"),
        *(pytest.param(name, marks=pytest.mark.long) for name in ("cr2", "folds")),
    ],
)
def test_a_block_leaves_out_no_work_that_it_needs(monkeypatch, name, shape):
    """Each design comes first, as the blocks after one that needed its rare work all do it."""
    monkeypatch.setattr(blocks, "_BLOCK", 2 * shape[0] * shape[1])
    X, y = normal(0, 8, *shape), normal(1, 8, shape[0])
    together, alone = jax.jit(jax.vmap(STATISTICS[name])), jax.jit(STATISTICS[name])
    assert in_blocks(together, X, y)
    for seed in range(6 * len(KINDS)):
        X[0], y[0] = draw(seed, Setup(*shape), "float64")[:2]
        X[0, :, 0] = np.arange(shape[0]) % 2 if seed % 5 == 0 else X[0, :, 0]
        found, expected = map(jax.tree.leaves, (together(X, y), alone(X[0], y[0])))
        for a, b in zip(found, expected, strict=True):
            np.testing.assert_allclose(a[0] * 1.0, b * 1.0, rtol=1e-7, atol=1e-9)


@pytest.mark.long
def test_nested_batches_with_a_shared_response_and_a_later_derivative(small_blocks):
    X, y = batch(WIDE)
    nested = jax.jit(jax.vmap(jax.vmap(errors, (0, None)), (0, 0)))
    assert in_blocks(nested, X.reshape(2, 7, *WIDE), y[:2])
    found = jax.jvp(lambda y: nested(X.reshape(2, 7, *WIDE), y), (y[:2],), (y[2:4],))
    expected = jax.jvp(lambda y: errors(X[9], y), (y[1],), (y[3],))
    assert_close([a[1, 2] for a in found], expected)


def test_what_would_not_gain_keeps_its_one_factorization(small_blocks):
    def edited(X, y):
        return jaxols.standard_errors(dataclasses.replace(fit(X, y), status=jnp.int32(3)))

    X, y = batch(TALL)
    assert not in_blocks(jax.vmap(errors, (None, 0)), X[0], y)
    assert not in_blocks(jax.vmap(errors), X[:3], y[:3])
    assert not in_blocks(jax.vmap(jax.grad(lambda X, y: errors(X, y).sum())), X, y)
    assert np.isnan(jax.vmap(edited)(X, y)).all()


def test_the_temporaries_do_not_grow_with_the_batch():
    X, y = jax.ShapeDtypeStruct((1000, 100, 200), float), jax.ShapeDtypeStruct((1000, 100), float)
    memory = jax.jit(jax.vmap(errors)).lower(X, y).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 8 * X.size / 10
