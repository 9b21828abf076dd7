"""Parameters and models from Flax and Equinox."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import polars as pl
import pytest
from flax import nnx

import jaxols
from designs import TALL, normal
from reference import assert_close

X, y = normal(0, *TALL), normal(1, TALL[0])


@pytest.mark.long
def test_flax_parameters_stand_for_arrays():
    def error(X, y, weights, ridge):
        fit = jaxols.fit(X, y, weights=weights, ridge=ridge)
        return jaxols.press(fit) + jaxols.predict(fit, X).sum()

    arrays = tuple(map(jnp.asarray, (X, y, np.linspace(1, 2, len(y)), 0.3)))
    parameters = tuple(map(nnx.Param, arrays))
    assert_close(error(*parameters), error(*arrays))
    slopes = jax.jit(jax.grad(lambda given: error(*given)))
    for found, expected in zip(
        *(jax.tree.leaves(slopes(a)) for a in (parameters, arrays)), strict=True
    ):
        assert_close(found, expected)


def test_only_the_floats_of_a_model_are_learned():
    network, adam = eqx.nn.MLP(5, 3, 4, 1, jnp.tanh, key=jax.random.key(0)), optax.adam(0.05)
    params = {"network": network, "power": 1, "columns": np.arange(5), "name": "head"}

    def features(params):
        return jax.vmap(params["network"])(X[:, params["columns"]]) ** params["power"]

    learned = jaxols.minimize_loo(features, params, y, adam, steps=20)
    assert learned.ok and learned.losses[-1] < learned.losses[0]
    assert jaxols.press(jaxols.fit(features(learned.params), y)) / len(y) < learned.losses[0]
    assert all(learned.params[name] is params[name] for name in ("power", "columns", "name"))
    assert learned.params["network"].activation is jnp.tanh


def test_a_start_of_integers_alone_is_learned():
    x = np.linspace(1, 3, 9)[:, None]
    learned = jaxols.minimize_loo(lambda power: x**power, 1, x[:, 0] ** 2, optax.adam(0.1), steps=9)
    assert learned.params > 1.5


@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
def test_a_column_of_durations_asks_for_a_unit(library):
    with pytest.raises(TypeError, match=r"'wait' of X .* Divide it by a unit"):
        jaxols.fit(library.DataFrame({"wait": np.arange(12).astype("m8[ms]")}), y)
