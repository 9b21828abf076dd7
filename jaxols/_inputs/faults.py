"""What the data cannot answer: an error outside a transformation, and NaN inside.

A program returns its faults beside its result, in which it has put NaN wherever an error holds.
A warning stands only beside numbers that are right.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxols._inputs.checks import traced, warn
from jaxols._jax.compiling import program

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fault:
    """A cause and its message. A function in place of the message gets the program's arguments."""

    holds: Array
    message: str | Callable[..., str] = dataclasses.field(metadata={"static": True})
    fatal: bool = dataclasses.field(metadata={"static": True})


def error(holds: ArrayLike, message: str | Callable[..., str]) -> Fault:
    return Fault(jnp.asarray(holds), message, fatal=True)


def warning(holds: ArrayLike, message: str) -> Fault:
    return Fault(jnp.asarray(holds), message, fatal=False)


def unanswered(holds: Array, message: str) -> list[Fault]:
    """For entries that are NaN: an error if all are, and otherwise a warning beside the rest."""
    return [error(holds.all() & holds.any(), message), warning(holds, message)]


def clear(faults: Iterable[Fault]) -> Array:
    """True where none of the faults holds."""
    return ~functools.reduce(operator.or_, (fault.holds for fault in faults), jnp.bool_(False))


def provided(condition: Array, faults: Iterable[Fault]) -> list[Fault]:
    """The faults, where `condition` holds too."""
    return [dataclasses.replace(fault, holds=fault.holds & condition) for fault in faults]


class Checked(NamedTuple, Generic[T]):
    result: T
    faults: Sequence[Fault]


def checked(
    f: Callable[..., Checked[T]], static_argnums: int | Sequence[int] = ()
) -> Callable[..., T]:
    """A `program` that raises its first error, or else gives its first warning, unless traced."""
    compiled = program(f, static_argnums)

    @functools.wraps(f)
    def call(*args: Any) -> T:
        found = compiled(*args)
        if traced(args, found):
            return found.result
        holding = [fault for fault in jax.device_get(found.faults) if fault.holds.any()]
        if holding:
            first = max(holding, key=lambda fault: fault.fatal)
            message = first.message(*args) if callable(first.message) else first.message
            if first.fatal:
                raise ValueError(message)
            warn(message)
        return found.result

    return call
