"""The files that a study leaves: its measures, the record of the run, and its figure."""

import csv
import json
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module, metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxols._jax import native
from jaxols.sim._performance import Measure
from jaxols.studies._plots import STYLE
from jaxols.studies._study import Results, Study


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
        name = "-".join([self.study.name, f"seed{self.seed}", self.dtype, *options])
        return self.out / "checkpoints" / name


def write(run: Run, results: Results) -> None:
    """Write `run.files`, the figure last, as it is the least loss if the disk fills."""
    table, record, *figures = run.files
    _write_csv(run.study, results, table)
    record.write_text(json.dumps(_record(run), indent=2) + "\n", encoding="utf-8")
    _write_figure(run.study, results, figures)


def _write_csv(study: Study, results: Results, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*study.conditions, "measure", *Measure._fields])
        for condition, measures in results.items():
            writer.writerows([*condition, name, *measure] for name, measure in measures.items())


def _record(run: Run) -> dict[str, Any]:
    choices = {"seed": run.seed, "designs": run.designs, "dtype": run.dtype, **run.options}
    flags = [f"--{name}={value}" for name, value in choices.items()]
    return {
        "study": run.study.name,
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


@contextmanager
def loading_matplotlib() -> Iterator[None]:
    """Import it meanwhile. Compiling leaves Python idle for longer than that takes."""

    def load() -> None:
        with suppress(Exception):  # the figure's own import will report it
            for name in "figure", "backends.backend_agg", "backends.backend_pdf":
                import_module(f"matplotlib.{name}")

    (thread := threading.Thread(target=load)).start()
    try:
        yield
    finally:
        thread.join()


def _write_figure(study: Study, results: Results, paths: list[Path]) -> None:
    """Draw without pyplot, which would pick a backend for the whole process."""
    # Slow to import, and needed only here.
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context(STYLE):
        figure = Figure(layout="constrained")
        study.draw(figure, results)
        for path in paths:
            figure.savefig(path)
            figure.set_layout_engine("none")  # it is laid out now, which takes as long as drawing
