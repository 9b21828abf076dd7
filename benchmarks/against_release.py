"""This checkout against a release, each in processes of its own, taking turns."""

import functools
import json
import os
import site
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from timing import agreement, row

PROGRAMS = Path(__file__).with_name("programs.py")
RELEASE = "ded3f87"


@functools.cache
def _installed():
    """The release with its kernel, which is built once and kept in the environment."""
    folder = Path(sys.prefix, f"jaxols-{RELEASE}")
    if not folder.exists():
        with tempfile.TemporaryDirectory() as source:
            archive = subprocess.check_output(["git", "archive", RELEASE], cwd=PROGRAMS.parents[1])
            subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
            pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"]
            subprocess.run([*pip, "--target", folder, source], check=True)
    return folder


def program(name, argument, *, release=False, kernel=""):
    command = [sys.executable, PROGRAMS, name, json.dumps(argument)]
    env = {**os.environ, "JAXOLS_KERNEL": kernel}
    if release:  # without `site`, this checkout's install is not found
        command.insert(1, "-S")
        env["PYTHONPATH"] = os.pathsep.join([str(_installed()), *site.getsitepackages()])
    return json.loads(subprocess.check_output(command, env=env))


def race(task, ours, peer, theirs, turns=3):
    """Each side is a function that runs a program, and keeps its quickest run."""
    runs = [(ours(), theirs()) for _ in range(turns)]
    ours, theirs = (min(side, key=lambda run: run["seconds"]) for side in zip(*runs, strict=True))
    agreement(np.array(ours["values"]), np.array(theirs["values"]), peer)
    details = {name: value for name, value in ours.items() if name not in ("seconds", "values")}
    return row(task, peer, ours["seconds"], theirs["seconds"], **details)


def _against(task, name, argument, turns=3, kernel=""):
    run = functools.partial(program, name, argument, kernel=kernel)
    ours, theirs = (functools.partial(run, release=release) for release in (False, True))
    return race(task, ours, f"Release {RELEASE}", theirs, turns)


def batches(repeats):
    for name in "cr2", "clustered cr2", "cv_residuals", "conformal", "lin":
        for n, p in (100, 200), (200, 20):
            yield _against(f"256 {name} at {n}×{p}", "statistic", [name, n, p, repeats], turns=1)


def first_calls(repeats):
    direct, pinv = (functools.partial(program, "first_call", way) for way in (0, 2))
    yield race("First fit and LOO", direct, "JAX pinv", pinv)
    yield _against("A dozen first calls at 300×12", "a_dozen_first_calls", 300)
    yield _against("Six first calls at 50×200", "six_first_calls", 50, turns=2)
    yield _against("First cross_val_score at 103×200", "first_cross_validation", 103, turns=2)


def compiling(repeats):
    """Work that is nearly all compiling, with the kernel and as an accelerator would have it."""
    task = "A sweep over four shapes, in CPU seconds"
    yield _against(task, "sweep_of_shapes", 100, turns=1)
    yield _against(f"{task}, without the kernel", "sweep_of_shapes", 100, 1, "none")
    yield _against("First fit and LOO, without the kernel", "first_call", 0, 2, "none")
    yield _against("Six first calls, without the kernel", "six_first_calls", 50, 1, "none")
    step = functools.partial(program, "training_step", kernel="none")
    for solver in "cholesky", "auto":
        task = f"Compiling a training step with solver={solver!r}, without the kernel"
        yield race(task, functools.partial(step, solver), "JAX solve", lambda: step(None), turns=2)
