"""A design in a pickle: its data and options, from which it is factored again when opened."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxols._jax.arithmetic import default_rtol
from jaxols._jax.devices import platform
from jaxols._linalg.factorize import factorize
from jaxols._linalg.factors import Factors
from jaxols._linalg.problem import Columns, Problem, Status

T = TypeVar("T")

# A design has the lowest that holds it: 2 if it is a Gram matrix, and 3 if that has heavy columns
# or if each response has a ridge.
FORMAT = 3


def check_format(state: dict[str, Any]) -> None:
    if state["format"] > FORMAT:
        raise ValueError("This pickle was written by a newer jaxols. Upgrade jaxols to open it.")


def to_host(tree: T) -> T:
    return jax.tree.map(np.asarray, tree)


def placed(tree: T, *, on_host: bool) -> T:
    """NumPy arrays stay so. All keep their precision, whether or not x64 is on."""
    with jax.enable_x64(platform() != "tpu"):
        return to_host(tree) if on_host else jax.tree.map(jnp.asarray, to_host(tree))


def recompute(f: Callable[..., T], status: Any, like: Any, *args: Any) -> T:
    """`f(*args)` in `like`'s precision, for each problem that `status` has an entry for."""
    for _ in range(np.ndim(status)):
        f = jax.vmap(f)
    with jax.enable_x64(like.dtype == np.float64):
        return to_host(jax.jit(f)(*args))


def describe(f: Factors) -> dict[str, Any]:
    arrays = {"X": f.X, "root": f.root, "ridge": f.ridge, "rtol": f.rtol, "status": f.status}
    options: dict[str, Any] = {"intercept": f.columns.intercept, "unpenalized": f.columns.free}
    heavy = f.columns.penalized.size > f.X.shape[-2]
    options |= {"format": 3 if heavy else 2, "dual": True} if f.columns.dual else {"format": 1}
    return {"on_host": isinstance(f.X, np.ndarray), **to_host(arrays), **options}


def refactor(state: dict[str, Any]) -> tuple[Factors, Any]:
    """The factors, and X's own rank, which those of a ridge fit may lack."""
    check_format(state)
    X, root, status = state["X"], state["root"], state["status"]
    columns = Columns(X.shape[-1], state["intercept"], tuple(state["unpenalized"]), "dual" in state)
    solver = "svd" if np.all(status == Status.STABLE) else "auto"
    weights = None if root is None else root**2
    problem = Problem(X, weights, state["ridge"], state["rtol"], columns, solver)
    usual = default_rtol(X.dtype, max(X.shape[-2], columns.width - columns.intercept))
    is_default = not columns.dual and bool(np.all(state["rtol"] == X.dtype.type(usual)))
    problem = dataclasses.replace(problem, default_rtol=is_default)
    # The bad values that failed a design are gone from its data, so its status is kept.
    found = dataclasses.replace(recompute(factorize, status, X, problem), status=status)
    rank: Any = found.rank
    if problem.ridge is not None and not columns.dual:
        unridged = dataclasses.replace(problem, ridge=None)
        rank = recompute(lambda problem: factorize(problem).rank, status, X, unridged)
    return placed((found, rank), on_host=state["on_host"])
