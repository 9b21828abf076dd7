"""A sweep's results as columns: a row for each replication of each condition."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxols.sim._results import Layout, Stacked


class Block(NamedTuple):
    """The rows of one condition."""

    labels: Mapping[str, Any]
    layout: Layout
    results: Stacked


def table_row_bytes(layouts: Sequence[Layout]) -> int:
    """A lower bound on the size of a table's row, which has every condition's columns."""
    widths: dict[str, int] = {}
    for layout in layouts:
        for name, leaf in zip(layout.names, layout.leaves, strict=True):
            widths[name] = max(widths.get(name, 0), math.prod(leaf.shape) * leaf.dtype.itemsize)
    return 8 + sum(widths.values())


def tabulate(blocks: Sequence[Block]) -> dict[str, np.ndarray]:
    counts = [len(block.results.arrays[0]) for block in blocks]
    table = {
        name: np.repeat(_labels(name, blocks), counts)
        for name in dict.fromkeys(name for block in blocks for name in block.labels)
    }
    table["replication"] = np.concatenate([np.arange(count) for count in counts])
    # Keyed by leaf first, so that the entries of one array stay side by side.
    pieces: dict[str, dict[str, dict[int, np.ndarray]]] = {}
    for i, block in enumerate(blocks):
        taken = set(table)
        for name, array in zip(block.layout.names, block.results.marked(block.layout), strict=True):
            while name in taken:
                name = f"result.{name}"
            taken.add(name)
            for suffix, column in _entries(array):
                pieces.setdefault(name, {}).setdefault(suffix, {})[i] = column
    for name, entries in pieces.items():
        for suffix, columns in entries.items():
            title = name + suffix
            while title in table:
                title = f"result.{title}"
            table[title] = _joined(columns, counts)
    return table


def _labels(name: str, blocks: Sequence[Block]) -> np.ndarray:
    """Numbers, booleans or text: a column that pandas and polars both take."""
    given = {i: block.labels[name] for i, block in enumerate(blocks) if name in block.labels}
    given = {i: float(v["float"]) if _not_finite(v) else v for i, v in given.items()}
    kinds, whole = set(map(type, given.values())), len(given) == len(blocks)
    if kinds <= {int, float} or (kinds == {bool} and whole):
        return np.array([given.get(i, math.nan) for i in range(len(blocks))])
    # Quotes tell the text "None" from None itself, and "" from a condition without this name.
    taken = {str(v) for v in given.values() if not isinstance(v, str)} | (set() if whole else {""})
    texts = {i: repr(v) if isinstance(v, str) and v in taken else str(v) for i, v in given.items()}
    return np.array([texts.get(i, "") for i in range(len(blocks))])


def _not_finite(value: Any) -> bool:
    return any(value == {"float": text} for text in ("inf", "-inf", "nan"))


def _entries(array: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    if array.dtype.type.__module__ != "numpy" or array.dtype == np.float16:
        array = array.astype(np.float32 if jnp.issubdtype(array.dtype, jnp.floating) else np.int8)
    for index in np.ndindex(array.shape[1:]):
        suffix = f"[{','.join(map(str, index))}]" if index else ""
        column = array[:, *index]
        if np.iscomplexobj(column):
            yield f"{suffix}.real", column.real
            yield f"{suffix}.imag", column.imag
        else:
            yield suffix, column


def _joined(columns: Mapping[int, np.ndarray], counts: Sequence[int]) -> np.ndarray:
    dtype = np.result_type(*{column.dtype for column in columns.values()})
    if len(columns) < len(counts) and dtype.kind != "f":
        dtype = np.dtype(np.float64)
    return np.concatenate(
        [columns[i] if i in columns else np.full(n, math.nan, dtype) for i, n in enumerate(counts)],
        dtype=dtype,
    )
