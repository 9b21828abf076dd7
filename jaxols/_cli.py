"""The command line: `jaxols list` and `jaxols run`."""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

import jax

from jaxols.studies._catalog import STUDIES
from jaxols.studies._study import Study, write_csv, write_figure

# With x64 off, JAX keeps only the low 32 bits of a seed.
_LARGEST_32_BIT = 2**32 - 1


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Report a mistake in one line, without the usage text."""
        self.exit(2, f"jaxols: error: {message}\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, by default the process's own, and return its exit status."""
    parser = _parser()
    args = parser.parse_args(argv)
    if args.command == "list":
        width = max(map(len, STUDIES))
        for study in STUDIES.values():
            print(f"{study.name:{width}}  {study.description}")
        return 0

    for name in args.studies:
        if name != "all" and name not in STUDIES:
            parser.error(f"no study is named {name!r}; choose from {', '.join(STUDIES)}, all")
    names = STUDIES if "all" in args.studies else dict.fromkeys(args.studies)
    try:
        args.out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=args.out).close()
    except OSError as error:
        parser.error(f"--out must be a writable folder, got {str(args.out)!r}: {error.strerror}")

    dtype = args.dtype or ("float32" if jax.default_backend() == "tpu" else "float64")
    try:
        for name in names:
            study = STUDIES[name]
            _run(study, args.out, args.seed, args.designs or study.designs, dtype)
    except KeyboardInterrupt:
        print("jaxols: interrupted", file=sys.stderr)
        return 130
    except (OSError, MemoryError) as error:
        print(f"jaxols: error: {error}", file=sys.stderr)
        return 1
    return 0


def _run(study: Study, out: Path, seed: int, designs: int, dtype: str) -> None:
    print(
        f"{study.name}: {designs} designs, seed {seed}, {dtype}, "
        f"jax {jax.__version__} on {jax.default_backend()}",
        flush=True,
    )
    started = time.perf_counter()
    with jax.enable_x64(dtype == "float64"):
        results = study.run(jax.random.key(seed), designs)
    seconds = time.perf_counter() - started
    print(study.table(results), flush=True)
    csv, png = out / f"{study.name}.csv", out / f"{study.name}.png"
    write_csv(study, results, csv)
    write_figure(study, results, png)
    print(f"\nSimulated in {seconds:.1f} s, compilation included. Wrote {csv} and {png}.")


def _parser() -> _Parser:
    parser = _Parser(prog="jaxols", description="Run the simulation studies of jaxols.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{list,run}")
    commands.add_parser("list", help="name the studies")
    run = commands.add_parser("run", help="run studies; each writes a CSV and a figure")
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
        help="designs for each condition (default: as in the paper)",
    )
    run.add_argument(
        "--dtype", choices=["float32", "float64"], help="default: float64, or float32 on a TPU"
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
