"""All that only an earlier release's pickles need: the names they hold, and the state they lack.

A `Design` and a `Fit` are computed again from the data that they hold, and drop their old parts.
"""

import sys
from collections.abc import Callable
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import numpy as np

from jaxols._fit import storage
from jaxols._fit.stream import Stream, Sum
from jaxols._jax.arithmetic import default_rtol, epsilon
from jaxols._linalg import factors, unpenalized
from jaxols._linalg.problem import Status


class Superseded(tuple[Any, ...]):
    """Takes in the contents of a named tuple or a dataclass."""

    def __new__(cls, *fields: Any) -> "Superseded":
        return super().__new__(cls, fields)


# By module under `jaxols`. A public class stands for itself, and any other name is `Superseded`.
_NAMES = {
    "_causal": "Effect",
    "_factor": "",
    "_factor.problem": "Status",
    "_linalg.decomposition": "Decomposition",
    "_linalg.design": "Design Options Status",
    "_linalg.streaming": "Stream Sum",
    "_ols": "",
    "_ols.columns": "OmittedVariableBias",
    "_ols.confidence": "Interval",
    "_ols.cross_validation": "RidgeCV",
    "_ols.influence": "Influence",
    "_ols.learning": "Learned",
    "_ols.leave_out": "LeaveOut",
    "_ols.online": "OnlineState",
    "_ols.result": "Fit Loo",
    "_ols.summary": "Summary",
    "_ols.wald": "WaldTest",
}


def _from_first_release(old: dict[str, Any]) -> dict[str, Any]:
    X, rtol, (intercept, free) = old["_X"], np.asarray(old["_rtol"]), old["_options"]
    # With x64 off, JAX has rounded the arrays on opening, but not their float64 cutoff.
    stale = (rtol > 0) & (rtol < epsilon(np.float32)) & (X.dtype == np.float32)
    rtol = np.where(stale, default_rtol(X.dtype, max(X.shape[-2:])), rtol).astype(X.dtype)
    arrays = {"X": X, "root": old["_root"], "ridge": old["_ridge"], "status": old["status"]}
    options = {"intercept": intercept, "unpenalized": free, "rtol": rtol}
    arrays = storage.to_host(arrays)
    return {"format": 0, "on_host": isinstance(X, np.ndarray), **arrays, **options}


def completed_design(state: dict[str, Any]) -> dict[str, Any]:
    """Release e604830 stored a `Design`'s own fields, and no labels."""
    state = state if "format" in state else _from_first_release(state)
    unlabeled = np.zeros((*np.shape(state["status"]), state["X"].shape[-1] + 4, 2), np.uint32)
    return {"labels": unlabeled, "names": ()} | state


def solved_again(state: dict[str, Any], solve: Callable[..., Any]) -> Any:
    """The solution of a `Fit` whose release stored less of it. What was stored is kept."""
    stored, status = state["_y" if "_y" in state else "y"], state["status"]
    ok = np.expand_dims(status <= Status.STABLE, tuple(range(np.ndim(status), stored.ndim)))
    y = np.where(ok, stored, np.nan)
    kept = {name: state[name] for name in ("coef", "intercept", "residuals", "status")}
    return storage.recompute(solve, status, y, state["design"], y)._replace(y=stored, **kept)


def completed_estimator(state: dict[str, Any]) -> dict[str, Any]:
    """Releases e604830 and 970ad99 had the linear kernel, and none a ridge for each target."""
    if "kernel" not in state:
        fitted = {"ridge_": float(state["ridge"]), "_kernel": None} if "_fit" in state else {}
        state = state | fitted | {"kernel": "linear", "kernel_params": None}
    return {"ridge_per_target": False} | state


def completed_summary(state: dict[str, Any]) -> dict[str, Any]:
    """A pickled `Summary`, with what its release did not store."""
    if "df" in state:
        return {"_marks": tuple(np.where(state["estimable"], "", "not estimable").tolist())} | state
    from scipy.special import ndtr  # slow to import

    # Release e604830 had normal intervals, and judged only the whole design's rank.
    coef, errors = state["coef"], state["standard_error"]
    with np.errstate(divide="ignore", invalid="ignore"):
        tests = {"df": np.full_like(coef, np.inf), "p_value": 2 * ndtr(-np.abs(coef / errors))}
    known = any("full column rank" in fact for fact in state["_facts"])
    return state | tests | {"estimable": np.full(len(coef), known), "_dist": "normal", "_marks": ()}


class _OldModules(Loader):
    """Makes one of those modules when `pickle` imports it."""

    def __init__(self, classes: dict[str, type]) -> None:
        self._classes = classes

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        known = package == "jaxols" and module in _NAMES
        return ModuleSpec(name, self, is_package=True) if known else None

    def exec_module(self, module: ModuleType) -> None:
        for name in _NAMES[module.__name__.removeprefix("jaxols.")].split():
            setattr(module, name, self._classes.get(name, Superseded))


def name_publicly(*packages: str) -> None:
    """Have new pickles name these packages' classes by their public path, and keep the old."""
    classes: dict[str, type] = {"Stream": Stream, "Sum": Sum}
    for package in map(sys.modules.__getitem__, packages):
        for name in package.__all__:
            if isinstance(value := getattr(package, name), type):
                classes[name], value.__module__ = value, package.__name__
    # These two modules still exist.
    vars(factors)["Factor"] = vars(unpenalized)["Block"] = Superseded
    sys.meta_path.append(_OldModules(classes))
