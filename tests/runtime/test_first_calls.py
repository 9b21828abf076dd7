"""A call outside any transformation compiles little, and gives what the whole program does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxols
from designs import fitted
from jaxols._jax.compiling import program
from jaxols._jax.removal import without_repairs
from jaxols._jax.repair import repair
from reference import assert_close


def counting():
    traces = []

    def careful(x):
        traces.append(1)
        return -x

    return traces, lambda x: repair(x < 0, x, careful, x)


def test_a_repair_is_traced_only_once_it_is_needed():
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
        lambda f: lambda x: jax.lax.cond(x[0] > 0, lambda: jax.vmap(f)(x), lambda: x),
        lambda f: jax.checkpoint(jax.vmap(f)),
        lambda f: (
            lambda x: jax.lax.fori_loop(0, x.argmin() + 1, lambda i, x: x.at[i].set(f(x[i])), x)
        ),
        lambda f: jax.vmap(lambda x: jax.lax.while_loop(lambda x: x < 0, f, x)),
        lambda f: jax.grad(lambda x: (jax.vmap(f)(x) * x).sum() / 2),
    ],
)
def test_a_repair_at_any_depth_is_run(within):
    f, x = within(counting()[1]), jnp.array([1.0, 2.0])
    assert "repair" not in str(jax.make_jaxpr(lambda x: without_repairs(lambda: f(x)))(x))
    found, needed = without_repairs(lambda: f(x))
    assert found.tolist() == [1, 2] and not needed
    assert program(f)(jnp.array([1.0, -2.0])).tolist() == [1, 2]


def test_a_loop_that_would_not_end_without_its_repair_ends():
    def doubled(x):
        return jax.lax.while_loop(lambda x: x < 10, lambda x: 2 * x, counting()[1](x))

    assert program(doubled)(jnp.array(-3.0)) == 12


def test_a_concrete_call_inside_a_transformation():
    _, fit = fitted("tall-mixed-leverage")
    expected = jaxols.cv_residuals(fit, 3)
    assert_close(jax.jit(lambda: jaxols.cv_residuals(fit, 3))(), expected, 1e-12)
    assert_close(
        jax.vmap(lambda a: a * jaxols.cv_residuals(fit, 3))(np.ones(2))[1], expected, 1e-12
    )


def test_compiling_in_haste_changes_no_setting():
    before = dict(jax.config.values)
    assert program(counting()[1])(jnp.array(-3.0)) == 3
    assert dict(jax.config.values) == before
