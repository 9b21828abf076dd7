"""What can be seen of a Python function from outside: its code, and the objects that it names."""

import dis
import functools
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

DATA = bool | int | float | complex | str | bytes | np.generic | np.ndarray | jax.Array | None


def reach(value: Any, seen: set[int]) -> Iterator[Any]:
    """`value` and the objects that it refers to, outside installed packages.

    A function or a container is visited once, but data is given each time that it is met.
    """
    if isinstance(value, DATA):
        yield value
    elif isinstance(value, tuple):
        for item in value:
            yield from reach(item, seen)
    elif id(value) not in seen:
        seen.add(id(value))
        yield value
        try:
            parts = tuple(_parts(value))
        except Exception:  # a user's object need not let itself be read
            return
        yield from reach(parts, seen)


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, functools.partial):
        yield value.func, value.args, *sorted(value.keywords.items())
    elif isinstance(value, types.MethodType):
        yield value.__func__, value.__self__
    elif isinstance(value, types.CodeType):
        yield value.co_code, value.co_names, value.co_consts
    elif isinstance(value, types.FunctionType) and "-packages" not in value.__code__.co_filename:
        yield value.__code__, value.__defaults__, *sorted((value.__kwdefaults__ or {}).items())
        yield from _named_by(value)
    elif hasattr(type(value), "__sklearn_clone__"):  # a scikit-learn estimator
        yield type(value).__name__, *sorted(value.get_params().items())
    elif callable(value):
        yield getattr(value, "__qualname__", type(value).__qualname__)


def _steps(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):  # a lambda or a comprehension
            yield from _steps(inner)


def _named_by(function: types.FunctionType) -> Iterator[Any]:
    """The outer variables that a function reads. Those that it assigns are left out."""
    steps = list(_steps(function.__code__))
    assigned = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for name in sorted({step.argval for step in steps if step.opname == "LOAD_GLOBAL"} - assigned):
        yield function.__globals__.get(name)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if name not in assigned and cell != types.CellType():
            yield cell.cell_contents
