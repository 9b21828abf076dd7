"""Giving a derivative to a value that was computed without one."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxols._linalg.axes import varying


def attach(rule: Callable[[Any, Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """A function `(value, inputs) -> value` whose tangent is `rule(value, inputs, dinputs)`.

    The `value` that the rule sees has this same derivative, so derivatives nest to any order.
    """
    identity = jax.custom_jvp(lambda value, inputs: value)
    # Differentiating a scan inlines any bare `custom_jvp` in it, and a second derivative would
    # then miss the rule in silence. A checkpoint shields it, and there is nothing to recompute.
    shielded = jax.checkpoint(identity, prevent_cse=False)

    @identity.defjvp
    def jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
        value = shielded(*primals)
        return value, varying(rule(value, primals[1], tangents[1]), value)

    return lambda value, inputs: shielded(*varying((value, inputs)))


@attach
def with_slope_of(value: Array, same: Array, slope: Array) -> Array:
    """`with_slope_of(value, same)` has `same`'s derivative; `same` is dropped if none is taken."""
    return slope
