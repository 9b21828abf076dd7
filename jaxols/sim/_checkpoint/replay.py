"""Running stored replications again, to tell a changed trial from changed rounding."""

import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxols.sim._engine.schedule import take
from jaxols.sim._engine.trial import Traced
from jaxols.sim._results import Stacked

_FEW, _GROWTH, _BATCH_BYTES = 16, 8, 2**24
_SHARE = 0.1  # of the replications, which may be too ill conditioned to outlast an upgrade

Compute = Callable[[list[range]], Stacked]


class Outcome(NamedTuple):
    replayed: int
    differing: int
    example: str
    alike: bool  # whether the differences are within the allowance


def _widened(values: np.ndarray) -> np.ndarray:
    return values.astype(complex if np.iscomplexobj(values) else float)


def _typical(values: np.ndarray) -> np.ndarray:
    """Each entry's median size over the replications."""
    return np.median(np.nan_to_num(abs(_widened(values)), posinf=0), axis=0)


def differences(
    old: np.ndarray, new: np.ndarray, unit: float, *, single: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Where a leaf differs, and where it does so and is not mere noise beside a `unit`.

    A value that falls near zero is judged by its entry's usual size.
    """
    if not jnp.issubdtype(old.dtype, jnp.inexact):
        return old != new, old != new
    step, a, b = float(jnp.finfo(old.dtype).eps), _widened(old), _widened(new)
    tolerance, was, now = max(1e-3 if single else 1e-7, 2 * step), _typical(a), _typical(b)
    with np.errstate(all="ignore"):
        close = abs(a - b) / np.maximum(abs(a), was) <= tolerance
    differs = ~(close | (a == b) | (np.isnan(a) & np.isnan(b)))
    # Zero but for rounding, as an interpolator's residual is: it keeps its size, and no digit.
    noise = np.maximum(abs(a), abs(b)) < min(256 * step, 1e-4) * unit
    return differs, differs & ~(noise & ((was * now == 0) | (was < 8 * now) & (now < 8 * was)))


def replay(
    compute: Compute,
    traced: Traced,
    stored: Mapping[int, np.ndarray],
    failed: list[int],
    spans: list[range],
    seconds: float,
    *,
    upgraded: bool,
) -> Outcome:
    """Compare the `stored` leaves, by position, for about so many seconds. Failures are skipped.

    Only on `upgraded` software, or another device, may noise and a few replications differ.
    """
    left, deadline = deque(spans), 0.0
    longest = max(_FEW, _BATCH_BYTES // max(traced.layout.row_bytes, 1))
    size, replayed, differing, beyond, example = 1, 0, 0, 0, ""
    floats = [a for a in stored.values() if jnp.issubdtype(a.dtype, jnp.inexact)]
    sample = spans[0][:longest]
    unit = min(1.0, max((_typical(a[sample]).max(initial=0) for a in floats), default=0))
    while left and size >= 1:
        start, batch = time.monotonic(), take(left, min(size, longest))
        rows, fresh = np.concatenate([np.arange(s.start, s.stop) for s in batch]), compute(batch)
        usable = ~np.isin(rows, [*failed, *fresh.failures])
        anywhere = np.zeros((2, len(rows)), bool)
        for leaf, array in stored.items():
            old, new = (a.reshape(len(rows), -1) for a in (array[rows], fresh.arrays[leaf]))
            narrow = jnp.issubdtype(old.dtype, jnp.inexact) and jnp.finfo(old.dtype).bits <= 32
            single = narrow or (upgraded and traced.uses_single_precision)  # as draws' digits move
            differs = np.stack(differences(old, new, unit, single=single)) & usable[:, None]
            if differs.any() and not example:
                _, row, entry = np.argwhere(differs)[0]
                example = f"{traced.layout.names[leaf]} in replication {rows[row]}"
                example += f" was {old[row, entry]}, and is {new[row, entry]}"
            anywhere |= differs.any(2)
        replayed, differing = replayed + len(rows), differing + int(anywhere[0].sum())
        beyond += int(anywhere[int(upgraded)].sum())
        end, expected = time.monotonic(), _SHARE * replayed * upgraded
        deadline = deadline or end + seconds  # the first batch may have compiled
        size = int(min(_GROWTH, (deadline - end) / max(end - start, 1e-6)) * len(rows))
        if upgraded and beyond and replayed < _FEW and left:  # too few to judge by
            size = _FEW
        elif beyond > expected + 2 * expected**0.5:
            return Outcome(replayed, differing, example, alike=False)
    return Outcome(replayed, differing, example, alike=True)
