"""The stable route is most of a program's size, so a program holds as few copies as it can."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxols
import reference
from designs import normal
from jaxols import sim
from jaxols._jax.removal import Effort, without_repairs
from jaxols._linalg import routes
from jaxols.sim._engine import runner
from lowerings import lowering
from reference import assert_close


def copies(f, n=10, p=14):
    """Each copy of the stable route has one SVD, when it is compiled for a CPU."""
    with lowering("none"):
        text = jax.jit(f).lower(normal(0, n, p), normal(1, n)).compile().as_text()
    return len(re.findall(r'custom_call_target="lapack_.gesdd', text))


def loo(X, y, **options):
    return jaxols.loo_residuals(jaxols.fit(X, y, intercept=True, **options))


def gradient(X, y, **options):
    return jax.grad(lambda X: (loo(X, y, **options) ** 2).sum())(X)


def deletions(X, y, **options):
    fit = jaxols.fit(X, y, intercept=True, **options)
    return jaxols.loo_coefs(fit), jaxols.cv_residuals(fit, 2), jaxols.loco_press(fit)


@pytest.mark.long
@pytest.mark.parametrize(("f", "count"), [(loo, 1), (gradient, 2)])
def test_copies_of_the_stable_route(f, count):
    assert copies(f) == count


@pytest.mark.long
@pytest.mark.parametrize("f", [loo, gradient, deletions])
def test_cholesky_compiles_no_copy(f):
    assert copies(lambda X, y: f(X, y, solver="cholesky")) == 0


@pytest.fixture
def stable_routes(monkeypatch):
    """One entry for each time that the stable route is traced."""
    traced, route = [], routes.stable_route
    monkeypatch.setattr(routes, "stable_route", lambda target: traced.append(1) or route(target))
    return traced


def draw(key, share):
    """Nearly square, so that some need a second try; a `share` of them repeat a row."""
    data = sim.standard_normal(key, 9, 10)
    repeats = jax.random.uniform(jax.random.fold_in(key, 1)) < share
    return jnp.where(repeats, data.at[1].set(data[0]), data)[:, 1:], data[:, 0]


@pytest.mark.long
@pytest.mark.parametrize("branch", ["none", "accelerator"])
@pytest.mark.sample("accelerator")
def test_a_study_compiles_repairs_only_once_a_replication_needs_one(
    stable_routes, monkeypatch, branch
):
    def trial(key, share):
        errors = jax.lax.map(lambda scale: loo(*draw(key, share)) * scale, jnp.ones(1))[0]
        return {"errors": errors, "large": errors[0] > 1}

    monkeypatch.setattr(runner, "is_cpu", lambda devices: branch == "none")
    key = jax.random.key(0)
    with lowering(branch):
        healthy = sim.simulate(lambda key: trial(key, 0.0), key, 40, chunk_size=16)
        assert not stable_routes
        mixed = sim.simulate(lambda key: trial(key, 0.2), key, 40, chunk_size=16)
        assert len(stable_routes) == 1
    for found, share in (healthy, 0.0), (mixed, 0.2):
        problems = [draw(jax.random.fold_in(key, i), share) for i in range(40)]
        for errors, (X, y) in zip(found["errors"], problems, strict=True):
            assert_close(errors, reference.loo_residuals(X, np.asarray(y), intercept=True))
        assert found["large"].tolist() == (found["errors"][:, 0] > 1).tolist()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.long
def test_a_second_try_is_no_repair(stable_routes, dtype):
    U, _, Vt = np.linalg.svd(normal(0, 9, 13), full_matrices=False)
    X = (U * np.geomspace(1, np.finfo(dtype).eps ** 0.5, 9) @ Vt).astype(dtype)
    with lowering("none"):
        coef = jaxols.fit(X, X[:, 0]).coef
    assert_close(coef, reference.coef(X, X[:, 0]), 1e-3 if dtype == "float32" else 1e-7)
    assert not stable_routes


def test_a_call_outside_jit_compiles_no_repair_for_a_healthy_design(stable_routes):
    X, y = normal(0, 9, 13), normal(1, 9)
    with lowering("none"):
        assert_close(loo(X, y), reference.loo_residuals(X, y, intercept=True))
    assert not stable_routes


def test_a_response_that_looks_centered_by_chance_needs_no_repair():
    """Without the kernel this design takes a second Cholesky pass, which is no repair."""
    X, y = normal(0, 10, 14), normal(1, 10)

    @jax.jit
    def attempt(X):
        return without_repairs(lambda: jaxols.press(jaxols.fit(X, y - y.mean())), Effort.THOROUGH)

    press, needed = attempt(X)
    assert needed == Effort.QUICK
    assert_close(press, reference.press(X, y - y.mean()))
    assert np.isnan(attempt(X - X.mean(0))[0])
