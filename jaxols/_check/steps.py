"""What is checked: each result as jaxols computes it, and as refits do."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxols
from jaxols import Fit, sim
from jaxols._check import designs, refits

_LEFT_OUT = np.array([1, 2, 5, 11])
_COLUMNS = (0, 11)
_CLUSTER, _RIDGE = 4, 10.0
PATH_SHAPE = 100, 120
# Enough of them that one decomposition serves them all, and each is not simply refitted.
PENALTIES = np.geomspace(1e-3, 1e3, 61)
REPLICATIONS, SIMULATED_SHAPE = 64, (30, 8)


class Step(NamedTuple):
    """For one problem. `compute` is given the fit, so that most steps compile no factorization."""

    name: str
    compute: Callable[[Fit, jax.Array, jax.Array], jax.Array]
    refit: Callable[[np.ndarray, np.ndarray], np.ndarray]
    per_column: bool = False  # whether the last axis is in the units of the coefficients
    groups: tuple[str, ...] = ("tall", "wide")  # just one, if it compiles as slowly as a fit

    def error(self, found: np.ndarray, X: np.ndarray, y: np.ndarray) -> float:
        """A coefficient counts by its column's size, or one in small units would hide the rest."""
        sizes = np.append(np.abs(X).max(0), [1])
        units = np.where(sizes > 0, sizes, 1) if self.per_column else 1.0
        return relative_error(found * units, self.refit(X, y) * units)


def relative_error(found: np.ndarray, expected: np.ndarray) -> float:
    """The largest difference over the largest answer; NaN if anything found is."""
    if found.shape != expected.shape:
        raise ValueError(f"the result has shape {found.shape}, and not {expected.shape}")
    return float(np.abs(found - expected).max() / np.abs(expected).max())


def fit(X: jax.Array, y: jax.Array) -> Fit:
    return jaxols.fit(X, y, intercept=True)


def _tilted(X: Any, tilts: Any) -> tuple[Any, Any]:
    """X with its columns rescaled, and weights: changes that keep the rank, as derivatives need."""
    rows, columns = (np.linspace(0, 1, size, dtype=np.float32) for size in X.shape)
    return X * (1 + tilts[0] * columns[None]), 1 + tilts[1] * rows


def _gradient(_: Fit, X: jax.Array, y: jax.Array) -> jax.Array:
    def press(tilts: jax.Array) -> jax.Array:
        rescaled, weights = _tilted(X, tilts)
        return jaxols.press(jaxols.fit(rescaled, y, intercept=True, weights=weights))

    return jax.grad(press)(jnp.zeros(2, X.dtype))


def _refitted_gradient(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    def press(tilts: np.ndarray) -> float:
        rescaled, weights = _tilted(X, tilts)
        return weights @ refits.loo_residuals(rescaled, y, weights) ** 2

    return refits.gradient(press, 2)


def _clusters(y: Any) -> np.ndarray:
    return np.arange(len(y)) // _CLUSTER


def _clustered(_: Fit, X: jax.Array, y: jax.Array) -> jax.Array:
    """With a ridge, every coefficient has a standard error at any rank."""
    ridged = jaxols.fit(X, y, intercept=True, ridge=_RIDGE)
    return jaxols.standard_errors(ridged, method="cr2", clusters=_clusters(y))


def _from_gram(_: Fit, X: jax.Array, y: jax.Array) -> jax.Array:
    gram = jaxols.Gram.from_columns(X)
    return jaxols.loo_residuals(jaxols.fit(gram, y, intercept=True, ridge=_RIDGE))


STEPS = [
    Step("coefficients", lambda fit, X, y: fit.coef, refits.coef, per_column=True),
    Step("leave-one-out", lambda fit, X, y: jaxols.loo_residuals(fit), refits.loo_residuals),
    Step(
        f"leave-{len(_LEFT_OUT)}-out",
        lambda fit, X, y: jaxols.leave_out(fit, _LEFT_OUT).residuals,
        lambda X, y: refits.held_out(X, y, np.isin(np.arange(len(y)), _LEFT_OUT)),
        groups=("tall",),
    ),
    Step(
        "column left out",
        lambda fit, X, y: jaxols.loco_coefs(fit, _COLUMNS),
        lambda X, y: np.stack([refits.without_column(X, y, column) for column in _COLUMNS]),
        per_column=True,
        groups=("wide",),
    ),
    Step(
        "standard errors",
        lambda fit, X, y: jaxols.standard_errors(fit, method="hc3"),
        refits.standard_errors,
        per_column=True,
    ),
    Step("gradient", _gradient, _refitted_gradient, groups=("wide",)),
    Step(
        "clusters",
        _clustered,
        lambda X, y: refits.clustered_errors(X, y, _clusters(y), _RIDGE),
        per_column=True,
        groups=("tall",),
    ),
    Step(
        "Gram matrix",
        _from_gram,
        lambda X, y: refits.ridge_loo_residuals(X, y, _RIDGE),
        groups=("wide",),
    ),
]


def path_error(dtype: str) -> float:
    """Of the scores of `ridge_cv`, at every twentieth penalty."""
    _, (X, *_), (y, *_) = designs.batch(*PATH_SHAPE)
    found = jaxols.ridge_cv(X.astype(dtype), y.astype(dtype), PENALTIES.tolist(), intercept=True)
    refitted = [np.mean(refits.ridge_loo_residuals(X, y, ridge) ** 2) for ridge in PENALTIES[::20]]
    return relative_error(np.asarray(found.scores)[::20], np.array(refitted))


def _draw(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    n, p = SIMULATED_SHAPE
    data = sim.standard_normal(key, n, p + 1)
    return data[:, 1:], data[:, 0]


def simulate() -> tuple[np.ndarray, np.ndarray]:
    """Each replication's coefficients and status."""

    def trial(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        fitted = fit(*_draw(key))
        return fitted.coef, fitted.status

    return sim.simulate(trial, jax.random.key(0), REPLICATIONS, progress=False)


def refitted_simulation() -> np.ndarray:
    """The data is drawn again without the driver, so a replication out of its place is wrong."""
    draw = jax.jit(jax.vmap(lambda i: _draw(jax.random.fold_in(jax.random.key(0), i))))
    X, y = (np.asarray(a, np.float64) for a in draw(np.arange(REPLICATIONS)))
    return np.stack(list(map(refits.coef, X, y)))
