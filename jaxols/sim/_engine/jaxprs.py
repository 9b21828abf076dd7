"""Reading a traced trial, and rewriting it before it is compiled."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import DropVar, Literal

from jaxols._jax.compiling import ONCE
from jaxols._jax.primitive import pruned
from jaxols.sim._engine.callbacks import Callback, call_back

# A guess, as a `while` loop does not say how long it runs.
_WHILE_STEPS = 100
_LARGE_BYTES = 2**16


def equations(value: Any, times: int = 1) -> Iterator[tuple[Any, int]]:
    """The equations of a jaxpr and of every jaxpr inside it, and how often each runs."""
    if hasattr(value, "eqns"):
        for equation in value.eqns:
            yield equation, times
            steps = {"scan": equation.params.get("length"), "while": _WHILE_STEPS}
            inner = times * (steps.get(equation.primitive.name) or 1)
            yield from equations(list(equation.params.values()), inner)
    elif isinstance(value, tuple | list):
        for item in value:
            yield from equations(item, times)


def is_large(const: Any) -> bool:
    """Whether to pass it as an argument: the compiler would copy it several times over."""
    return const.size * const.dtype.itemsize >= _LARGE_BYTES


def python_function(equation: Any) -> Any:
    """What a `pure_callback` calls, without JAX's flattening of its arguments."""
    callback = equation.params["callback"]
    return getattr(callback, "callback_func", callback)


def _replaced(equation: Any, f: Callable[..., Any], extra: Sequence[Any] = ()) -> tuple[Any, Any]:
    """An equation that calls `f` on new variables for `extra` and then on the old arguments."""

    def call(*args: Any) -> list[Any]:
        return [jnp.copy(a) for a in f(*args)]  # or JAX would leave out results that are arguments

    traced = jax.make_jaxpr(jax.jit(call))(*extra, *(v.aval for v in equation.invars)).jaxpr
    (new,), added = traced.eqns, list(traced.invars[: len(extra)])
    return new.replace(invars=[*added, *equation.invars], outvars=equation.outvars), added


def _is_foreign(equation: Any) -> bool:
    is_callback = equation.primitive.name == "pure_callback"
    return is_callback and not isinstance(python_function(equation), Callback)


def _safe_callback(equation: Any) -> Any:
    if not _is_foreign(equation):
        return equation.replace(
            params={k: with_safe_callbacks(v) for k, v in equation.params.items()}
        )
    callback, cpu = equation.params["callback"], jax.local_devices(backend="cpu")[0]

    def on_jax_arrays(*arrays: Any) -> Any:
        return callback(*jax.device_put(arrays, cpu))

    results = [v.aval for v in equation.outvars]
    call = functools.partial(call_back, on_jax_arrays, python_function(equation), results)
    return _replaced(equation, call)[0]


def with_safe_callbacks(value: Any) -> Any:
    """The jaxprs in `value`, with the trial's own `pure_callback`s made through `call_back`."""
    if not any(_is_foreign(equation) for equation, _ in equations(value)):
        return value
    if isinstance(value, tuple | list):
        return type(value)(map(with_safe_callbacks, value))
    if getattr(value, "jaxpr", value) is not value:
        return value.replace(jaxpr=with_safe_callbacks(value.jaxpr))
    return value.replace(eqns=[_safe_callback(equation) for equation in value.eqns])


def with_constant_work_done(jaxpr: Any, consts: Sequence[Any]) -> tuple[Any, list[Any]]:
    """A jaxpr and its constants, among them the results of `once` that no argument bears on."""
    known, constant = set(jaxpr.constvars), []
    for e in jaxpr.eqns:
        if not e.effects and all(isinstance(v, Literal) or v in known for v in e.invars):
            known.update(e.outvars)
            constant.append(e)
    done = {id(e): e for e in constant if e.params.get("name") == ONCE}
    if not (made := [v for e in done.values() for v in e.outvars if not isinstance(v, DropVar)]):
        return jaxpr, list(consts)
    work = pruned(jaxpr.replace(invars=[], outvars=made, eqns=constant))
    values = jax.jit(functools.partial(jax.core.eval_jaxpr, work))(consts)
    rest = [e for e in jaxpr.eqns if id(e) not in done]
    return pruned(jaxpr.replace(constvars=[*jaxpr.constvars, *made], eqns=rest)), [*consts, *values]


def with_inner_constants(jaxpr: Any, consts: Sequence[Any]) -> tuple[Any, list[Any]]:
    """A jaxpr and its constants, among them the large ones that a `jit` inside it closes over."""
    consts, constvars, changed = list(consts), list(jaxpr.constvars), []
    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit" and not equation.effects:
            inner = equation.params["jaxpr"]
            body, held = with_inner_constants(inner.jaxpr, inner.consts)
            if any(map(is_large, held)):
                call = functools.partial(_evaluate, body, len(held))
                equation, added = _replaced(equation, call, [jax.typeof(a) for a in held])
                consts, constvars = consts + held, constvars + added
        changed.append(equation)
    if len(constvars) == len(jaxpr.constvars):
        return jaxpr, consts
    return jaxpr.replace(constvars=constvars, eqns=changed), consts


def _evaluate(jaxpr: Any, count: int, *args: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, args[:count], *args[count:])
