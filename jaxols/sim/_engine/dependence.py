"""Which entries of a trial's results depend on one of its steps on the host."""

from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxols._jax.primitive import pruned
from jaxols.sim._engine.jaxprs import equations, python_function

# These only move entries about, and so move a mask alike.
_MOVING = "broadcast_in_dim concatenate reshape rev slice split squeeze stack transpose unstack"
_BY_ENTRY = (
    "abs add and convert_element_type copy div eq exp ge gt integer_pow le log lt max min mul ne "
    "neg not or pow select_n sqrt square sub"
)


def _needs(jaxpr: Any, equation: Any, result: Any, step: Any, tainted: set[Any]) -> bool:
    """Whether an equation's result depends on the host step, directly or through its inputs."""
    given = list(dict.fromkeys(v for v in equation.invars if not isinstance(v, Literal)))
    alone = pruned(jaxpr.replace(constvars=[], invars=given, outvars=[result], eqns=[equation]))
    read = (v for e in alone.eqns for v in e.invars if not isinstance(v, Literal))
    calls = (e for e, _ in equations(alone) if e.primitive.name == "pure_callback")
    return not tainted.isdisjoint(read) or any(
        getattr(python_function(e), "function", None) is step for e in calls
    )


def dependents(jaxpr: Any, step: Any, given: list[Any] | None = None) -> list[Any]:
    """A mask for each result, or False. It may mark too many entries, but never too few."""
    masks = {v: mask for v, mask in zip(jaxpr.invars, given or (), strict=False) if np.any(mask)}

    def read(variables: Any) -> list[Any]:
        return [np.False_ if isinstance(v, Literal) else masks.get(v, np.False_) for v in variables]

    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, read(equation.invars)
        if name == "jit":
            found = dependents(equation.params["jaxpr"].jaxpr, step, inputs)
        elif name in _BY_ENTRY.split():
            found = [np.any(np.broadcast_arrays(*inputs), axis=0)]
        elif name in _MOVING.split() and any(map(np.any, inputs)):
            whole = map(np.broadcast_to, inputs, (v.aval.shape for v in equation.invars))
            found = jax.tree.leaves(equation.primitive.bind(*whole, **equation.params))
        else:
            found = [_needs(jaxpr, equation, v, step, set(masks)) for v in equation.outvars]
        pairs = zip(equation.outvars, found, strict=True)
        masks |= {v: np.asarray(mask) for v, mask in pairs if np.any(mask)}
    return read(jaxpr.outvars)
