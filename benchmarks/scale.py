"""Time and memory of `sim.simulate` as a run grows, and what a checkpoint adds.

Run `python benchmarks/scale.py` on Linux or macOS. Each measurement has a process of its own, so
that its peak memory is its own. Runs with and without a checkpoint alternate.
"""

import argparse
import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import tempfile
import time

import jax

import jaxols
from jaxols import sim


def scalar(key):
    return jax.random.normal(key)


def regression(key):
    design_key, noise_key = jax.random.split(key)
    X = sim.standard_normal(design_key, 20, 40)
    fit = jaxols.fit(X, X[:, 0] + jax.random.normal(noise_key, (20,)))
    return {"coef": fit.coef[0], "press": jaxols.press(fit)}


TRIALS = {"scalar": scalar, "regression": regression}


def measure(trial, replications, checkpoint):
    jax.config.update("jax_enable_x64", True)
    key = jax.random.key(0)

    def timed(count, folder=None):
        start = time.perf_counter()
        results = sim.simulate(trial, key, count, checkpoint=folder, progress=False)
        return time.perf_counter() - start, results

    timed(1)  # The first call also fills JAX's tracing caches.
    setup, _ = timed(1)
    # In the working directory, as the system's temporary folder may be held in memory.
    with tempfile.TemporaryDirectory(dir=".") as folder:
        seconds, results = timed(replications, folder if checkpoint else None)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    kept = sum(leaf.nbytes for leaf in jax.tree.leaves(results))
    return {"seconds": seconds, "setup": setup, "working": (peak - kept) / 2**20}


def in_new_process(*job):
    command = [sys.executable, __file__, "--measure", json.dumps(job)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def median(runs, name):
    return statistics.median(run[name] for run in runs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", nargs="+", choices=TRIALS, default=list(TRIALS))
    parser.add_argument("--sizes", nargs="+", type=int, default=[100_000, 300_000, 1_000_000])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        name, *rest = json.loads(options.measure)
        print(json.dumps(measure(TRIALS[name], *rest)))
        return

    print(f"jax {jax.__version__}, {platform.machine()}, {os.cpu_count()} cores, float64\n")
    print(
        "| Trial | Replications | Seconds | Of which compiling | µs each, without compiling "
        "| Peak MiB, without results | Seconds with a checkpoint | Its cost |"
    )
    print("|---" * 8 + "|")
    for name in options.trials:
        for size in options.sizes:
            pairs = [
                [in_new_process(name, size, checkpoint) for checkpoint in (False, True)]
                for _ in range(options.repeats)
            ]
            plain, saved = zip(*pairs, strict=True)
            seconds, setup = median(plain, "seconds"), median(plain, "setup")
            slower = median(saved, "seconds")
            print(
                f"| {name} | {size:,} | {seconds:.2f} | {setup:.2f} "
                f"| {1e6 * (seconds - setup) / size:.2f} | {median(plain, 'working'):.0f} "
                f"| {slower:.2f} | {slower / seconds - 1:+.1%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
