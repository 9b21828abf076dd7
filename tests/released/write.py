"""Wrote the files beside it, when run from this folder with release e604830 of jaxols."""

import pickle
from pathlib import Path

import jax
import numpy as np

import jaxols
from jaxols.sklearn import MinNormRegressor


def data(n, p):
    rng = np.random.default_rng(n)
    return rng.standard_normal((n, p)), rng.standard_normal(n)


def objects():
    (X, y), (T, t) = data(8, 14), data(12, 5)
    options = {"intercept": True, "unpenalized": (0, 2), "weights": np.arange(8.0), "ridge": 0.3}
    batch = np.stack([X, X[[0, 0, 2, 3, 4, 5, 6, 7]], X * np.nan])
    state = jaxols.online_init(5, intercept=True)
    for row in zip(T[:7], t[:7], strict=True):
        state = jaxols.online_update(state, *row)
    return {
        "wide": jaxols.fit(X, y, **options),
        "tall": jaxols.fit(T[:, [0, 1, 2, 3, 3]], np.stack([t, t**2], 1), intercept=True),
        "single": jaxols.fit(T.astype(np.float32), t.astype(np.float32)),
        "gls": jaxols.gls(T, t, np.eye(12) + 0.5, intercept=True),
        "chosen": jaxols.ridge_cv(X, y, [0.1, 10.0]).fit,
        "untrusted": jaxols.fit(batch[1], y, solver="cholesky"),
        "batch": jax.vmap(jaxols.fit, (0, None))(batch, y),
        "design": jaxols.factor(X, **options),
        "online": state,
        "regressor": MinNormRegressor(ridge=0.1).fit(X, y),
    }


def noise(key):
    X = jax.random.normal(key, (20, 21))
    return jaxols.noise_variance(jaxols.fit(X[:, 1:], X[:, 0]))


def whole_fit(key):
    X = jax.random.normal(key, (4, 7))
    return {"fit": jaxols.fit(X[:, 1:], X[:, 0], intercept=True)}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    Path("objects.pickle").write_bytes(pickle.dumps(objects()))
    for trial in noise, whole_fit:
        jaxols.sim.simulate(trial, jax.random.key(0), 6, checkpoint=trial.__name__)
