"""The files that a study leaves: its measures, the record of the run, and its figure."""

import csv
import functools
import io
import json
import operator
import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxols._jax import native
from jaxols.sim._checkpoint.files import replace_whole
from jaxols.sim._performance import Measure
from jaxols.studies._plots import STYLE
from jaxols.studies._study import Results, Study

_AUTHOR = "jaxols run"


class Run(NamedTuple):
    """The user's choices for one study."""

    study: Study
    out: Path
    seed: int
    designs: int
    dtype: str
    options: dict[str, float]

    @property
    def files(self) -> list[Path]:
        return [self.out / f"{self.study.name}.{kind}" for kind in ("csv", "json", "png", "pdf")]

    @property
    def checkpoint(self) -> Path:
        """Named for every choice but the number of designs, so that a run can be extended."""
        options = [f"{name}{value!r}" for name, value in self.options.items()]
        name = "-".join(
            [self.study.name + self.study.revision, f"seed{self.seed}", self.dtype, *options]
        )
        return self.out / "checkpoints" / name


def _header(study: Study) -> list[str]:
    return [*study.conditions, "measure", *Measure._fields]


def _read_record(study: Study, path: Path) -> dict[str, Any]:
    """Empty unless a run of this study wrote it."""
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        record = json.loads(path.read_bytes())
        if record["command"].startswith(f"jaxols run {study.name} "):
            return record
    return {}


def foreign(run: Run) -> list[Path]:
    """Those of `run.files` that exist, and that no run of this study wrote."""
    table, record, *_ = run.files
    recorded = _read_record(run.study, record)

    def is_ours(path: Path) -> bool:
        if path == record:
            return bool(recorded)
        if path == table:
            return path.read_bytes().startswith(",".join(_header(run.study)).encode() + b"\n")
        unsigned = bool(recorded) and "author" not in recorded  # as earlier releases' figures are
        return unsigned or _AUTHOR.encode() in path.read_bytes()

    return [path for path in run.files if path.exists() and not is_ours(path)]


def write(run: Run, results: Results) -> None:
    """Write `run.files`, each whole or not at all. The figure goes last, as the least loss."""
    table, record, *figures = run.files
    texts = _csv(run.study, results), json.dumps(_record(run), indent=2) + "\n"
    for path, text in zip((table, record), texts, strict=True):
        replace_whole(path, operator.methodcaller("write", text.encode()))
    _write_figure(run.study, results, figures)


def _csv(study: Study, results: Results) -> str:
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(_header(study))
    for condition, measures in results.items():
        writer.writerows([*condition, name, *measure] for name, measure in measures.items())
    return text.getvalue()


def _record(run: Run) -> dict[str, Any]:
    choices = {"seed": run.seed, "designs": run.designs, "dtype": run.dtype, **run.options}
    flags = [f"--{name}={value}" for name, value in choices.items()]
    return {
        "study": run.study.name,
        "author": _AUTHOR,
        "command": " ".join(["jaxols run", run.study.name, *flags]),
        **choices,
        "settings": dict(run.study.settings),
        "versions": versions(),
        "platform": platform.platform(),
        "devices": [device.device_kind for device in jax.local_devices()],
        "kernel": native.load().name,
        "generator": str(jax.random.key_impl(jax.random.key(run.seed))),
    }


def versions() -> dict[str, str]:
    packages = {name: _version(name) for name in ("jaxols", "jax", "jaxlib", "numpy")}
    return {"python": platform.python_version(), **packages}


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"  # Run from a checkout.


def _write_figure(study: Study, results: Results, paths: list[Path]) -> None:
    """Draw without pyplot, which would pick a backend for the whole process."""
    # Slow to import, and needed only here.
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context(STYLE):
        figure = Figure(layout="constrained")
        study.draw(figure, results)
        for path in paths:
            options: dict[str, Any] = {"format": path.suffix[1:], "metadata": {"Author": _AUTHOR}}
            replace_whole(path, functools.partial(figure.savefig, **options))
            figure.set_layout_engine("none")  # it is laid out now, which takes as long as drawing
