"""The conditions of a sweep, and the names under which they are stored."""

import enum
import inspect
import itertools
import json
import math
import re
from collections.abc import Callable, Iterable, Mapping, Set
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxols import _inputs
from jaxols._inputs import frames
from jaxols._inputs.missing import is_missing
from jaxols.sim._arguments import untraceable
from jaxols.sim._checkpoint.files import contents
from jaxols.sim._checkpoint.format import MANIFEST, Manifest, checksum, read_manifest

_FOLDER = re.compile(r".*-[0-9a-f]{16}")


class ForeignFolder(ValueError):
    """The folder holds something other than a sweep."""


def expand(grid: Any) -> list[dict[str, Any]]:
    """A list's conditions, or every combination from a dict, the last name varying fastest."""
    conditions: list[Any]
    if frames.is_frame(grid):
        conditions = _rows(grid)
    elif isinstance(grid, Mapping):
        lists = [_values(name, values) for name, values in grid.items()]
        conditions = [dict(zip(grid, each, strict=True)) for each in itertools.product(*lists)]
    else:
        listed = isinstance(grid, Iterable) and not isinstance(grid, str | bytes | Set)
        conditions = list(grid) if listed else [grid]
    if not all(
        isinstance(c, Mapping) and all(isinstance(name, str) for name in c) for c in conditions
    ):
        raise TypeError(
            "grid must be a dict from argument names to lists, a list of dicts from argument "
            f"names to values, or a data frame; got {grid!r}."
        )
    if not conditions:
        raise ValueError("grid is empty.")
    if any("replication" in condition for condition in conditions):
        raise ValueError("grid cannot use the name 'replication', which is a result column.")
    conditions = [dict(condition) for condition in conditions]
    if _inputs.traced([list(condition.values()) for condition in conditions]):
        raise untraceable()
    _refuse_repeats("grid", conditions)
    return conditions


def _rows(frame: Any) -> list[dict[str, Any]]:
    """With each column's own type. A cell that is missing leaves its argument out."""
    names = list(getattr(frame, "column_names", None) or frame.columns)
    if len(set(names)) < len(names):
        raise ValueError(f"grid has two columns of one name, among {names}.")
    columns = (getattr(frame[name], "to_pylist", None) or frame[name].to_list for name in names)
    rows = (zip(names, row, strict=True) for row in zip(*(f() for f in columns), strict=True))
    return [{name: value for name, value in row if not is_missing(value)} for row in rows]


def _values(name: str, values: Any) -> list[Any]:
    if isinstance(values, jax.Array | np.ndarray) and not _inputs.traced(values):
        # Python numbers can set shapes, and do not force a dtype on the trial.
        values = values.tolist() if values.ndim < 2 else list(values)
    if not isinstance(values, Iterable) or isinstance(values, str | bytes | Mapping | Set):
        raise TypeError(f"grid[{name!r}] must be a list of values, got {values!r}.")
    values = list(values)
    if not values:
        raise ValueError(f"grid[{name!r}] is empty.")
    _refuse_repeats(f"grid[{name!r}]", values)
    return values


def _identity(value: Any) -> Any:
    """A value's data, or else the object itself, since two closures may share a name."""
    if isinstance(value, tuple | list):
        return tuple(map(_identity, value))
    if isinstance(value, Mapping):
        return frozenset((name, _identity(item)) for name, item in value.items())
    with suppress(TypeError):
        if not callable(value):
            return json.dumps(_plain(value))
    return id(value)


def _holds_objects(identity: Any) -> bool:
    is_container = isinstance(identity, tuple | frozenset)
    return any(map(_holds_objects, identity)) if is_container else isinstance(identity, int)


def _refuse_repeats(name: str, values: list[Any]) -> None:
    seen = set()
    for value in values:
        if (identity := _identity(value)) in seen and not _holds_objects(identity):
            raise ValueError(f"{name} has {value!r} twice, which would repeat its draws.")
        seen.add(identity)


def check_traced(traced: Any, conditions: list[dict[str, Any]]) -> set[str]:
    names = {traced} if isinstance(traced, str) else set(traced)
    if unknown := names.difference(*conditions):
        raise ValueError(f"traced names {unknown.pop()!r}, which no condition has.")
    return names


def split(
    condition: dict[str, Any], traced: set[str]
) -> tuple[dict[str, Any], dict[str, Any], Any]:
    """The fixed keywords, the traced ones, and what conditions that share a program agree in."""
    fixed = {name: value for name, value in condition.items() if name not in traced}
    values = {name: value for name, value in condition.items() if name in traced}
    leaves, structure = jax.tree.flatten(values)
    if not all(
        isinstance(a, int | float | complex | np.number | np.bool_ | np.ndarray | jax.Array)
        for a in leaves
    ):
        raise TypeError(f"traced values must be numbers or arrays, got {values!r}.")
    kinds = tuple(jax.typeof(a) for a in leaves)
    types = frozenset((name, type(a), str(getattr(a, "dtype", ""))) for name, a in fixed.items())
    return fixed, values, (_identity(fixed), types, structure, kinds)


def describe(condition: Mapping[str, Any]) -> dict[str, Any]:
    """A condition as JSON that is the same in every process."""
    return {name: _plain(value) for name, value in condition.items()}


def _defaults(trial: Callable[..., Any], names: set[str]) -> dict[str, Any]:
    try:
        parameters = inspect.signature(trial).parameters.values()
    except (TypeError, ValueError):
        return {}
    return {
        p.name: _label(p.default)
        for p in parameters
        if p.name in names and p.default is not p.empty
    }


def stores(
    trial: Callable[..., Any], conditions: list[dict[str, Any]], stored: dict[str, Any]
) -> list[tuple[str, dict[str, Any]]]:
    """Each condition's subfolder, and its description. Naming a default changes no condition."""
    found = [(folder_name(each), each) for each in map(describe, conditions)]
    defaults = _defaults(trial, set().union(*conditions, *stored.values()))
    if len(dict(found)) < len(found):
        raise ValueError(
            "Two functions in grid have one name, so they would share a store. Put names in the "
            "grid, and look the functions up inside the trial."
        )
    homes = {checksum(defaults | each): name for name, each in stored.items()}
    return [
        (name if name in stored else homes.setdefault(checksum(defaults | each), name), each)
        for name, each in found
    ]


def in_words(labels: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in labels.items())


def _label(value: Any) -> Any:
    try:
        return _plain(value)
    except TypeError:
        return repr(value)


def labels(conditions: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The values as a table shows them. Those that would look alike are numbered in order."""
    found = [{name: _label(value) for name, value in each.items()} for each in conditions]
    alike: dict[tuple[str, str], list[Any]] = {}
    for condition, shown in zip(conditions, found, strict=True):
        for name, value in condition.items():
            others = alike.setdefault((name, repr(shown[name])), [])
            if (identity := _identity(value)) not in others:
                others.append(identity)
    for condition, shown in zip(conditions, found, strict=True):
        for name, value in condition.items():
            if len(others := alike[name, repr(shown[name])]) > 1:
                shown[name] = f"{shown[name]}#{others.index(_identity(value)) + 1}"
    return found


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
    return f"{readable or 'condition'}-{checksum(described)[:16]}"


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
