"""A large fit leaves its factors for later, which nothing that users do can tell."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxols
from designs import DESIGNS, WIDE, every_design, normal
from jaxols._fit import deferring
from lowerings import needs_kernel
from reference import assert_close

pytestmark = needs_kernel


def large_fit(*args, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(deferring, "_LARGE", 0)
        return jaxols.fit(*args, **options)


def waits(fit):
    return "_factors" not in vars(fit.design)


@every_design
@pytest.mark.long
def test_it_is_the_same_fit(name):
    d = DESIGNS[name]
    fit, whole = (f(d.X, d.y, **d.options) for f in (large_fit, jaxols.fit))
    for f in (
        jaxols.loo_residuals,
        jaxols.press,
        jaxols.noise_variance,
        lambda f: jaxols.predict(f, d.X_new),
    ):
        assert_close(f(fit), f(whole), 1e-13)
    assert repr(fit) == repr(whole)
    assert waits(fit) or not d.regular or "weights" in d.options
    jax.tree.map(np.testing.assert_array_equal, fit, whole)
    assert not waits(fit)


@pytest.mark.parametrize("way", ["closure", "argument", "pickle", "copy", "x32"])
def test_each_way_to_the_factors(way):
    X, y = normal(0, *WIDE), normal(1, WIDE[0])
    fit, errors = large_fit(X, y), jaxols.standard_errors
    assert waits(fit)
    with jax.enable_x64(way != "x32"):
        found = {
            "closure": lambda: jax.jit(lambda: errors(fit))(),
            "argument": lambda: jax.jit(errors)(fit),
            "pickle": lambda: errors(pickle.loads(pickle.dumps(fit))),
            "copy": lambda: errors(copy.deepcopy(fit)),
            "x32": lambda: jax.tree.leaves(fit),
        }[way]()
    for each in [errors(fit)] + [found] * (way != "x32"):
        assert_close(each, errors(jaxols.fit(X, y)), 1e-12)


@pytest.mark.parametrize("fate", ["overwritten", "deleted", "donated"])
def test_what_becomes_of_x_afterwards_does_not_matter(fate):
    X, y, weights = normal(0, *WIDE), normal(1, WIDE[0]), np.arange(1.0, 9)
    expected = jaxols.standard_errors(jaxols.fit(X, y, weights=weights, ridge=1.0))
    room = np.empty(X.size + 8)
    aligned = room[-room.ctypes.data % 64 // 8 :][: X.size].reshape(WIDE)  # so JAX need not copy it
    aligned[:] = X
    given = aligned if fate == "overwritten" else jnp.array(X)
    fit = large_fit(given, y, weights=weights, ridge=1.0)
    aligned[:] = weights[:] = 7
    if fate == "deleted":
        given.delete()
    if fate == "donated":
        jax.jit(lambda a: a + 1, donate_argnums=0)(given).block_until_ready()
    assert waits(fit)
    assert_close(jaxols.standard_errors(fit), expected, 1e-12)


def test_a_bad_value_is_named():
    with pytest.raises(ValueError, match=r"y\[1\] is NaN"):
        large_fit(np.eye(2), [1, np.nan])
