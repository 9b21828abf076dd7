"""`minimize_loo` against descent by hand, and on data that it has not seen."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxols
import reference
from designs import normal
from reference import assert_close

x = np.linspace(1.0, 3.0, 9)[:, None]
y = x[:, 0] ** 2
FAST = {"solver": "cholesky"}  # compiles one route instead of two


def power(a):
    return x**a


def test_it_learns_which_features_matter():
    n, p = 40, 100
    X = normal(0, n + 1000, p)
    y = X[:, :3] @ [2.0, -2.0, 2.0] + 0.3 * normal(1, len(X))
    learned = jaxols.minimize_loo(
        lambda logs: X[:n] * jnp.exp(logs)[None], np.zeros(p), y[:n], optax.adam(0.1), steps=40
    )
    scales = np.exp(learned.params)

    def held_out(X):
        return np.mean((y[n:] - reference.predict(X[:n], y[:n], X[n:])) ** 2)

    assert learned.ok
    # Not the three largest: with more scales than rows, a few idle ones grow to fit the noise.
    assert scales[:3].min() > np.quantile(scales[3:], 0.75)
    assert held_out(X * scales) < held_out(X) / 5
    assert len(repr(learned)) < 80 and "steps=40" in repr(learned)


def test_it_equals_descent_by_hand_with_every_option():
    X, Y = normal(0, 8, 3), normal(1, 8, 2)
    options = {"intercept": True, "unpenalized": [-1], "ridge": 2.0, "weights": np.arange(8)}

    def features(params):
        return X * params["scale"]

    def loss(scale):
        return reference.press(X * scale, Y, **options).mean() / 28

    scale, losses = 1.0, []
    for _ in range(3):
        losses.append(loss(scale))
        scale -= 0.1 * reference.derivatives(lambda h, at=scale: loss(at + h))[0]
    given = options | FAST | {"weights": pd.Series(options["weights"])}
    learned = jaxols.minimize_loo(
        features, {"scale": 1}, pd.DataFrame(Y), optax.sgd(0.1), steps=3, **given
    )
    assert_close(learned.losses, losses)
    assert_close(learned.params["scale"], scale)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.long
def test_lbfgs_converges_and_stays_there(dtype):
    learned = jaxols.minimize_loo(power, dtype(1), y, optax.lbfgs(), steps=40, **FAST)
    assert learned.ok and learned.params.dtype == dtype
    assert_close(learned.params, 2.0, 1e-6)


@pytest.mark.parametrize("steps", [1, 4])
def test_a_step_to_a_loss_that_is_not_finite_is_reported(steps):
    with pytest.warns(UserWarning, match=f"Step 1 of {steps} was not finite"):
        learned = jaxols.minimize_loo(power, 1.0, y, optax.sgd(1e6), steps=steps, **FAST)
    assert not learned.ok and learned.params == 1
    assert_close(
        learned.losses, [reference.press(x, y) / 9, *[np.nan] * (steps - 1)], equal_nan=True
    )


def test_a_gradient_that_is_not_finite_fails_one_problem_of_a_batch():
    def learn(start):
        return jaxols.minimize_loo(
            lambda a: x ** jnp.sqrt(a), start, y, optax.adam(0.1), steps=200, **FAST
        )

    learned = jax.jit(jax.vmap(learn))(jnp.array([0.0, 3.0]))
    assert learned.ok.tolist() == [False, True]
    assert_close(learned.params, [0.0, 4.0], 1e-3)
    assert repr(learned) == "Learned(losses.shape=(2, 200))"


def test_a_second_call_sees_new_data_behind_the_same_function():
    data, sgd = {}, optax.sgd(0.0)

    def features(a):
        return data["x"] ** a

    for data["x"] in (x, x + 1):
        learned = jaxols.minimize_loo(features, 1.0, y, sgd, steps=1, **FAST)
        assert_close(learned.losses, [reference.press(data["x"], y) / 9])


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"features": x}, TypeError, "features must be a function"),
        ({"optimizer": optax.adam}, TypeError, "optimizer must be"),
        ({"steps": 2.0}, TypeError, "steps must be a static integer"),
        ({"steps": 0}, ValueError, "at least 1"),
        ({"params": {}}, ValueError, "nothing to learn"),
        ({"params": np.nan}, ValueError, "is NaN"),
        ({"y": y[1:]}, ValueError, "y must have shape"),
        ({"features": lambda a: a * (x == 1), "unpenalized": [0]}, ValueError, "starting params"),
    ],
)
def test_bad_arguments(change, error, message):
    good = {"features": power, "params": 1.0, "y": y, "optimizer": optax.sgd(0.1), "steps": 2}
    with pytest.raises(error, match=message):
        jaxols.minimize_loo(**good | change)
