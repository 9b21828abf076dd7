"""A trial under several conditions."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxols.sim import _conditions
from jaxols.sim._arguments import Options, check_options
from jaxols.sim._checkpoint.files import as_folder
from jaxols.sim._checkpoint.format import list_parts, read_condition
from jaxols.sim._checkpoint.store import describe_key, refusal
from jaxols.sim._engine.trial import Traced
from jaxols.sim._pipeline import Condition, check_fits, pipeline, trace
from jaxols.sim._results import warn_of_failures
from jaxols.sim._table import Block, table_row_bytes, tabulate


def sweep(
    trial: Callable[..., Any],
    key: jax.Array,
    replications: int,
    grid: Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]],
    *,
    chunk_size: int | None = None,
    devices: int | Sequence[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    workers: int | None = None,
    traced: Sequence[str] = (),
    trust_checkpoint: bool = False,
) -> dict[str, np.ndarray]:
    """Simulate `trial(key, **condition)` for each condition.

    `grid` is a dict of lists, for every combination of their values; a list of conditions; or a
    data frame with a row for each, in which a missing cell leaves the trial's default.
    Replication `i` of every condition is `trial(jax.random.fold_in(key, i), **condition)`. So its
    draws do not depend on the rest of the grid, and conditions are paired, not independent.

    Values reach the trial as Python objects, and may set shapes, so each condition compiles: on
    idle cores, while earlier ones run. Those named in `traced` reach it as JAX arrays instead, and
    conditions that differ only in them share one compilation, with the same draws and stores. The
    other options are those of `simulate`; each condition has its own store under `checkpoint`,
    whether or not it names a default.

    Returns:
        Columns for `pandas.DataFrame` or `polars.DataFrame`, with a row for each replication of
        each condition and a dict's last name varying fastest: the grid's names, `replication`, and
        the results. Nested results are named like `fit.rank`, an array's entries like `coef[0]`,
        a complex number's parts `z.real` and `z.imag`, and a result with no name `value`. One that
        is named like an earlier column is prefixed by `result.`. For large arrays, call `simulate`
        in a loop instead.

        An entry that a condition lacks is NaN there, which makes integers and booleans float64.
        Keys become their data, and narrow floats float32. Grid values that are neither all numbers
        nor all booleans become text, numbered where they would look alike: `shift#1`, `shift#2`.

    Example:
        >>> import jax
        >>> from jaxols import sim
        >>> def trial(key, n):
        ...     return {"mean": jax.random.normal(key, (n,)).mean()}
        >>> table = sim.sweep(trial, jax.random.key(0), 2, {"n": [4, 25]})
        >>> print(list(table), table["n"], table["replication"])
        ['n', 'replication', 'mean'] [ 4  4 25 25] [0 1 0 1]
    """
    options = check_options(
        trial, Options(key, replications, chunk_size, devices, progress, workers, trust_checkpoint)
    )
    conditions = _conditions.expand(grid)
    names, labels = _conditions.check_traced(traced, conditions), _conditions.labels(conditions)
    shown = list(map(_conditions.in_words, labels))
    order, blocks = list(range(len(conditions))), {}
    stores: list[tuple[Path | None, Any]] = [(None, None)] * len(conditions)
    with pipeline(options, len(conditions)) as runs:
        new = order.copy()  # the conditions that are sure to need their programs
        if checkpoint is not None:
            folder = as_folder(checkpoint)
            stored = runs.hosts.lead(_stored, folder, options.key)
            homes = _conditions.stores(trial, conditions, stored)
            stores = [(folder / name, described) for name, described in homes]
            # Stored conditions go first, so that a changed trial is refused before it adds any.
            order.sort(key=lambda i: homes[i][0] not in stored)
            new = [i for i in order if homes[i][0] not in stored]

        programs: dict[Any, Traced] = {}
        plan = []
        for i, (condition, store, text) in enumerate(zip(conditions, stores, shown, strict=True)):
            with _naming(text), runs.compiling(text):
                fixed, values, signature = _conditions.split(condition, names)
                if signature not in programs:
                    programs[signature] = trace(partial(trial, **fixed), options.key, values)
                    if i in new:
                        runs.prepare(programs[signature])
            plan.append(Condition(programs[signature], values, *store, text))
        layouts = [condition.traced.layout for condition in plan]
        rows = sum(layout.row_bytes for layout in layouts) + len(plan) * table_row_bytes(layouts)
        check_fits(rows * options.replications)

        uses = Counter(condition.traced for condition in plan)
        for i in order:
            with _naming(shown[i]):
                blocks[i] = Block(labels[i], layouts[i], runs.run(plan[i]))
            uses[plan[i].traced] -= 1
            if not uses[plan[i].traced]:
                runs.release(plan[i].traced)
                for later in (j for j in new if j not in blocks):
                    with _naming(shown[later]):
                        runs.prepare(plan[later].traced)
    warn_of_failures([(shown[i], blocks[i].results) for i in sorted(blocks)])
    return tabulate([blocks[i] for i in sorted(blocks)])


@contextmanager
def _naming(condition: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"In the condition {condition}.")
        raise


def _stored(folder: Path, key: jax.Array) -> dict[str, Any]:
    """The conditions that have results, by subfolder."""
    stored = _conditions.stored_conditions(folder)
    names = [name for name in stored if list_parts(folder / name)]
    ours = describe_key(str(jax.random.key_impl(key)), np.asarray(jax.random.key_data(key)))
    if any(stored[name].key != ours for name in names):
        raise refusal(folder, "with another key")
    return {name: read_condition(folder / name, stored[name]) for name in names}
