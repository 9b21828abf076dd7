"""Tells a changed trial from changed rounding, by running stored replications again."""

import time
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxols.sim._checkpoint.format import gaps
from jaxols.sim._engine.runner import Runner

# Replications taken from each end of the store: more, for as long as they are cheap.
_WINDOWS = (8, 64, 512, 4096)
_SECONDS = 1.0
_BYTES = 2**22
# Relative tolerances by a float's bits: where results should repeat exactly, and elsewhere.
_STRICT = {64: 1e-13, 32: 1e-6}
_LOOSE = {64: 1e-9, 32: 1e-4}
# Elsewhere, an ill-conditioned replication can pass any tolerance and a comparison can flip. So
# these shares of the replications may differ a little, and may differ by `_FAR` tolerances.
_SHARE_NEAR, _SHARE_FAR, _FAR = 0.25, 0.002, 300


def find_change(
    runner: Runner,
    arrays: dict[int, np.ndarray],
    spans: Sequence[range],
    alike: Sequence[range],
    single: bool,
) -> str | None:
    """How the trial differs from the stored `spans`, of which `alike` should repeat exactly.

    `arrays` holds the leaves to compare, by position.
    """
    stop = spans[-1].stop
    holes = gaps(spans, stop)
    head = range(spans[0].start, min([h.start for h in holes if h.start] + [stop]))
    tail = range(holes[-1].stop if holes else 0, stop)
    for window in _WINDOWS:
        start = time.perf_counter()
        first = head[:window]
        last = range(max(first.stop, tail[-window:].start), stop)
        rows = np.array([*first, *last])
        exact = np.zeros(len(rows), bool)
        for span in alike:
            exact |= (span.start <= rows) & (rows < span.stop)
        ends = runner.compute(first), runner.compute(last)
        new = [np.concatenate([end[i] for end in ends]) for i in arrays]
        old = [array[rows] for array in arrays.values()]
        if found := first_difference(old, new, exact, single):
            leaf, row, entry = found
            was, now = (side[leaf][row].flat[entry] for side in (old, new))
            name = runner.layout.names[list(arrays)[leaf]]
            return f"{name} in replication {rows[row]} was {was}, and is {now}"
        # The next window is eight times as large.
        slow = 8 * (time.perf_counter() - start) > _SECONDS
        if slow or len(rows) < 2 * window or 8 * len(rows) * runner.layout.row_bytes > _BYTES:
            break
    return None


def first_difference(
    old: Sequence[np.ndarray], new: Sequence[np.ndarray], exact: np.ndarray, single: bool
) -> tuple[int, int, int] | None:
    """The leaf, row and entry of a difference that rounding does not explain.

    `single` says that the trial rounds to float32 on the way, which bounds float64 results too.
    """
    sizes = [_typical(a).max(initial=0) for a in old if jnp.issubdtype(a.dtype, jnp.inexact)]
    unit = min(1.0, max(sizes, default=0))
    others = np.count_nonzero(~exact)
    for leaf, (a, b) in enumerate(zip(old, new, strict=True)):
        a, b = (side.reshape(len(side), -1) for side in (a, b))
        if jnp.issubdtype(a.dtype, jnp.inexact):
            info = jnp.finfo(a.dtype)
            bits, step = int(info.bits), float(info.eps)
            distance = _distance(a, b)
            strict = distance > _STRICT.get(bits, step)
            # A result that is zero but for rounding, such as an interpolator's residual.
            noise = min(256 * step, _LOOSE[32]) * unit
            distance[(abs(_widened(a)) < noise) & (abs(_widened(b)) < noise)] = 0
            loose = _LOOSE.get(min(bits, 32) if single else bits, 2 * step)
            near, far = distance > loose, distance > _FAR * loose
        else:
            strict = near = far = a != b
        near, far = near & ~exact[:, None], far & ~exact[:, None]
        changed = (
            (strict & exact[:, None])
            | (near & (near.sum(axis=0) > _SHARE_NEAR * others))
            | (far & (far.sum(axis=0) > 1 + _SHARE_FAR * others))
        )
        if changed.any():
            row, entry = np.argwhere(changed)[0]
            return leaf, int(row), int(entry)
    return None


def _widened(values: np.ndarray) -> np.ndarray:
    return values.astype(np.complex128 if np.iscomplexobj(values) else np.float64)


def _typical(values: np.ndarray) -> np.ndarray:
    """Each entry's median size over the replications."""
    return np.median(np.nan_to_num(abs(_widened(values)), posinf=0), axis=0)


def _distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Relative difference. A value that falls near zero is judged by its entry's usual size."""
    a, b = _widened(a), _widened(b)
    with np.errstate(all="ignore"):
        distance = abs(a - b) / np.maximum(abs(a), _typical(a))
    same = (a == b) | (np.isnan(a) & np.isnan(b))
    return np.where(same, 0, np.where(np.isnan(distance), np.inf, distance))
