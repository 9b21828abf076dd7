"""Three mechanisms that are there for speed alone, each against jaxols without it."""

from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxols
from jaxols._fit import deferring
from jaxols._jax import blocks
from jaxols._leave_out import set_algebra
from timing import Side, compare, compiled, data

PEER = "jaxols without it"


def _under_jit(task: str, f: Callable[..., Any], args: Any, off: Any, repeats: int) -> Any:
    args = jax.device_put(args)
    ours = compiled("jaxols", f, *args)
    with off:
        jax.clear_caches()
        without = compiled(PEER, f, *args)
    jax.clear_caches()
    return compare(task, ours, [without], repeats)


def _folds(count: int) -> Callable[..., jax.Array]:
    return lambda X, y: jaxols.cv_residuals(jaxols.fit(X, y, intercept=True), count)


def mechanisms(repeats: int) -> Iterator[dict[str, Any]]:
    for n, p in (100, 200), (200, 20):
        task = f"Blocks: 256 sets of five folds at {n}×{p}"
        off = mock.patch.object(blocks, "_worthwhile", return_value=False)
        yield from _under_jit(task, jax.vmap(_folds(5)), data(256, n, p), off, repeats)

    X, y = (a[0] for a in data(1, 400, 800))
    X[1] = X[0]
    task = "Sets at any rank: 40 folds at 400×800, with a repeated row"
    refits = mock.patch.object(set_algebra, "_repairs", return_value=[set_algebra._refit])
    yield from _under_jit(task, _folds(40), (X, y), refits, 3)

    X, y = (a[0] for a in data(1, 2000, 10_000))

    def loo() -> np.ndarray:
        return np.asarray(jaxols.loo_residuals(jaxols.fit(X, y, intercept=True)))

    task = "Deferred factors: one fit and LOO at 2,000×10,000"
    yield from compare(task, Side("jaxols", loo), [Side(PEER, deferring.at_once()(loo))], 3)
