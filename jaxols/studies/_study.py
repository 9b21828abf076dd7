"""What a study consists of, and the files that it leaves."""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax

from jaxols.sim._performance import Measure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The measures of each condition, keyed by the condition's values.
Results = dict[tuple[Any, ...], dict[str, Measure]]


class Study(NamedTuple):
    """A simulation with its table and figure."""

    name: str
    description: str
    conditions: tuple[str, ...]  # The names of the values in a key of `Results`.
    designs: int  # The paper's number.
    run: Callable[[jax.Array, int], Results]  # From a key and a number of designs.
    table: Callable[[Results], str]
    draw: Callable[["Figure", Results], None]


def write_csv(study: Study, results: Results, path: Path) -> None:
    """Write one line for each measure of each condition."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*study.conditions, "measure", *Measure._fields])
        for condition, measures in results.items():
            writer.writerows([*condition, name, *measure] for name, measure in measures.items())


def write_figure(study: Study, results: Results, path: Path) -> None:
    """Draw without pyplot, which would pick a backend for the whole process."""
    from matplotlib.figure import Figure  # Slow to import, and needed only here.

    figure = Figure(figsize=(9, 6), layout="constrained")
    study.draw(figure, results)
    figure.savefig(path, dpi=200)
