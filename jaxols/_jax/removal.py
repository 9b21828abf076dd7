"""Running a function without its repairs, for a caller who can see afterwards if one was needed.

Repairs are most of a program, and a healthy problem needs none. So such a caller compiles the
program at the least `Effort` first. This is one pass over the function's jaxpr. It looks inside
`jit`, `checkpoint`, `cond`, `scan` and `while`, and leaves the repairs in anything else.
"""

import enum
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import DropVar, Jaxpr, Literal, jaxpr_as_fun, jaxprs_in_params

T = TypeVar("T")
Found = tuple[list[Array], Array]  # the results, and the effort that is needed so far


class Effort(enum.IntEnum):
    """How much of a program is compiled."""

    QUICK = 0  # no repair, and only a fit's first try
    THOROUGH = 1  # its second try too, which every study that crosses n = p needs
    WHOLE = 2


def effort_if(needed: Array, effort: Effort) -> Array:
    return jnp.where(needed.any(), np.int32(effort), np.int32(Effort.QUICK))


def _holds(equation: Any, wanted: Callable[[Any], bool]) -> bool:
    """Whether it is `wanted`, or has such an equation where the pass looks."""
    if equation.primitive.name not in _RULES or equation.params.get("branches_platforms"):
        return wanted(equation)
    inner = jaxprs_in_params(equation.params)
    return wanted(equation) or any(_holds(e, wanted) for jaxpr in inner for e in jaxpr.eqns)


def _repairs(equation: Any) -> bool:
    return equation.primitive.name == "jaxols" and equation.params["call"].has_repairs


def _matters(equation: Any) -> bool:
    return _repairs(equation) or equation.primitive.name == "while"


def _evaluate(closed: Any, args: Sequence[Any], needed: Array, effort: Effort) -> Found:
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    def run_unchanged(equations: list[Any]) -> None:
        operands = (v for e in equations for v in e.invars if not isinstance(v, Literal))
        given = [v for v in dict.fromkeys(operands) if v in values]
        made = [v for e in equations for v in e.outvars if not isinstance(v, DropVar)]
        part = Jaxpr([], given, made, equations, debug_info=jaxpr.debug_info.with_unknown_names())
        values.update(zip(made, jax.core.eval_jaxpr(part, [], *read(given)), strict=True))

    for changes, equations in itertools.groupby(jaxpr.eqns, lambda e: _holds(e, _matters)):
        if not changes:
            run_unchanged(list(equations))
            continue
        for equation in equations:
            with equation.ctx.manager:
                rule = _RULES.get(equation.primitive.name, _own)
                results, needed = rule(equation, read(equation.invars), needed, effort)
            values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars), needed


def _own(equation: Any, inputs: list[Any], needed: Array, effort: Effort) -> Found:
    results, own = equation.params["call"].without_repairs(inputs, effort)
    # Once values are arbitrary, so are the doubts that follow from them.
    return results, jnp.where(needed > int(effort), needed, own)


def _call(equation: Any, inputs: list[Any], needed: Array, effort: Effort) -> Found:
    return _evaluate(equation.params["jaxpr"], inputs, needed, effort)


def _cond(equation: Any, inputs: list[Any], needed: Array, effort: Effort) -> Found:
    branches = [
        partial(_evaluate, each, inputs[1:], needed, effort) for each in equation.params["branches"]
    ]
    return lax.switch(inputs[0], branches)


def _scan(equation: Any, inputs: list[Any], needed: Array, effort: Effort) -> Found:
    """Constants come first, then carries, and then what has an axis more than in the body."""
    body = equation.params["jaxpr"]

    def unstacked(outer: Any, inner: Any) -> int:
        return sum(v.aval.ndim == aval.ndim for v, aval in zip(outer, inner, strict=True))

    end, carries = (
        unstacked(equation.invars, body.in_avals),
        unstacked(equation.outvars, body.out_avals),
    )

    def step(state: Found, rows: list[Array]) -> tuple[Found, list[Array]]:
        results, needed = _evaluate(
            body, [*inputs[: end - carries], *state[0], *rows], state[1], effort
        )
        return (results[:carries], needed), results[carries:]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    start = inputs[end - carries : end], needed
    (last, needed), rows = lax.scan(step, start, inputs[end:], **options)
    return [*last, *rows], needed


def _while(equation: Any, inputs: list[Any], needed: Array, effort: Effort) -> Found:
    """It stops once more effort is needed, as it might never end on values that lack it."""
    params = equation.params
    first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def goes_on(carries: list[Array]) -> Array:
        """After `vmap`, this has an entry for each problem."""
        return jnp.asarray(jaxpr_as_fun(params["cond_jaxpr"])(*inputs[:first], *carries)[0])

    def step(state: Found) -> Found:
        old, active = state[0], goes_on(state[0])
        new, needed = _evaluate(params["body_jaxpr"], [*inputs[first:last], *old], state[1], effort)
        if active.ndim:
            masks = (lax.broadcast_in_dim(active, a.shape, range(active.ndim)) for a in old)
            new = list(map(lax.select, masks, new, old))
        return new, needed

    return lax.while_loop(
        lambda s: goes_on(s[0]).any() & (s[1] <= int(effort)), step, (inputs[last:], needed)
    )


_RULES: dict[str, Callable[..., Found]] = {
    "jit": _call,
    "closed_call": _call,
    "remat2": _call,
    "cond": _cond,
    "scan": _scan,
    "while": _while,
}


def has_repairs(jaxpr: Any) -> bool:
    return any(_holds(equation, _repairs) for equation in jaxpr.eqns)


def without_repairs(f: Callable[[], T], effort: Effort = Effort.QUICK) -> tuple[T, Array]:
    """`f()` with no repair made, and the effort that it needs. If that is more, it is arbitrary."""
    if effort == Effort.WHOLE:
        return f(), jnp.int32(Effort.QUICK)
    # As one `jit`, a function that has no repairs is passed on whole, and not traced again.
    closed, shapes = jax.make_jaxpr(jax.jit(lambda: f()), return_shape=True)()
    results, needed = _evaluate(closed, [], jnp.int32(Effort.QUICK), effort)
    return jax.tree.unflatten(jax.tree.structure(shapes), results), needed
