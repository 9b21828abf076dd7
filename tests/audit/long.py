"""The long audit: `make audit`. It runs outside pytest, and so with XLA's default settings."""

import argparse
import itertools
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

import jax

from audit import found
from audit.awkward import FIRST_KINDS, ILL_CONDITIONED, KINDS, SETUPS
from audit.judge import Tally
from lowerings import lowering

# The fit and its rows are audited on every setup. Compiling is most of the time, so the other
# topics are shared out, on fewer kinds. `--everything` and `--ill` show the known limits.
USUAL = (
    ("float32", "none", "square"),
    ("float64", "default", "square"),
    ("float32", "default", "square"),
    ("float64", "none", "wide"),
    ("float64", "default", "nearly square"),
)
# Sets of rows and clusters are audited under weights too.
WEIGHTED = ("float32", "none", "wide, weighted"), ("float64", "default", "tall, weighted")
DTYPES, KERNELS = ("float32", "float64"), ("none", "default")
EVERYTHING = tuple(itertools.product(DTYPES, KERNELS, SETUPS))


def audit(dtype, seeds, in_full, kinds, other_kinds):
    """Both lowerings in one process, as they share the exact answers."""
    passed = True
    for kernel in KERNELS:
        tally = Tally()
        with lowering(kernel):
            for name, setup in SETUPS.items():
                weighted = (dtype, kernel, name) in WEIGHTED
                some = [found.rows, *[found.sets, found.cr2] * weighted]
                for topic in found.TOPICS if (dtype, kernel, name) in in_full else some:
                    chosen = kinds if topic is found.rows else other_kinds
                    tally.add(topic, setup._replace(kinds=chosen), dtype, seeds)
                    jax.clear_caches()  # compiled programs hold memory maps
        print(f"{dtype}, kernel {kernel}, {len(SETUPS) * len(seeds)} designs, {tally}", flush=True)
        passed &= tally.passes
    return passed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--designs", type=int, default=210, help="for each setup and dtype")
    parser.add_argument("--everything", action="store_true", help="every topic, setup and kind")
    parser.add_argument("--ill", action="store_true", help="the ill-conditioned kinds instead")
    args = parser.parse_args()
    in_full = EVERYTHING if args.everything else USUAL
    seeds = range(args.first, args.first + args.designs)
    kinds = ILL_CONDITIONED if args.ill else KINDS
    others = kinds if args.ill or args.everything else FIRST_KINDS
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the two processes fill two cores
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        jobs = [pool.submit(audit, each, seeds, in_full, kinds, others) for each in DTYPES]
        return 0 if all([job.result() for job in jobs]) else 1


if __name__ == "__main__":
    sys.exit(main())
