"""Reading a checkpoint without its trial."""

import os
from typing import Any

import numpy as np

from jaxols.sim import _conditions
from jaxols.sim._checkpoint.files import as_folder, contents
from jaxols.sim._checkpoint.format import MANIFEST, list_parts, read_condition
from jaxols.sim._checkpoint.store import inspect, read_all
from jaxols.sim._results import warn_of_failures
from jaxols.sim._table import Block, tabulate


def load(checkpoint: str | os.PathLike[str]) -> Any:
    """The results stored so far by `simulate` or `sweep`, which may still be running.

    It needs no trial, imports no class and unpickles nothing. So a named tuple or dataclass comes
    back as a named tuple of its array fields, or a dict if one starts with `_`; another pytree as
    its children; and a dict key that is not plain data as its text. A sweep comes back as the
    columns of every stored condition, sorted by value.

    Replications that finished ahead of an earlier one are stored, but are returned only once that
    one is. If a step on the host failed in any, it warns as the run did.

    Example:
        >>> import tempfile
        >>> import jax
        >>> from jaxols import sim
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = sim.simulate(jax.random.normal, jax.random.key(0), 5, checkpoint=folder)
        ...     sim.load(folder).shape
        (5,)
    """
    folder = as_folder(checkpoint)
    if not contents(folder):
        raise FileNotFoundError(f"There is no checkpoint in {folder}.")
    if ((folder / MANIFEST).exists() or list_parts(folder)) and (manifest := inspect(folder)):
        warn_of_failures([("", results := read_all(folder, manifest))])
        return manifest.layout.rebuild(results.marked(manifest.layout))
    try:
        stored = _conditions.stored_conditions(folder)
    except _conditions.ForeignFolder:
        stored = {}
    if not stored:
        raise ValueError(
            f"{folder} is not a checkpoint: neither it nor a subfolder has {MANIFEST}."
        )
    blocks = [
        Block(read_condition(folder / name, found), found.layout, read_all(folder / name, found))
        for name, found in stored.items()
    ]
    blocks.sort(key=_by_condition)
    warn_of_failures([(_conditions.in_words(block.labels), block.results) for block in blocks])
    return tabulate(blocks)


def _by_condition(block: Block) -> list[tuple[float, str]]:
    values = (block.labels[name] for name in sorted(block.labels))
    return [(v, "") if isinstance(v, int | float) else (np.inf, str(v)) for v in values]
