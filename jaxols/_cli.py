"""The command line: `jaxols info`, `jaxols check`, `jaxols list` and `jaxols run`."""

import argparse
import math
import os
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

import jax
from jax.extend.backend import get_backend

from jaxols._check.report import TOLERANCES, check
from jaxols._inputs.limits import host_bytes
from jaxols._jax import native
from jaxols._jax.devices import platform
from jaxols.studies._catalog import STUDIES
from jaxols.studies._files import Run, foreign, versions, write

# With x64 off, JAX keeps only the low 32 bits of a seed.
_LARGEST_32_BIT = 2**32 - 1
# The flags that only some studies take.
_OPTIONS = ("sigma", "confounding")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Report a mistake in one line, without the usage text."""
        self.exit(2, f"jaxols: error: {message}\n")


def _say(*words: object) -> None:
    """Print. A reader that has gone, as `head` does, must not cost the study its files."""
    try:
        print(*words, flush=True)
    except BrokenPipeError:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, by default the process's own, and return its exit status."""
    parser = _parser()
    args = parser.parse_args(argv)
    if args.command == "list":
        width = max(map(len, STUDIES))
        for study in STUDIES.values():
            _say(f"{study.name:{width}}  {study.description}")
        return 0

    try:
        kernel = native.load()
        if args.command == "info":
            return _info(kernel)
        if args.command == "check":
            return _check(kernel, args.dtype)
        runs = _plan(args)
        for run in runs:
            _check_memory(run)
        for run in runs:
            _check_files(run)
    except ValueError as error:
        parser.error(str(error))

    try:
        _say(f"kernel: {kernel}")
        for run in runs:
            _run(run, args.workers, args.trust_checkpoint)
    except KeyboardInterrupt:
        print("jaxols: interrupted; the same command resumes", file=sys.stderr)
        return 130
    # A ValueError is a checkpoint that is damaged or from another run; the others are resources.
    except (ValueError, OSError, MemoryError, RuntimeError) as error:
        message = " ".join(str(error).split()) or type(error).__name__
        message = message.replace("trust_checkpoint=True", "--trust-checkpoint")
        print(f"jaxols: error: {run.study.name}: {message}", file=sys.stderr)
        return 1
    return 0


def _info(kernel: native.Kernel) -> int:
    for name, version in versions().items():
        _say(f"{name}: {version}")
    devices = Counter(device.device_kind for device in jax.devices())
    _say("devices:", ", ".join(f"{count} {kind}" for kind, count in devices.items()))
    _say(f"kernel: {kernel}")
    return 0


def _check(kernel: native.Kernel, dtype: str) -> int:
    _info(kernel)
    backend = get_backend()
    if backend.platform != "cpu":
        _say(f"backend: {' '.join(backend.platform_version.split())}; the kernel is for CPUs only")
    try:
        return 0 if check(dtype, _say) else 1
    except KeyboardInterrupt:
        print("jaxols: interrupted", file=sys.stderr)
        return 130


def _plan(args: argparse.Namespace) -> list[Run]:
    """One run for each study that is named, with its defaults filled in."""
    for name in args.studies:
        if name != "all" and name not in STUDIES:
            raise ValueError(f"no study is named {name!r}; choose from {', '.join(STUDIES)}, all")
    names = STUDIES if "all" in args.studies else dict.fromkeys(args.studies)
    studies = [STUDIES[name] for name in names]

    given = {name: value for name in _OPTIONS if (value := getattr(args, name)) is not None}
    for name in given:
        if not any(name in study.options for study in studies):
            takers = " and ".join(study.name for study in STUDIES.values() if name in study.options)
            raise ValueError(f"--{name} would have no effect: it applies only to {takers}")

    dtype = args.dtype or ("float32" if platform() == "tpu" else "float64")
    runs = []
    for study in studies:
        options = {name: given.get(name, default) for name, default in study.options.items()}
        runs.append(Run(study, args.out, args.seed, args.designs or study.designs, dtype, options))
    return runs


def _check_memory(run: Run) -> None:
    size = run.designs * run.study.numbers * jax.numpy.dtype(run.dtype).itemsize
    if size > (memory := host_bytes()):
        raise ValueError(
            f"--designs {run.designs} is too many: the results of {run.study.name} would take "
            f"{size / 2**30:,.1f} GiB, and this machine has {memory / 2**30:,.1f} GiB of memory"
        )


