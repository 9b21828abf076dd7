"""Errors and warnings that name the argument at fault."""

import inspect
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxols._jax.batch import symbolic

Host = Array | np.ndarray


def warn(message: str) -> None:
    """Warn at the caller's line, however deep in this package the cause was found."""
    frame, level, package = inspect.currentframe(), 1, str(Path(__file__).parents[1])
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def traced(*trees: Any) -> bool:
    """Whether any value is inside a JAX transformation, where it cannot raise an error."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def check_static(name: str, value: Host) -> None:
    if symbolic(*value.shape):
        raise ValueError(
            f"{name} has the symbolic shape {value.shape}, but the sizes of a problem choose its "
            "algorithm, so they must be fixed. Only a batch under jax.vmap and the rows of X_new "
            "can be symbolic. For fewer rows than the export has, pad them with weights of zero."
        )


def check_matrix(name: str, X: Array) -> None:
    if X.ndim != 2:
        remedy = "Use jax.vmap for a batch." if X.ndim > 2 else f"One column is {name}[:, None]."
        raise ValueError(f"{name} must have shape (n, p), but has shape {X.shape}. {remedy}")
    check_static(name, X)
    if len(X) == 0:
        raise ValueError(f"{name} has no rows (shape {X.shape}); it needs at least one.")


def check_response(name: str, y: Array, n: int) -> None:
    if y.ndim <= 2:
        check_static(name, y)
    if y.ndim not in (1, 2) or len(y) != n:
        remedy = " Use jax.vmap for a batch." if y.ndim > 2 else ""
        raise ValueError(
            f"{name} must have shape ({n},) or ({n}, m), one entry for each row, "
            f"but has shape {y.shape}.{remedy}"
        )


def check_vector(name: str, value: Host, n: int) -> None:
    if value.shape != (n,):
        raise ValueError(f"{name} must have shape ({n},), but has shape {value.shape}.")


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_values(name: str, value: Host | None, *, nonnegative: bool = False) -> None:
    """Raise at the first value that is not finite, unless it is traced."""
    if value is None or traced(value):
        return
    array = np.asarray(value)
    bad = ~np.isfinite(array) | (nonnegative & (array < 0))
    if bad.any():
        place = [int(i) for i in np.argwhere(np.atleast_1d(bad))[0][: array.ndim]]
        found = array[tuple(place)]
        rule = "finite and not negative" if nonnegative else "finite"
        raise ValueError(
            f"{name}{place or ''} is {'NaN' if np.isnan(found) else found}, but {name} must be "
            f"{rule} in {array.dtype}. Correct or drop that value."
        )
