"""Reading a checkpoint without its trial."""

import os
from typing import Any

import numpy as np

from jaxols.sim import _conditions
from jaxols.sim._checkpoint.files import as_folder, contents
from jaxols.sim._checkpoint.format import MANIFEST, list_parts
from jaxols.sim._checkpoint.store import inspect, read_all
from jaxols.sim._table import Block, tabulate


def load(checkpoint: str | os.PathLike[str]) -> Any:
    """The results stored so far by `simulate` or `sweep`, which may still be running.

    It needs no trial and imports no class: a named tuple or dataclass comes back as a named
    tuple with the same array fields. A sweep comes back as its columns. Replications that finished
    ahead of an earlier one are stored, but are returned only once that one is.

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
        return manifest.layout.rebuild(read_all(folder, manifest))
    try:
        stored = _conditions.stored_conditions(folder)
    except _conditions.ForeignFolder:
        stored = {}
    if not stored:
        raise ValueError(
            f"{folder} is not a checkpoint: neither it nor a subfolder has {MANIFEST}."
        )
    blocks = [
        Block(m.condition or {}, m.layout, read_all(folder / n, m)) for n, m in stored.items()
    ]
    return tabulate(sorted(blocks, key=_by_condition))


def _by_condition(block: Block) -> list[tuple[float, str]]:
    values = (block.labels[name] for name in sorted(block.labels))
    return [(v, "") if isinstance(v, int | float) else (np.inf, str(v)) for v in values]
