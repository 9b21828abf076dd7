"""The private names that pickles from releases hold, so that those open wherever the code moves.

A `Design` and a `Fit` are computed again from the data that they hold, and drop their old parts.
"""

import sys
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import numpy as np

from jaxols._fit.stream import Stream, Sum
from jaxols._linalg import factors, unpenalized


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
