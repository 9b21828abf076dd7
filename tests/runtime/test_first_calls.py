"""A call outside any transformation compiles little, and gives what the whole program does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxols
from designs import fitted
from jaxols._runtime import program as programs
from jaxols._runtime.program import program
from jaxols._runtime.rescue import either, rescue
from reference import assert_close


def counting():
    traces = []

    def careful(x):
        traces.append(1)
        return -x

    return traces, lambda x: rescue(x < 0, x, careful, x)


def test_a_rescue_is_traced_only_once_it_is_needed():
    traces, f = counting()
    f = program(f)
    assert f(jnp.array(2.0)) == 2 and not traces
    assert f(jnp.array(-3.0)) == 3 and traces
    assert f(jnp.array(2.0)) == 2


@pytest.mark.parametrize(
    "within",
    [
        jax.vmap,
        lambda f: lambda x: jax.lax.map(f, x),
        lambda f: lambda x: jnp.stack([jax.jit(f)(a) for a in x]),
        lambda f: lambda x: jnp.stack([program(f)(a) for a in x]),
        lambda f: lambda x: either(x[0] > 0, lambda: jnp.stack([f(x[0]), f(x[1])]), lambda: x),
    ],
)
def test_a_rescue_at_any_depth_is_run(within):
    assert program(within(counting()[1]))(jnp.array([1.0, -2.0])).tolist() == [1, 2]


def test_a_concrete_call_inside_a_transformation():
    _, fit = fitted("tall-mixed-leverage")
    expected = jaxols.cv_residuals(fit, 3)
    assert_close(jax.jit(lambda: jaxols.cv_residuals(fit, 3))(), expected, 1e-12)
    assert_close(
        jax.vmap(lambda a: a * jaxols.cv_residuals(fit, 3))(np.ones(2))[1], expected, 1e-12
    )


def test_an_option_that_xla_lacks_is_dropped_and_no_setting_changes(monkeypatch):
    before, known = dict(jax.config.values), dict(programs._QUICK)
    monkeypatch.setattr(programs, "_QUICK", known | {"xla_no_such_option": True})
    assert program(counting()[1])(jnp.array(-3.0)) == 3
    assert programs._QUICK.items() <= known.items()
    assert "xla_backend_optimization_level" in programs._QUICK
    assert dict(jax.config.values) == before
