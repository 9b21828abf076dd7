"""Several devices under plain `jit`. Each case runs this file in a process with four of them."""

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
from designs import TALL, WIDE, low_rank, normal
from reference import assert_close


def collectives(compiled):
    """The kind and size of each transfer between devices."""
    kinds = "all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter"
    found = re.findall(rf"= (.*?) ({kinds})(?:-start)?\(", compiled.as_text())
    return [
        (kind, np.prod([int(size) for size in shape.split(",") if size]))
        for shapes, kind in found
        for shape in re.findall(r"\[([\d,]*)\]", shapes)
    ]


def sharded(array, kind=AxisType.Auto):
    return jax.device_put(array, NamedSharding(jax.make_mesh((4,), ("i",), (kind,)), jax.P("i")))


def loo(X, y, **options):
    return jaxols.loo_residuals(jaxols.fit(X, y, intercept=True, **options))


def a_sharded_batch_stays_where_it_is():
    for shape, kind in (WIDE, AxisType.Auto), (TALL, AxisType.Explicit):
        X, y = normal(0, 8, *shape), normal(1, 8, shape[0])
        X[5] = low_rank(2, *shape, 3)
        given = sharded(X, kind), sharded(y, kind)
        compiled = jax.jit(jax.vmap(loo)).lower(*given).compile()
        assert collectives(compiled) == []
        assert ("jaxols_" in compiled.as_text()) == (os.environ["JAXOLS_KERNEL"] != "none")
        expected = [
            reference.loo_residuals(*each, intercept=True) for each in zip(X, y, strict=True)
        ]
        assert_close(compiled(*given), expected)


def a_sharded_batch_sums_only_its_gradients():
    X, y = normal(0, 8, *TALL), normal(1, 8, TALL[0])
    X[5], scales = low_rank(2, *TALL, 3), np.exp(normal(3, TALL[1]))

    def press(scales, X, y):
        return (loo(X * scales[None], y * (X @ scales)) ** 2).sum()

    def total(scales, X, y):
        return jax.vmap(press, (None, 0, 0))(scales, X, y).sum()

    def each(scales, X, y):
        return jax.vmap(jax.grad(press), (None, 0, 0))(scales, X, y).sum(0)

    alone = jax.jit(jax.grad(press))
    expected = sum(alone(scales, *problem) for problem in zip(X, y, strict=True))
    for kind, gradient in (AxisType.Explicit, jax.grad(total)), (AxisType.Auto, each):
        given = scales, sharded(X, kind), sharded(y, kind)
        with jax.set_mesh(given[1].sharding.mesh):
            compiled = jax.jit(gradient).lower(*given).compile()
            assert_close(compiled(*given), expected)
        assert set(collectives(compiled)) == {("all-reduce", TALL[1])}


def a_tall_design_is_shared_by_rows():
    X, y = normal(0, 400, 5), normal(1, 400)
    given = sharded(X), sharded(y)

    def coef(X, y):
        return jaxols.fit(X, y, intercept=True, solver="cholesky").coef

    compiled = jax.jit(coef).lower(*given).compile()
    kinds, sizes = zip(*collectives(compiled), strict=True)
    assert set(kinds) == {"all-reduce"}
    assert max(sizes) <= 6 * 6
    assert_close(compiled(*given), reference.coef(X, y, intercept=True))
    X[:, 4] = X[:, 3]
    assert_close(loo(sharded(X), given[1]), reference.loo_residuals(X, y, intercept=True))


@pytest.mark.parametrize(
    ("case", "kernel"),
    [
        ("a_sharded_batch_stays_where_it_is", ""),
        ("a_sharded_batch_stays_where_it_is", "none"),
        ("a_sharded_batch_sums_only_its_gradients", ""),
        ("a_tall_design_is_shared_by_rows", ""),
    ],
)
@pytest.mark.long
@pytest.mark.sample("*-")
def test_on_four_devices(case, kernel):
    env = {**os.environ, "JAXOLS_KERNEL": kernel, "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, __file__, case], env=env, check=True, timeout=300)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    globals()[sys.argv[1]]()