def _check_files(run: Run) -> None:
    for folder in (run.out, run.checkpoint.parent):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise ValueError(
                f"--out needs a writable folder at {str(folder)!r}: {error.strerror}"
            ) from None
    for path in run.files:
        if path.is_dir() or (path.exists() and not os.access(path, os.W_OK)):
            raise ValueError(f"cannot replace {str(path)!r}; move it, or choose another --out")
    for path in foreign(run):
        raise ValueError(f"jaxols did not write {str(path)!r}; move it, or choose another --out")


def _run(run: Run, workers: int | None, trust_checkpoint: bool) -> None:
    study = run.study
    options = "".join(f"{name} {value:g}, " for name, value in run.options.items())
    _say(
        f"{study.name}: {run.designs} designs, {options}seed {run.seed}, {run.dtype}, "
        f"jax {jax.__version__} on {platform()}",
    )
    if run.checkpoint.exists():
        _say(f"Resuming from {run.checkpoint}; delete it to start afresh.")
    started = time.perf_counter()
    with jax.enable_x64(run.dtype == "float64"):
        results = study.run(
            jax.random.key(run.seed),
            run.designs,
            checkpoint=run.checkpoint,
            workers=workers,
            trust_checkpoint=trust_checkpoint,
            **run.options,
        )
    seconds = time.perf_counter() - started
    _say(study.table(results))
    write(run, results)
    _say(
        f"\nSimulated in {seconds:.1f} s, compilation included. "
        f"Wrote {run.files[0]}, and beside it {', '.join(path.name for path in run.files[1:])}.\n",
    )


def _parser() -> _Parser:
    parser = _Parser(prog="jaxols", description="Check jaxols on this machine, or run its studies.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{info,check,list,run}")
    commands.add_parser("info", help="print the versions, the devices and the native kernel in use")
    checking = commands.add_parser(
        "check",
        help="compare the answers on this machine's device with NumPy's, in about a minute",
        epilog="The exit status is 1 if an answer is wrong. Paste the output into a bug report.",
    )
    checking.add_argument("--dtype", choices=TOLERANCES, default="float32", help="default: float32")
    commands.add_parser("list", help="name the studies")
    run = commands.add_parser(
        "run",
        help="run studies; each writes a CSV, its settings and a figure",
        epilog="NAME.csv has the conditions, then measure,value,mcse,count. NAME.json has the "
        "settings, the versions and a command that repeats the run. These and the figure, a PNG "
        "and a PDF, replace those of an earlier run, but never a file that jaxols did not write. "
        "An interrupted run resumes from DIR/checkpoints when the command is given again; another "
        "seed, dtype or option has a checkpoint of its own. If a study has changed, delete its "
        "checkpoint or pass --trust-checkpoint. The exit status is 1 for a failed write, exhausted "
        "memory or a refused checkpoint, 2 for a wrong argument, and 130 or 143 after Ctrl-C or "
        "SIGTERM, once the finished designs are saved.",
    )
    run.add_argument("studies", nargs="+", metavar="STUDY", help=f"{', '.join(STUDIES)} or all")
    run.add_argument(
        "--out", type=Path, default="results", metavar="DIR", help="folder (default: results)"
    )
    run.add_argument(
        "--seed", type=_integer_from(0), default=0, metavar="N", help="random seed (default: 0)"
    )
    run.add_argument(
        "--designs",
        type=_integer_from(2),  # One design gives no Monte Carlo error.
        metavar="N",
        help="designs for each condition (default: from 100 to 1,000, by study)",
    )
    run.add_argument(
        "--workers",
        type=_integer_from(1),
        metavar="N",
        help="threads that compute designs (default: one for each core that this process may use)",
    )
    run.add_argument(
        "--trust-checkpoint", action="store_true", help="resume without replaying stored designs"
    )
    run.add_argument(
        "--dtype",
        choices=["float32", "float64"],
        help="changes the noise that is drawn, but not the covariates "
        "(default: float64, or float32 on a TPU)",
    )
    run.add_argument(
        "--sigma",
        type=_number_from(0),
        metavar="X",
        help="standard deviation of the noise in randomized and observational (default: 1)",
    )
    run.add_argument(
        "--confounding",
        type=_number_from(-math.inf),
        metavar="X",
        help="log odds of treatment per standard deviation of signal in observational (default: 1)",
    )
    return parser


def _integer_from(minimum: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or not minimum <= int(text) <= _LARGEST_32_BIT:
            raise argparse.ArgumentTypeError(
                f"must be an integer from {minimum} to {_LARGEST_32_BIT}, got {text!r}"
            )
        return int(text)

    return parse


def _number_from(minimum: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not math.isfinite(number) or number < minimum:
            bound = f" of at least {minimum:g}" if math.isfinite(minimum) else ""
            raise argparse.ArgumentTypeError(f"must be a finite number{bound}, got {text!r}")
        return number

    return parse
