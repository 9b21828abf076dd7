"""Bad input raises, or inside a transformation spoils its own problem and no other."""

import os
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxols
import reference
from designs import TALL, fitted, normal, tall_and_wide
from reference import assert_close

X, y, ONES = normal(0, *TALL), normal(1, TALL[0]), np.ones(TALL[0])


def spoiled(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": X[:, 0]}, r"\bX\b"),
        ({"X": np.stack([X, X])}, "vmap"),
        ({"y": y[:-1]}, r"\by\b.*11"),
        ({"y": y[:, None, None]}, r"\by\b"),
        ({"weights": ONES[:-1]}, "weights"),
        ({"ridge": np.ones(2)}, "ridge"),
        ({"solver": "qr"}, "solver.*svd"),
        ({"unpenalized": (5,)}, "unpenalized"),
        ({"unpenalized": (1, 1)}, "unpenalized"),
        ({"rtol": -1.0}, "rtol"),
        ({"X": spoiled(X, np.s_[7:, 3], np.nan)}, r"\bX\b.*7.*3"),
        ({"X": spoiled(X, (7, 3), -np.inf)}, r"\bX\b.*7.*3"),
        ({"y": spoiled(y, 9, np.nan)}, r"\by\b.*9"),
        ({"weights": spoiled(ONES, 4, -1)}, "weights.*4"),
        ({"weights": spoiled(ONES, 4, np.inf)}, "weights.*4"),
        ({"ridge": -1.0}, "ridge"),
        ({"ridge": np.nan}, "ridge"),
    ],
)
def test_bad_values_and_shapes(arguments, message):
    arguments = {"X": X, "y": y, **arguments}
    with pytest.raises(ValueError, match=message):
        jaxols.fit(arguments.pop("X"), arguments.pop("y"), **arguments)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (X + 1j, "complex"),
        (scipy.sparse.csr_array(X), "sparse"),
        (pd.DataFrame({"dose": y, "city": ["Oslo"] * len(y)}), "city"),
    ],
    ids=["complex", "sparse", "text"],
)
def test_bad_types(bad, message):
    with pytest.raises(TypeError, match=message):
        jaxols.fit(bad, y)


def test_options_are_refused_with_a_factored_design():
    with pytest.raises((TypeError, ValueError), match="ridge"):
        jaxols.fit(jaxols.factor(X), y, ridge=1.0)


def test_shapes_are_checked_when_tracing():
    with pytest.raises(ValueError, match=r"\by\b"):
        jax.jit(jaxols.fit)(X, y[:-1])


def test_lists_and_data_frames():
    assert_close(jaxols.fit(X.tolist(), y.tolist()).coef, reference.coef(X, y))
    frame = pd.DataFrame(X).assign(flag=y > 0, count=np.arange(len(y)))
    assert_close(jaxols.fit(frame, pd.Series(y)).coef, reference.coef(frame.astype(float), y))


@pytest.mark.parametrize("call", ["predict", "loo_predict", "confidence_interval"])
@pytest.mark.parametrize(
    "X_new", [np.ones((3, 6)), spoiled(X, (2, 1), np.nan)], ids=["ones", "nan"]
)
def test_bad_new_rows(call, X_new):
    with pytest.raises(ValueError, match="X_new"):
        getattr(jaxols, call)(fitted("tall-intercept")[1], X_new)


@pytest.mark.parametrize("alpha", [0.0, 1.0, 95, np.nan])
def test_bad_alpha(alpha):
    with pytest.raises(ValueError, match="alpha"):
        jaxols.confidence_interval(fitted("tall-plain")[1], X, alpha=alpha)


def test_unknown_method():
    with pytest.raises(ValueError, match=r"method.*loo"):
        jaxols.noise_variance(fitted("tall-plain")[1], method="median")


@pytest.mark.parametrize("name", ["wide-plain", "wide-zero-weights", "square-plain"])
def test_residual_variance_is_undefined_when_the_fit_interpolates(name):
    fit = fitted(name)[1]
    with pytest.raises(ValueError, match="loo"):
        jaxols.noise_variance(fit, method="residual")
    assert np.isnan(jax.jit(lambda fit: jaxols.noise_variance(fit, method="residual"))(fit))


@pytest.mark.parametrize("rows", [[3, 3], [0, 12], [0, -13]])
def test_repeated_or_missing_rows(rows):
    d, fit = fitted("tall-plain")
    with pytest.raises(ValueError, match="rows"):
        jaxols.leave_out(fit, rows)
    results = jax.vmap(jaxols.leave_out, (None, 0))(fit, np.array([rows, [1, 2]]))
    assert results.ok.tolist() == [False, True]
    assert np.isnan(results.coef[0]).all()
    assert_close(results.coef[1], reference.leave_out(d.X, d.y, [1, 2])[0])


def test_fractional_rows():
    with pytest.raises(TypeError, match="rows"):
        jaxols.leave_out(fitted("tall-plain")[1], [0.5, 1.5])


@jax.jit
@jax.vmap
def fit_and_gradients(X, y, weights, ridge):
    def loss(X, y, weights, ridge):
        fit = jaxols.fit(X, y, weights=weights, ridge=ridge)
        return jaxols.press(fit), fit

    return jax.value_and_grad(loss, (0, 1, 2, 3), has_aux=True)(X, y, weights, ridge)


@tall_and_wide
@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("X", np.inf),
        ("X", np.nan),
        ("y", np.inf),
        ("weights", -1.0),
        ("weights", np.nan),
        ("ridge", -1.0),
    ],
)
def test_a_bad_problem_leaves_the_rest_of_its_batch_alone(shape, argument, value):
    n, p = shape
    batch = {
        "X": normal(0, 8, n, p),
        "y": normal(1, 8, n),
        "weights": np.ones((8, n)),
        "ridge": np.zeros(8),
    }
    _, clean_gradients = jax.block_until_ready(fit_and_gradients(*batch.values()))
    batch[argument].flat[0] = value
    batch["X"][1] = 0
    (press, fits), gradients = fit_and_gradients(*batch.values())

    assert fits.ok.tolist() == [False] + [True] * 7
    assert fits.status[0] == jaxols.Status.BAD_INPUT
    assert np.isnan(fits.coef[0]).all()
    assert np.isnan(press[0])
    assert fits.rank[1] == 0
    assert_close(fits.coef[1], np.zeros(p))
    assert_close(press[1:], list(map(reference.press, batch["X"][1:], batch["y"][1:])))
    for gradient, clean in zip(gradients, clean_gradients, strict=True):
        assert np.isfinite(gradient[1:]).all()
        assert_close(gradient[2:], clean[2:])


def test_importing_changes_no_jax_setting():
    program = (
        "import jax; old = dict(jax.config.values); import jaxols; "
        "print([name for name in old if old[name] != jax.config.values[name]])"
    )
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    output = subprocess.check_output(
        [sys.executable, "-c", program], env=env, text=True, timeout=120
    )
    assert output.strip() == "[]"
