"""From a row for each replication to a row for each condition."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxols import _inputs
from jaxols._inputs import frames
from jaxols.sim._performance import quantile
from jaxols.sim._results import Stacked, flatten
from jaxols.sim._table import Block, tabulate


def _columns(table: Any) -> dict[str, np.ndarray]:
    if frames.is_frame(table):
        return {name: np.asarray(table[name]) for name in frames.column_names(table)}
    if isinstance(table, Mapping) and all(
        not isinstance(column, Mapping | tuple) and np.ndim(column) == 1
        for column in table.values()
    ):
        return {name: np.asarray(column) for name, column in table.items()}
    arrays, layout = flatten(table, on_host=True)  # what `simulate` returns
    if len({a.shape[:1] for a in arrays}) > 1 or not arrays[0].ndim:
        raise ValueError("table must hold arrays with a row for each replication.")
    return tabulate([Block({}, layout, Stacked(list(map(np.asarray, arrays)), {}))])


def _groups(keys: list[np.ndarray], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's group, numbered as they first appear, and each group's first row."""
    codes = np.zeros(rows, int)
    for key in keys:
        own = np.unique(key.astype(str) if key.dtype == object else key, return_inverse=True)[1]
        codes = np.unique(codes * rows + own, return_inverse=True)[1]
    _, first, codes = np.unique(codes, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[codes], np.sort(first)


def _levels(quantiles: Any) -> dict[str, float]:
    levels = np.atleast_1d(_inputs.numbers("quantiles", quantiles)).astype(float)
    if levels.ndim != 1 or not np.all((levels > 0) & (levels < 1)):
        raise ValueError(f"quantiles must lie in (0, 1), as in [0.5] for medians; got {quantiles}.")
    return {f"q{100 * level:g}": level for level in levels.tolist()}


def _by_draw(values: np.ndarray, draw: np.ndarray, owners: np.ndarray) -> list[np.ndarray]:
    """Each group's values, with a row for each of the draws that it `owns`, padded with NaN."""
    order, sizes = np.argsort(draw, kind="stable"), np.bincount(draw)
    padded = np.full((len(sizes), sizes.max(initial=0)), np.nan)
    padded[np.arange(padded.shape[1]) < sizes[:, None]] = values[order]
    return np.split(padded[np.argsort(owners, kind="stable")], np.cumsum(np.bincount(owners)))[:-1]


def summarize(
    table: Any, by: str | Sequence[str] | None = None, *, quantiles: Sequence[float] = ()
) -> dict[str, np.ndarray]:
    """A row for each condition, with each result's mean and its Monte Carlo error.

    A result that is NaN is a failure, and is left out of that result's figures. An infinite one
    makes the mean infinite. Conditions that `by` pools are paired by their replication, and the
    error allows for that.

    Args:
        table: What `sweep` or `load` returns, or a data frame of it. What `simulate` returns is
            one condition.
        by: The columns that define a condition; by default the grid's, which precede `replication`.
        quantiles: Levels in (0, 1). Near p = n a mean can be far from any typical value.

    Returns:
        The columns `by`, with the conditions in the table's order. Then for each result `x`, its
        mean `x`, that mean's standard error `x.mcse`, and `x.count`, the values that went into it.
        A quantile of 0.5 adds `x.q50` and `x.q50.mcse`.

    Example:
        >>> import jax
        >>> from jaxols import sim
        >>> def trial(key, n):
        ...     return {"square": jax.random.normal(key, (n,)).mean() ** 2}
        >>> means = sim.summarize(sim.sweep(trial, jax.random.key(0), 5000, {"n": [2, 10]}))
        >>> print(list(means), means["square"].round(1))
        ['n', 'square', 'square.mcse', 'square.count'] [0.5 0.1]
    """
    columns, levels = _columns(table), _levels(quantiles)
    names = list(columns)
    start = names.index("replication") if "replication" in names else 0
    pools = by is not None
    by = names[:start] if by is None else [by] if isinstance(by, str) else list(by)
    if unknown := [name for name in by if name not in columns]:
        raise ValueError(f"by names {unknown[0]!r}, but the table's columns are {names}.")
    if len(lengths := set(map(len, columns.values()))) != 1:
        raise ValueError(f"table must have columns of one length, not of {sorted(lengths)}.")
    rows = lengths.pop()
    group, first = _groups([columns[name] for name in by], rows)
    draw, heads = _groups([group, columns.get("replication", np.arange(rows))], rows)
    if len(heads) < rows and not pools:
        raise ValueError(
            f"The table repeats a replication within a condition of {by}, as when sweeps over "
            "different factors are joined. Name the columns that define a condition in by."
        )

    summary = {name: columns[name][first] for name in by}
    for name in names[start:]:
        if name in (*by, "replication"):
            continue
        given = np.asarray(_inputs.numbers(name, columns[name], finite=False), float)
        values = np.where(usable := ~np.isnan(given), given, 0)
        count = np.bincount(group, usable).astype(int)
        draws = np.bincount(group[heads], np.bincount(draw, usable) > 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            mean = np.bincount(group, values) / count
            totals = np.bincount(draw, np.where(usable, values - mean[group], 0))
            error = np.sqrt(np.bincount(group[heads], totals**2) * draws / (draws - 1)) / count
        found = {"": mean, ".mcse": np.where(draws > 1, error, np.nan), ".count": count}
        for title, level in levels.items():
            each = [quantile(part, level)[:2] for part in _by_draw(given, draw, group[heads])]
            found[f".{title}"], found[f".{title}.mcse"] = np.reshape(each, (-1, 2)).T
        while any(name + suffix in summary for suffix in found):
            name = f"result.{name}"
        summary |= {name + suffix: column for suffix, column in found.items()}
    return summary
