"""Fits from a Gram matrix."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.kernel_ridge import KernelRidge

import jaxols
from timing import Side, compare, compiled

RIDGE, GAMMA = 0.1, 0.05


def problems(batch, n):
    """Squared distances, and responses."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((batch, n, 10))
    lengths = np.sum(x * x, -1)
    distances = lengths[:, :, None] + lengths[:, None] - 2 * x @ x.mT
    return (distances + distances.mT) / 2, np.sin(x[..., 0]) + rng.standard_normal((batch, n)) / 5


def loo(K, y):
    return jaxols.loo_residuals(jaxols.fit(jaxols.Gram(K), y, ridge=RIDGE))


def loo_by_inverse(K, y, xp=np):
    G = xp.linalg.inv(K + RIDGE * xp.eye(K.shape[-1]))
    return (G @ y[..., None])[..., 0] / xp.diagonal(G, axis1=-2, axis2=-1)


def slopes(residuals):
    def press(gamma, distances, y):
        return jnp.sum(residuals(jnp.exp(-gamma * distances), y) ** 2)

    return jax.vmap(lambda distances, y: jax.grad(press)(GAMMA, distances, y))


def gram(repeats):
    for batch, n in (1, 2000), (256, 100):
        distances, y = problems(batch, n)
        K = np.exp(-GAMMA * distances)
        ours = compiled("jaxols", jax.vmap(loo), jnp.asarray(K), jnp.asarray(y))
        peer = Side("NumPy inv", lambda K=K, y=y: loo_by_inverse(K, y))
        yield from compare(f"{batch} LOO from K at n = {n}", ours, [peer], repeats)
    given = jnp.asarray(distances), jnp.asarray(y)
    peer = compiled("jnp.linalg.inv", slopes(lambda K, y: loo_by_inverse(K, y, jnp)), *given)
    ours = compiled("jaxols", slopes(loo), *given)
    yield from compare("256 gradients in a bandwidth", ours, [peer], repeats)

    (distances,), (y,) = problems(1, 1000)
    K, penalties, sample = np.exp(-GAMMA * distances), np.geomspace(1e-3, 10, 20), 5

    def chosen(K, y):
        return jaxols.loo_residuals(jaxols.ridge_cv(jaxols.Gram(K), y, penalties).fit)

    def refit(i):
        rest = np.arange(len(y)) != i
        model = KernelRidge(best, kernel="precomputed").fit(K[np.ix_(rest, rest)], y[rest])
        return y[i] - model.predict(K[None, i, rest])[0]

    best = float(jaxols.ridge_cv(jaxols.Gram(K), y, penalties).penalty)
    ours = compiled("jaxols", chosen, jnp.asarray(K), jnp.asarray(y))
    peer = Side("KernelRidge refits", lambda: [refit(i) for i in range(sample)])
    task, share = "LOO over 20 penalties at n = 1000", sample / len(y) / len(penalties)
    yield from compare(task, ours, [peer], repeats, share=share)


def genome():
    rng = np.random.default_rng(0)
    X = rng.integers(0, 3, (500, 200_000), np.int8)
    return X, rng.standard_normal((500, 4)), rng.standard_normal(500)


def genome_loo(X, covariates, y):
    gram = jaxols.Gram.from_columns(X, covariates)
    return jaxols.loo_residuals(jaxols.fit(gram, y, intercept=True))


def blocked_loo(X, covariates, y):
    blocks = (X[:, j : j + 4096].astype(float) for j in range(0, X.shape[1], 4096))
    K, T = sum(block @ block.T for block in blocks), np.column_stack([covariates, np.ones(len(y))])
    G = np.linalg.inv(np.block([[K, T], [T.T, np.zeros((5, 5))]]))[: len(y), : len(y)]
    return G @ y / np.diag(G)


def genotypes(repeats):
    data = genome()
    ours, peer = (
        Side("jaxols", lambda: genome_loo(*data)),
        Side("Blocked NumPy", lambda: blocked_loo(*data)),
    )
    # In a process of its own, which has compiled nothing.
    command, names = [sys.executable, __file__], ("first_memory_over_copy", "memory_over_copy")
    shares = subprocess.check_output(command, timeout=600) if sys.platform == "linux" else ""
    for row in compare("LOO from 500×200,000 genotypes", ours, [peer], repeats):
        yield row | dict(zip(names, map(float, shares.split()), strict=False))


if __name__ == "__main__":

    def peak():
        """Linux's count, as `getrusage` starts from the parent's."""
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    jax.config.update("jax_enable_x64", True)
    data = genome()
    for _ in range(2):  # the first call also starts JAX and compiles
        Path("/proc/self/clear_refs").write_text("5")  # the peak starts again
        before = peak()
        genome_loo(*data).block_until_ready()
        print((peak() - before) / (8 * data[0].size))
