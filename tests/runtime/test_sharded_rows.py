"""A tall X whose rows are sharded. Each case runs this file in a process with four devices."""

import contextlib
import math
import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding

import jaxols
import reference
from designs import normal
from reference import assert_close

N, P = 400, 8


def on(mesh, *arrays):
    return jax.device_put(arrays, NamedSharding(mesh, jax.P("i")))


def assert_sharded(tree, kind):
    for leaf in jax.tree.leaves(tree):
        # On automatic axes the compiler replicates a constant, such as flags that no row raises.
        constant = kind == AxisType.Auto and leaf.ndim == 1 and len(np.unique(leaf)) == 1
        if N in leaf.shape and not constant:
            assert leaf.addressable_shards[0].data.size == leaf.size // 4, leaf.shape


def a_fit_stays_sharded(kind):
    mesh, X, y = jax.make_mesh((4,), ("i",), (kind,)), normal(0, N, P), normal(1, N)
    given = on(mesh, X, y)
    fit = jaxols.fit(*given, intercept=True)
    again = jaxols.fit(fit.design, given[1])
    assert_sharded([fit, again], kind)
    for each in fit, again:
        assert_close(jaxols.loo_residuals(each), reference.loo_residuals(X, y, intercept=True))
    errors = jaxols.standard_errors(jaxols.fit(X, y, intercept=True))
    assert_close(jaxols.standard_errors(fit), errors)
    assert_close(jaxols.summary(fit).standard_error, errors)

    def press(X, y):
        return jaxols.press(jaxols.fit(X, y, intercept=True, solver="cholesky"))

    expected = jax.jit(jax.grad(press))(X, y)
    with jax.set_mesh(mesh) if kind == AxisType.Auto else contextlib.nullcontext():
        slope = jax.jit(jax.grad(press))(*given)
    assert_sharded(slope, kind)
    assert_close(slope, expected)


def explicit():
    a_fit_stays_sharded(AxisType.Explicit)


def automatic():
    a_fit_stays_sharded(AxisType.Auto)


def every_statistic_takes_explicit_axes():
    from runtime.test_settings import everything

    mesh = jax.make_mesh((4,), ("i",))
    given = *on(mesh, normal(0, N, P), normal(1, N), np.ones(N)), 1.0
    assert jax.eval_shape(everything, *given).shape == ()
    with jax.set_mesh(mesh):
        assert jax.eval_shape(jax.grad(everything), *given).sharding.spec == jax.P("i", None)


def no_route_gathers_x():
    given = on(jax.make_mesh((4,), ("i",)), normal(0, 4096, 32), normal(1, 4096))
    compiled = jax.jit(lambda X, y: jaxols.fit(X, y, intercept=True)).lower(*given).compile()
    gathered = re.findall(r"= \w+\[([\d,]+)\]\S* all-gather\(", compiled.as_text())
    assert max(math.prod(map(int, shape.split(","))) for shape in gathered) <= 4096


@pytest.mark.parametrize(
    ("case", "kernel"),
    [
        ("explicit", ""),
        ("automatic", "none"),
        ("every_statistic_takes_explicit_axes", ""),
        ("no_route_gathers_x", ""),
    ],
)
@pytest.mark.long
@pytest.mark.sample("explicit-", "no_route*")
def test_on_four_devices(case, kernel):
    env = {**os.environ, "JAXOLS_KERNEL": kernel, "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, __file__, case], env=env, check=True, timeout=300)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_disable_most_optimizations", True)
    globals()[sys.argv[1]]()
