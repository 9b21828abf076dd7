"""`sim.simulate` as a run grows, with a checkpoint, and in two processes of one core each.

Run `python benchmarks/scale.py` on Linux. Each measurement has processes of its own, so that its
peak memory is its own, and the variants take turns. Times leave out a run's fixed cost, which is
that of a run of two replications.
"""

import argparse
import json
import os
import platform
import resource
import socket
import subprocess
import sys
import tempfile
import time

import jax

import jaxols
from jaxols import sim


def scalar(key):
    return jax.random.normal(key)


def regression(key, n=20, p=40):
    design_key, noise_key = jax.random.split(key)
    X = sim.standard_normal(design_key, n, p)
    fit = jaxols.fit(X, X[:, 0] + jax.random.normal(noise_key, (n,)))
    return {"coef": fit.coef[0], "press": jaxols.press(fit)}


def slow(key):
    return jax.lax.map(lambda k: regression(k, 400, 800)["press"], jax.random.split(key, 50)).mean()


TRIALS = {"scalar": (scalar, 10**8), "fast": (regression, 10**6), "slow": (slow, 40)}


def measure(name, replications, checkpoint, core, cluster):
    if core is not None:
        os.sched_setaffinity(0, [core])
    if cluster:
        address, rank = cluster
        options = {"cluster_detection_method": "deactivate", "coordinator_bind_address": address}
        jax.distributed.initialize(address, 2, rank, **options)
    jax.config.update("jax_enable_x64", True)

    def timed(count):
        # In the working directory, as the system's temporary folder may be held in memory.
        with tempfile.TemporaryDirectory(dir=".") as folder:
            start, options = time.perf_counter(), {"checkpoint": folder if checkpoint else None}
            results = sim.simulate(
                TRIALS[name][0], jax.random.key(0), count, progress=False, **options
            )
            return time.perf_counter() - start, results

    timed(2)  # The first call also fills JAX's tracing caches.
    fixed, _ = timed(2)
    seconds, results = timed(replications + 2)
    kept = sum(leaf.nbytes for leaf in jax.tree.leaves(results))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return {"seconds": seconds - fixed, "fixed": fixed, "working": (peak - kept) / 2**20}


def in_new_processes(*jobs):
    """What the first of them measured."""
    commands = ([sys.executable, __file__, "--measure", json.dumps(job)] for job in jobs)
    processes = [subprocess.Popen(command, stdout=subprocess.PIPE) for command in commands]
    outputs = [process.communicate()[0] for process in processes]
    if any(process.returncode for process in processes):
        raise SystemExit("A measurement failed.")
    return json.loads(next(line for line in outputs[0].splitlines() if line.startswith(b"{")))


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def variants(name, size):
    cores, address = sorted(os.sched_getaffinity(0))[:2], free_address()
    pair = [(name, size, False, core, (address, rank)) for rank, core in enumerate(cores)]
    return {
        "tenth": in_new_processes((name, size // 10, False, None, None)),
        "plain": in_new_processes((name, size, False, None, None)),
        "saved": in_new_processes((name, size, True, None, None)),
        "one": in_new_processes((name, size, False, cores[0], None)),
        "two": in_new_processes(*pair),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", nargs="+", choices=TRIALS, default=list(TRIALS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        print(json.dumps(measure(*json.loads(options.measure))))
        return

    print(f"jax {jax.__version__}, {platform.machine()}, {os.cpu_count()} cores, float64\n")
    print(
        "| Trial | Replications | Fixed seconds | Seconds; for a tenth as many | Peak MiB without "
        "results; for a tenth | A checkpoint adds | Two processes of one core, over one |"
    )
    print("|---" + "|--:" * 6 + "|")
    for name in options.trials:
        size = TRIALS[name][1]
        runs = [variants(name, size) for _ in range(options.repeats)]
        # Each keeps its best: other work on a machine only adds time.
        tenth, plain, saved, one, two = (
            min((run[variant] for run in runs), key=lambda found: found["seconds"] + found["fixed"])
            for variant in runs[0]
        )
        cost = (saved["seconds"] + saved["fixed"]) / (plain["seconds"] + plain["fixed"]) - 1
        print(
            f"| {name} | {size:,} | {plain['fixed']:.2f} "
            f"| {plain['seconds']:.1f}; {tenth['seconds']:.1f} "
            f"| {plain['working']:.0f}; {tenth['working']:.0f} | {cost:+.1%} "
            f"| {one['seconds'] / two['seconds']:.2f}× |",
            flush=True,
        )


if __name__ == "__main__":
    main()
