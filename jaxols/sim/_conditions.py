"""The conditions of a sweep, and the names under which they are stored."""

import enum
import hashlib
import itertools
import json
import math
import re
from collections.abc import Iterable, Mapping, Set
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxols.sim._checkpoint.files import contents
from jaxols.sim._checkpoint.format import MANIFEST, Manifest, read_manifest

_FOLDER = re.compile(r".*-[0-9a-f]{16}")


class ForeignFolder(ValueError):
    """The folder holds something other than a sweep."""


def expand(grid: Any) -> list[dict[str, Any]]:
    """Every combination, the last name varying fastest."""
    if not isinstance(grid, Mapping) or not all(isinstance(name, str) for name in grid):
        raise TypeError(f"grid must be a dict from argument names to lists, got {grid!r}.")
    if "replication" in grid:
        raise ValueError("grid cannot use the name 'replication', which is a result column.")
    lists = [_values(name, values) for name, values in grid.items()]
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*lists)]


def _values(name: str, values: Any) -> list[Any]:
    if isinstance(values, jax.Array | np.ndarray):
        # Python numbers can set shapes, and do not force a dtype on the trial.
        values = values.tolist() if values.ndim < 2 else list(values)
    if not isinstance(values, Iterable) or isinstance(values, str | bytes | Mapping | Set):
        raise TypeError(f"grid[{name!r}] must be a list of values, got {values!r}.")
    values = list(values)
    if not values:
        raise ValueError(f"grid[{name!r}] is empty.")
    seen = set()
    for value in values:
        try:
            text = json.dumps(_plain(value), sort_keys=True)
        except TypeError:
            continue
        if text in seen and not callable(value):
            raise ValueError(f"grid[{name!r}] has {value!r} twice, which would repeat its draws.")
        seen.add(text)
    return values


def describe(condition: Mapping[str, Any]) -> dict[str, Any]:
    """A condition as JSON that is the same in every process."""
    return {name: _plain(value) for name, value in condition.items()}


def label(value: Any) -> Any:
    """A value as a table shows it."""
    try:
        return _plain(value)
    except TypeError:
        return repr(value)


def _plain(value: Any) -> Any:
    if isinstance(value, enum.Enum):
        return f"{type(value).__name__}.{value.name}"
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        value = np.asarray(value).tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping) and all(isinstance(name, str) for name in value):
        return describe(value)
    if isinstance(value, np.dtype):
        return value.name
    if callable(value) and getattr(value, "__name__", "").isidentifier():
        return value.__name__
    raise TypeError(
        f"A checkpoint cannot recognize the grid value {value!r} in a later run. Put a name "
        "in the grid, and look the object up inside the trial."
    )


def folder_name(described: Mapping[str, Any]) -> str:
    text = json.dumps(described, sort_keys=True, separators=(",", ":"))
    readable = re.sub(r"[^A-Za-z0-9.=,-]+", "", text.replace(":", "="))[:60].lstrip(".")
    return f"{readable or 'condition'}-{hashlib.sha256(text.encode()).hexdigest()[:16]}"


def stored_conditions(folder: Path) -> dict[str, Manifest]:
    """The manifests under a sweep's folder, by subfolder. Another kind of folder is refused."""
    names = contents(folder)
    ours = [name for name in names if _FOLDER.fullmatch(name) and (folder / name).is_dir()]
    if names and not ours:
        raise ForeignFolder(
            f"{folder} is not the checkpoint of a sweep: it holds {names[0]!r}. "
            "Use a new or empty folder."
        )
    return {n: read_manifest(folder / n) for n in ours if (folder / n / MANIFEST).exists()}
