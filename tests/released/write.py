"""Each folder beside this holds what it wrote, run there with that release of jaxols.

Release e604830 has no `hard.pickle`.
"""

import os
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


def ill_conditioned(n, p, condition, dtype):
    """Of full rank, and no rescaling of its rows or columns helps."""
    X, y = data(n, p)
    U, _, Vt = np.linalg.svd(X, full_matrices=False)
    return (U * np.geomspace(1, 1 / condition, min(n, p)) @ Vt).astype(dtype), y.astype(dtype)


HARD = {
    "tall": ill_conditioned(12, 5, 1e6, np.float64),
    "wide": ill_conditioned(8, 14, 1e6, np.float64),
    "tall32": ill_conditioned(12, 5, 1e3, np.float32),
    "wide32": ill_conditioned(8, 14, 1e3, np.float32),
}


def hard_objects():
    fits = {name: jaxols.fit(X, y) for name, (X, y) in HARD.items()}
    designs = {name: jaxols.factor(X) for name, (X, _) in HARD.items()}
    regressors = {name: MinNormRegressor(fit_intercept=False).fit(*HARD[name]) for name in HARD}
    return {"fits": fits, "designs": designs, "regressors": regressors}


def results():
    """One of each kind of result that the release has."""
    import optax

    (X, y), treated = data(12, 5), np.arange(12) % 2
    fit = jaxols.fit(X, y, intercept=True)
    found = {
        "effect": jaxols.causal.regression_adjustment(X, y, treated),
        "interval": jaxols.confidence_interval(fit, X[0], method="homoskedastic"),
        "learned": jaxols.minimize_loo(lambda a: np.e ** (a * X), 0.5, y, optax.sgd(0.01), steps=2),
        "leave_out": jaxols.leave_out(fit, [0, 1]),
        "omitted": jaxols.omitted_variable_bias(X, y, [1]),
        "ridge_cv": jaxols.ridge_cv(X, y, [0.1, 10.0]),
        "status": jaxols.Status.STABLE,
        "summary": jaxols.summary(fit, method="hc3"),
    }
    if hasattr(jaxols, "wald_test"):
        draws = np.random.default_rng(0).permuted(np.tile(treated, (99, 1)), axis=1)
        found["randomization"] = jaxols.causal.randomization_interval(X, y, treated, draws)
        found |= {
            "wald": jaxols.wald_test(fit, np.eye(2, 6), method="hc3"),
            "influence": jaxols.influence(fit),
        }
    return found


def noise(key):
    X = jax.random.normal(key, (20, 21))
    return jaxols.noise_variance(jaxols.fit(X[:, 1:], X[:, 0]))


def whole_fit(key):
    X = jax.random.normal(key, (4, 7))
    return {"fit": jaxols.fit(X[:, 1:], X[:, 0], intercept=True)}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    Path("objects.pickle").write_bytes(pickle.dumps(objects()))
    Path("results.pickle").write_bytes(pickle.dumps(results()))
    for trial in noise, whole_fit:
        jaxols.sim.simulate(trial, jax.random.key(0), 6, checkpoint=trial.__name__)
    # The kernel would take the fast route for float32, as it computes in float64.
    os.environ["JAXOLS_KERNEL"] = "none"
    jax.clear_caches()
    Path("hard.pickle").write_bytes(pickle.dumps(hard_objects()))
