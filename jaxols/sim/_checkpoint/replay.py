"""Tells a changed trial from changed rounding, by fingerprints and by replaying replications."""

import json
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxols.sim._checkpoint.format import joined
from jaxols.sim._engine.schedule import take
from jaxols.sim._engine.trial import Traced

# How long to replay for: briefly where nothing suggests a change, and otherwise at length.
_BRIEF_SECONDS, _LONG_SECONDS = 1.0, 30.0
_FIRST_BATCH, _BRIEF_ROWS, _GROWTH, _BATCH_BYTES = 16, 8192, 8, 2**24
# Relative tolerances by a float's bits: where results should repeat exactly, and elsewhere.
_STRICT = {64: 1e-13, 32: 1e-6}
_LOOSE = {64: 1e-9, 32: 1e-4}
# Elsewhere, an ill-conditioned replication can pass any tolerance and a comparison can flip. So
# these shares of the replications may differ a little, and may differ by `_FAR` tolerances.
_SHARE_NEAR, _SHARE_FAR, _FAR = 0.25, 0.002, 300

Compute = Callable[[list[range]], list[np.ndarray]]


class Scrutiny(NamedTuple):
    """How to judge the replications of one origin."""

    suspect: bool = False  # the fingerprint differs: look long, and warn unless all agree
    exact: bool = False  # they should repeat to the last digits
    lenient: bool = True  # a few may differ, and so may values that are only rounding noise
    least: int = _FIRST_BATCH  # how many to replay however long they take


class Verdict(NamedTuple):
    change: str | None = None  # a difference that rounding does not explain
    doubt: str | None = None  # why a changed program may have gone unnoticed


def _scrutiny(then: Mapping[str, Any], now: Mapping[str, Any], traced: Traced) -> Scrutiny | None:
    """None if the fingerprint settles it."""
    old, new = then["fingerprint"], now["fingerprint"]
    if old is None:
        return Scrutiny()
    if old == new:
        return Scrutiny(least=1) if traced.calls_back else None  # which can hide a change
    if old["software"] != new["software"]:
        return Scrutiny(suspect=any(old[name] != new[name] for name in ("program", "constants")))
    # Accelerators tune their kernels afresh in each process.
    same_place = (
        then["environment"] == now["environment"] and now["environment"]["platform"] == "cpu"
    )
    return Scrutiny(True, same_place, not same_place and old["program"] == new["program"])


def judge(
    compute: Compute,
    traced: Traced,
    stored: Mapping[int, np.ndarray],
    parts: Mapping[range, Mapping[str, Any]],
    now: Mapping[str, Any],
) -> Verdict:
    """Compare the `stored` leaves, by position. `parts` says where each span came from."""
    groups: dict[Scrutiny, list[range]] = {}
    for span, about in parts.items():
        if scrutiny := _scrutiny(about, json.loads(json.dumps(now)), traced):
            groups.setdefault(scrutiny, []).append(span)
    verdict = Verdict()
    for scrutiny, spans in groups.items():
        found = _replay(compute, traced, stored, joined(spans), scrutiny)
        if found.change:
            return found
        verdict = found if found.doubt else verdict
    return verdict


def _replay(
    compute: Compute,
    traced: Traced,
    stored: Mapping[int, np.ndarray],
    spans: list[range],
    how: Scrutiny,
) -> Verdict:
    left, total = deque(spans), sum(map(len, spans))
    deadline = time.monotonic() + (_LONG_SECONDS if how.suspect else _BRIEF_SECONDS)
    longest = max(_FIRST_BATCH, _BATCH_BYTES // max(traced.layout.row_bytes, 1))
    size, checked, excused = how.least, 0, False
    while left and size >= 1 and (how.suspect or checked < _BRIEF_ROWS):
        start, batch = time.monotonic(), take(left, size)
        rows, fresh = np.concatenate([np.arange(s.start, s.stop) for s in batch]), compute(batch)
        old, new = [array[rows] for array in stored.values()], [fresh[i] for i in stored]
        options = {"single": traced.uses_single_precision, "exact": how.exact}
        found = first_difference(old, new, lenient=False, **options)
        if found and how.lenient and len(rows) < _FIRST_BATCH and left:  # too few to judge by
            left.extendleft(reversed(batch))
            size = _FIRST_BATCH
            continue
        if found and how.lenient:
            found, excused = first_difference(old, new, lenient=True, **options), True
        if found:
            leaf, row, entry = found
            was, now = (side[leaf][row].flat[entry] for side in (old, new))
            name = traced.layout.names[list(stored)[leaf]]
            return Verdict(f"{name} in replication {rows[row]} was {was}, and is {now}")
        checked, end = checked + len(rows), time.monotonic()
        size = int(min(_GROWTH * size, longest, size * (deadline - end) / max(end - start, 1e-6)))
    if not how.suspect or not (left or excused):
        return Verdict()
    agree = "differ by no more than rounding can" if excused else "agree"
    return Verdict(doubt=f"{checked:,} of its {total:,} replications were run again, and {agree}")


def first_difference(
    old: Sequence[np.ndarray],
    new: Sequence[np.ndarray],
    *,
    single: bool,
    exact: bool,
    lenient: bool,
) -> tuple[int, int, int] | None:
    """The leaf, row and entry of a difference that rounding does not explain.

    `single` says that the trial rounds to float32 on the way, which bounds float64 results too.
    """
    sizes = [_typical(a).max(initial=0) for a in old if jnp.issubdtype(a.dtype, jnp.inexact)]
    unit = min(1.0, max(sizes, default=0))
    for leaf, (a, b) in enumerate(zip(old, new, strict=True)):
        a, b = (side.reshape(len(side), -1) for side in (a, b))
        if jnp.issubdtype(a.dtype, jnp.inexact):
            info = jnp.finfo(a.dtype)
            bits, step, distance = int(info.bits), float(info.eps), _distance(a, b)
            if lenient:  # zero but for rounding, such as an interpolator's residual
                noise = min(256 * step, _LOOSE[32]) * unit
                distance[(abs(_widened(a)) < noise) & (abs(_widened(b)) < noise)] = 0
            loose = _LOOSE.get(min(bits, 32) if single else bits, 2 * step)
            near, far = (
                distance > (_STRICT.get(bits, step) if exact else loose),
                distance > _FAR * loose,
            )
        else:
            near = far = a != b
        if lenient:
            near = near & (near.sum(axis=0) > _SHARE_NEAR * len(a))
            near |= far & (far.sum(axis=0) > 1 + _SHARE_FAR * len(a))
        if near.any():
            row, entry = np.argwhere(near)[0]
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
