"""Short simulations with a checkpoint."""

import jax

from jaxols import sim


def draw(key):
    return jax.random.uniform(key)


def run(folder, replications, trial=draw, seed=0, **options):
    return sim.simulate(trial, jax.random.key(seed), replications, checkpoint=folder, **options)


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_same(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert (a.dtype, a.shape) == (b.dtype, b.shape)
        assert (a == b).all()
