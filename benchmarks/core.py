"""Time jaxols against its peers on a batch of problems, each under a plain `jit(vmap(...))`.

Run `make benchmark`. To add a row, add a `Comparison` to `COMPARISONS`. The exit status is
nonzero when a peer's results disagree with ours.
"""

import argparse
import functools
import os
import platform
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import lineax
import numpy as np

import jaxols

TOLERANCE = 1e-7


def fit(X, y):
    return jaxols.fit(X, y).coef


def loo_residuals(X, y):
    return jaxols.loo_residuals(jaxols.fit(X, y))


def lstsq(X, y):
    return jnp.linalg.lstsq(X, y)[0]


def lineax_cholesky(X, y):
    solver = lineax.Normal(lineax.Cholesky())
    return lineax.linear_solve(lineax.MatrixLinearOperator(X), y, solver).value


def pinv_loo_residuals(X, y):
    """The textbook formulas, which assume full rank."""
    A = jnp.linalg.pinv(X)
    if X.shape[0] <= X.shape[1]:
        return A.T @ (A @ y) / jnp.sum(A**2, axis=0)
    return (y - X @ (A @ y)) / (1 - jnp.sum(X * A.T, axis=1))


class Comparison(NamedTuple):
    task: str
    ours: Callable
    peer_name: str
    peer: Callable
    target: float  # The speedup we aim for at the default size.


COMPARISONS = [
    Comparison("fit", fit, "jnp.linalg.lstsq", lstsq, 10),
    Comparison("fit", fit, "lineax Normal(Cholesky())", lineax_cholesky, 1),
    Comparison("LOO residuals", loo_residuals, "pinv formula", pinv_loo_residuals, 15),
]


def compare(comparison, compiled, data, repeats):
    """Median seconds for us and for the peer, and the relative difference of the results."""
    programs = compiled(comparison.ours), compiled(comparison.peer)
    ours, theirs = (np.asarray(program(*data)) for program in programs)
    seconds = np.empty((repeats, 2))
    # Taking turns spreads any drift in the machine's speed over both sides.
    for repeat, side in np.ndindex(seconds.shape):
        start = time.perf_counter()
        jax.block_until_ready(programs[side](*data))
        seconds[repeat, side] = time.perf_counter() - start
    return *np.median(seconds, axis=0), np.abs(ours - theirs).max() / np.abs(theirs).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=256)
    parser.add_argument("--rows", type=int, default=100)
    parser.add_argument("--columns", type=int, default=200)
    parser.add_argument("--repeats", type=int, default=7)
    args = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    shape = args.problems, args.rows, args.columns
    data = jnp.asarray(rng.standard_normal(shape)), jnp.asarray(rng.standard_normal(shape[:2]))

    @functools.cache
    def compiled(function):
        return jax.jit(jax.vmap(function)).lower(*data).compile()

    print(
        f"{args.problems} problems of {args.rows}×{args.columns} in float64; "
        f"jax {jax.__version__} on {jax.devices()[0].device_kind} "
        f"({platform.machine()}, {os.cpu_count()} cores); times in µs a problem\n"
    )
    print("| Task | Peer | jaxols | Peer's time | Speedup | Target | Difference |")
    print("|---|---|--:|--:|--:|--:|--:|")
    unit = 1e6 / args.problems
    for comparison in COMPARISONS:
        ours, theirs, difference = compare(comparison, compiled, data, args.repeats)
        if not difference <= TOLERANCE:
            raise SystemExit(f"{comparison.peer_name} differs from jaxols by {difference:.1e}")
        print(
            f"| {comparison.task} | {comparison.peer_name} | {ours * unit:,.0f} "
            f"| {theirs * unit:,.0f} | {theirs / ours:.1f}× | {comparison.target:g}× "
            f"| {difference:.0e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
