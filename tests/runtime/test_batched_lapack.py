"""No program hands LAPACK a batch, as two such calls at once can deadlock a CPU's threads."""

import functools
import re

import jax
import jax.numpy as jnp
import pytest

import jaxols
from audit import found
from audit.awkward import SETUPS, draw


def batched_calls(f, problem):
    batch = jax.tree.map(lambda a: jnp.stack([a, a]), problem)
    text = jax.jit(jax.vmap(f)).lower(batch).as_text()
    return re.findall(r'@(lapack_\w+)\(.*num_batch_dims = "[1-9]', text)


def clustered_gradient(setup, problem):
    def length(X):
        fit, clusters = jaxols.fit(X, problem.y, intercept=True), found.clusters(setup.n)
        return jaxols.standard_errors(fit, method="cr2", clusters=clusters).sum()

    return jax.grad(length)(problem.X)


def test_a_batched_call_is_noticed():
    assert batched_calls(jnp.linalg.cholesky, jnp.eye(3))


@pytest.mark.parametrize(
    ("name", "topic"),
    [
        ("tall", found.cr2),
        *(
            pytest.param(name, topic, marks=pytest.mark.long)
            for name in ("tall, weighted", "wide, weighted")
            for topic in (*found.TOPICS[:-1], clustered_gradient)
        ),
    ],
)
def test_no_call_is_batched(name, topic):
    setup = SETUPS[name]
    assert not batched_calls(functools.partial(topic, setup), draw(0, setup, "float64"))
