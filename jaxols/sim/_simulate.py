"""The Monte Carlo driver. It knows nothing of regression."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxols.sim import _conditions
from jaxols.sim._arguments import as_count, as_key
from jaxols.sim._checkpoint.files import as_folder, contents
from jaxols.sim._checkpoint.format import MANIFEST, list_parts
from jaxols.sim._checkpoint.store import describe_key, inspect, read_all, refusal
from jaxols.sim._engine.hosts import Team
from jaxols.sim._engine.progress import progress_bar
from jaxols.sim._engine.trial import Traced, Trial
from jaxols.sim._pipeline import run
from jaxols.sim._table import Block, tabulate

# `fold_in` takes 32 bits of the index; past that, replications would repeat.
_MOST_REPLICATIONS = 2**32 - 1


def simulate(
    trial: Trial,
    key: jax.Array,
    replications: int,
    *,
    chunk_size: int | None = None,
    devices: int | Sequence[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Any:
    """Stack `trial(jax.random.fold_in(key, i))` for `i` in `range(replications)`.

    The trial is compiled once and run in chunks, on every core of a CPU or vectorized on
    accelerators. Replication `i` has the same draws however the run is split.

    Args:
        trial: A pure JAX function from a random key to a pytree of arrays.
        key: The run's random key.
        replications: How many times to run the trial.
        chunk_size: The most replications in one call of the compiled program. By default a
            chunk fits the device's memory and takes about a tenth of a second.
        devices: A list of devices or a count; by default all. After
            `jax.distributed.initialize`, make the same call in every process.
        checkpoint: A folder in which results are saved every few seconds. The same call resumes
            the run, and a larger `replications` extends it.
        progress: Whether to show a bar; by default only in a terminal or a notebook.

    Returns:
        The trial's pytree, of NumPy arrays with a new first axis of length `replications`.
        Random keys come back as JAX key arrays.

    Raises:
        ValueError: The checkpoint is damaged, or comes from another key or trial.
        OSError: The checkpoint cannot be written, or another run is writing it.

    Example:
        >>> import jax
        >>> from jaxols import sim
        >>> def trial(key):
        ...     return {"mean": jax.random.normal(key, (25,)).mean()}
        >>> means = sim.simulate(trial, jax.random.key(0), 10_000)["mean"]
        >>> print(means.shape, f"{means.std():.1f}")
        (10000,) 0.2
    """
    key, replications, chunk_size = _checked(trial, key, replications, chunk_size)
    folder = None if checkpoint is None else as_folder(checkpoint)
    team = Team(devices)
    with progress_bar(progress, replications, leader=team.rank == 0) as bar:
        traced = Traced(trial, key)
        arrays = run(traced, replications, chunk_size=chunk_size, team=team, bar=bar, folder=folder)
    return jax.tree.unflatten(traced.structure, traced.layout.with_keys(arrays))


def sweep(
    trial: Callable[..., Any],
    key: jax.Array,
    replications: int,
    grid: Mapping[str, Iterable[Any]],
    *,
    chunk_size: int | None = None,
    devices: int | Sequence[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> dict[str, np.ndarray]:
    """Simulate `trial(key, **condition)` for every combination of the values in `grid`.

    Replication `i` of every condition is `trial(jax.random.fold_in(key, i), **condition)`. So its
    draws do not depend on the rest of the grid, and conditions are paired, not independent.
    Values reach the trial as Python objects, and may set shapes. The options are those of
    `simulate`; each condition has its own store under `checkpoint`.

    Returns:
        Columns for `pandas.DataFrame` or `polars.DataFrame`, with a row for each replication of
        each condition: the grid's names, `replication`, and the results. Nested results are
        named like `fit.rank`, and an array's entries like `coef[0]`. An entry that a condition
        lacks is NaN there. A result with no name is called `value`.

    Example:
        >>> import jax
        >>> from jaxols import sim
        >>> def trial(key, n):
        ...     return {"mean": jax.random.normal(key, (n,)).mean()}
        >>> table = sim.sweep(trial, jax.random.key(0), 2, {"n": [4, 25]})
        >>> print(list(table), table["n"], table["replication"])
        ['n', 'replication', 'mean'] [ 4  4 25 25] [0 1 0 1]
    """
    key, replications, chunk_size = _checked(trial, key, replications, chunk_size)
    conditions = _conditions.expand(grid)
    team = Team(devices)
    order = list(range(len(conditions)))
    stores: list[dict[str, Any]] = [{"folder": None}] * len(conditions)
    if checkpoint is not None:
        folder = as_folder(checkpoint)
        described = [_conditions.describe(condition) for condition in conditions]
        names = [_conditions.folder_name(condition) for condition in described]
        if len(set(names)) < len(names):
            raise ValueError("Two functions in grid have one name, so they would share a store.")
        stores = [
            {"folder": folder / name, "condition": condition}
            for name, condition in zip(names, described, strict=True)
        ]
        # Stored conditions go first, so that a changed trial is refused before it adds any.
        stored = team.lead(_stored_names, folder, key)
        order.sort(key=lambda i: names[i] not in stored)

    blocks = {}
    with progress_bar(progress, replications * len(conditions), leader=team.rank == 0) as bar:
        for i in order:
            labels = {name: _conditions.label(value) for name, value in conditions[i].items()}
            shown = ", ".join(f"{name}={value}" for name, value in labels.items())
            bar.set_postfix_str(shown, refresh=False)
            try:
                traced = Traced(partial(trial, **conditions[i]), key)
                arrays = run(
                    traced, replications, chunk_size=chunk_size, team=team, bar=bar, **stores[i]
                )
            except Exception as error:
                error.add_note(f"In the condition {shown}.")
                raise
            blocks[i] = Block(labels, traced.layout, arrays)
    return tabulate([blocks[i] for i in sorted(blocks)])


def load(checkpoint: str | os.PathLike[str]) -> Any:
    """The results stored so far by `simulate` or `sweep`, which may still be running.

    It needs no trial and imports no class: a named tuple or dataclass comes back as a named
    tuple with the same array fields. A sweep comes back as its columns.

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


def _stored_names(folder: Path, key: jax.Array) -> list[str]:
    stored = _conditions.stored_conditions(folder)
    names = [name for name in stored if list_parts(folder / name)]
    ours = describe_key(str(jax.random.key_impl(key)), np.asarray(jax.random.key_data(key)))
    if any(stored[name].key != ours for name in names):
        raise refusal(folder, "with another key")
    return names


def _checked(
    trial: Any, key: Any, replications: Any, chunk_size: Any
) -> tuple[jax.Array, int, int | None]:
    if not callable(trial):
        raise TypeError(f"trial must be a function of a random key, got {type(trial).__name__}.")
    key = as_key(key)
    if isinstance(jax.random.key_data(key), jax.core.Tracer):
        raise TypeError(
            "simulate runs on the host and cannot be traced. Call it outside jit, vmap and grad; "
            "inside them, use jax.vmap(trial) over keys."
        )
    if "rbg" in str(jax.random.key_impl(key)):
        raise ValueError(
            "key uses an rbg generator, whose draws change with the batch they are made in. "
            'Use jax.random.key(seed, impl="threefry2x32").'
        )
    replications = as_count("replications", replications)
    if replications > _MOST_REPLICATIONS:
        raise ValueError(
            f"replications must be below 2**32, got {replications}. Use several runs and keys."
        )
    return key, replications, None if chunk_size is None else as_count("chunk_size", chunk_size)
