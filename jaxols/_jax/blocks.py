"""A statistic of a large batch on a CPU, a few problems at a time.

Under `vmap` each step writes its result for the whole batch, and the next reads it back. For small
problems that takes longer than the arithmetic, and even than factoring each problem again.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.tree_util import Partial

from jaxols._jax import elementary, native
from jaxols._jax.batch import Batch, symbolic
from jaxols._jax.operation import Operation

F = TypeVar("F", bound=Callable[..., Any])

_BLOCK = 2**18  # entries of X
_FEWEST = 8  # problems
_LARGEST_ORDER = 128


def _problems(X: Array, others: list[Array]) -> int:
    """How many the enclosing `vmap`s have made of X; none if they share it or differentiate."""
    count = 1

    @custom_vmap
    def batched(*arrays: Array) -> tuple[()]:
        return ()

    @batched.def_vmap
    def _(size: int, axes: list[bool], *arrays: Array) -> tuple[tuple[()], tuple[()]]:
        nonlocal count
        count *= size if axes[0] and not symbolic(size) else 0
        return batched(*arrays), ()

    @jax.custom_jvp
    def differentiated(*arrays: Array) -> tuple[()]:
        return ()

    @differentiated.defjvp
    def _(*_: Any) -> tuple[tuple[()], tuple[()]]:
        nonlocal count
        count = 0
        return (), ()

    differentiated(X, *others)
    batched(*lax.stop_gradient((X, *others)))
    return count


@dataclasses.dataclass(frozen=True)
class _Statistic:
    """`f(source(), *others)` as a function of its arrays, which are None among the `leaves`."""

    f: Callable[..., Any]
    tree: Any
    leaves: tuple[Any, ...]

    def __call__(self, arrays: list[Array]) -> Any:
        given = iter(arrays)
        leaves = (next(given) if leaf is None else leaf for leaf in self.leaves)
        source, *others = jax.tree.unflatten(self.tree, leaves)
        return self.f(source(), *others)


def _statistic(arrays: list[Array], *, of: _Statistic) -> Any:
    return of(arrays)


def _over_batch(batch: Batch, arrays: list[Array], *, of: _Statistic, cpu: bool) -> Any:
    if not cpu or symbolic(batch.size) or batch.size == 0:
        return batch.vectorize(of, arrays)
    count = min(-(-arrays[0].size // _BLOCK), -(-batch.size // 2))
    with elementary.preferred():
        found = lax.map(jax.vmap(lambda i: of(batch.pick(arrays, i))), batch.cut(count))
    return jax.tree.map(batch.join, found)


_operation = Operation(
    _statistic, lambda arrays, of: jax.eval_shape(of, arrays), over_batch=_over_batch, repairs=True
)


def _itself(value: Any) -> Any:
    return value


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, Array | np.ndarray)


def _worthwhile(X: Array, *others: Array) -> bool:
    if not isinstance(X, jax.core.Tracer) or X.ndim != 2 or not native.in_use():
        return False
    if min(X.shape) > _LARGEST_ORDER or symbolic(*(size for a in others for size in a.shape)):
        return False
    problems = _problems(X, list(others))
    return problems >= _FEWEST and problems * X.size >= 3 * _BLOCK


def blockwise(f: F) -> F:
    """For a program whose first argument has X as its first array, or has a `_source` that does.

    A `_source` is a `Partial` that computes the argument again, and None where that is unknown.
    """

    @functools.wraps(f)
    def call(first: Any, *others: Any) -> Any:
        source = getattr(first, "_source", Partial(_itself, first))
        if source is None:
            return f(first, *others)
        leaves, tree = jax.tree.flatten((source, *others))
        arrays = list(filter(_is_array, leaves))
        if not _worthwhile(*arrays):
            return f(first, *others)
        static = tuple(None if _is_array(leaf) else leaf for leaf in leaves)
        return _operation(list(map(jnp.asarray, arrays)), of=_Statistic(f, tree, static))

    return cast(F, call)
