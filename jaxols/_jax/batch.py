"""A batch of problems as a lowering sees it, and what `vmap` and `shard_map` need told."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import AbstractMesh, AxisType

from jaxols._jax import devices

T = TypeVar("T")

FEWEST_AT_ONCE = 32  # the fewest problems that an accelerator takes at a time, if there are as many
_MOST_TURNS = 16  # of `redo` on an accelerator, where each turn costs hundreds of launches
# A slice of a batch may fill this share of a device, as its work reserves up to ten times as much.
_SLICE_SHARE = 1 / 32
_UNKNOWN_MEMORY = 2**32


def symbolic(*sizes: Any) -> bool:
    """Whether `jax.export` has left any of these sizes open, so that no `if` can ask about it."""
    return any(map(jax.export.is_symbolic_dim, sizes))


class Batch(NamedTuple):
    """The leading axes of some arrays. An array has size one along those that share it."""

    shape: tuple[int, ...]

    @staticmethod
    def of(tree: Any, depth: int) -> "Batch":
        return Batch(jnp.broadcast_shapes(*(a.shape[:depth] for a in jax.tree.leaves(tree))))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def vectorize(self, f: Callable[..., T], *args: Any) -> T:
        """`f` on all the problems at once."""
        if not self.shape:
            return f(*args)
        size, rest = self.shape[0], Batch(self.shape[1:])
        arrays, tree = jax.tree.flatten(args)
        return jax.vmap(
            lambda *arrays: rest.vectorize(f, *jax.tree.unflatten(tree, arrays)),
            tuple(0 if a.shape[0] == size else None for a in arrays),
        )(*(a if a.shape[0] == size else a[0] for a in arrays))

    def across(
        self, mesh: AbstractMesh, f: Callable[[Any], list[Array]]
    ) -> Callable[..., list[Array]] | None:
        """`f` on each device's share of the problems, if one of the axes divides among them."""
        even = (i for i, size in enumerate(self.shape) if size != 0 and size % mesh.size == 0)
        if (axis := next(even, None)) is None:
            return None
        split = jax.P(*[None] * axis, mesh.axis_names)

        def shared_out(*arrays: Array) -> list[Array]:
            specs = [split if a.shape[axis] != 1 else jax.P() for a in arrays]
            each = jax.shard_map(f, mesh=mesh, in_specs=(specs,), out_specs=split, check_vma=False)
            return each(list(arrays))

        return shared_out

    def pick(self, tree: T, i: Array) -> T:
        """The i-th problem's part of each array."""
        place: list[Array] = []
        for size in reversed(self.shape):
            place, i = [i % size, *place], i // size

        def part(a: Array) -> Array:
            return a[tuple(0 if size == 1 else j for j, size in zip(place, a.shape, strict=False))]

        return jax.tree.map(part, tree)

    def cut(self, count: int) -> Array:
        """The problems' numbers in `count` rows, with the last one repeated to fill them."""
        numbers = jnp.arange(count * -(-self.size // count), dtype=jnp.int32)
        return jnp.minimum(numbers, self.size - 1).reshape(count, -1)

    def join(self, a: Array) -> Array:
        """Results that are laid out as by `cut`, with the batch's own axes."""
        return self.unflatten(a.reshape(math.prod(a.shape[:2]), *a.shape[2:])[: self.size])

    def flatten(self, a: Array) -> Array:
        rest = a.shape[len(self.shape) :]
        return jnp.broadcast_to(a, (*self.shape, *rest)).reshape(self.size, *rest)

    def unflatten(self, a: Array) -> Array:
        return a.reshape((*self.shape, *a.shape[1:]))


def shared_mesh(avals: Any) -> AbstractMesh | None:
    """The devices that the compiler may spread these arrays over, outside any `shard_map`."""
    for mesh in (a.sharding.mesh for a in avals):
        if mesh.size > 1 and not mesh.manual_axes:
            return mesh.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Auto))
    return None


def over_new_rows(f: Callable[[Array], T], X_new: Array) -> T:
    """`f(X_new)`. A symbolic number of rows becomes a batch, as `f` plans its work by it."""
    return jax.vmap(f)(X_new) if symbolic(X_new.shape[0]) else f(X_new)


def _slices(batch: Batch, args: Any) -> int:
    """How many parts an accelerator must take a batch in."""
    sizes = [math.prod(a.shape[len(batch.shape) :]) * a.itemsize for a in jax.tree.leaves(args)]
    if symbolic(batch.size, *sizes):
        return 1
    room = int((devices.device_bytes() or _UNKNOWN_MEMORY) * _SLICE_SHARE)
    return -(-batch.size // max(room // max(1, *sizes), FEWEST_AT_ONCE))


def in_turn_on_cpu(f: Callable[..., T]) -> Callable[..., T]:
    """A lowering for an `f` that calls LAPACK, whose batched calls can deadlock a CPU's threads.

    An accelerator takes the whole batch at once, or in slices if its memory is too small.
    """

    def over_batch(batch: Batch, *args: Any, cpu: bool, **static: Any) -> T:
        def one(i: Array) -> T:
            return f(*batch.pick(args, i), **static)

        if cpu and batch.size not in (0, 1):
            return jax.tree.map(batch.unflatten, lax.map(one, jnp.arange(batch.size)))
        if (count := _slices(batch, args)) > 1:
            return jax.tree.map(batch.join, lax.map(jax.vmap(one), batch.cut(count)))
        return batch.vectorize(functools.partial(f, **static), *args)

    return over_batch


def redo(
    batch: Batch, needed: Array, value: T, careful: Callable[..., T], *args: Any, cpu: bool
) -> T:
    """A lowering that gives `careful(value, *args)` to just the problems in need of it.

    A CPU takes them singly, so that LAPACK sees no batch.
    """
    if not batch.shape:
        return lax.cond(needed, lambda: careful(value, *args), lambda: value)
    needed, value = jax.tree.map(batch.flatten, (needed, value))

    def one(value: T, i: Array) -> T:
        return careful(jax.tree.map(lambda a: a[i], value), *batch.pick(args, i))

    def put(value: T, places: Array, new: T) -> T:
        return jax.tree.map(lambda a, part: a.at[places].set(part), value, new)

    if symbolic(batch.size) or batch.size > 1:
        queue, count = jnp.argsort(~needed).astype(jnp.int32), jnp.sum(needed, dtype=jnp.int32)
        at_once = 1 if cpu else _at_once(batch.size)

        def step(turn: Array, value: T) -> T:
            if at_once == 1:
                return put(value, queue[turn], one(value, queue[turn]))
            chosen = queue[jnp.minimum(turn * at_once + lax.iota(jnp.int32, at_once), count - 1)]
            return put(value, chosen, jax.vmap(one, (None, 0))(value, chosen))

        value = lax.fori_loop(jnp.int32(0), -(-count // at_once), step, value)
    elif batch.size == 1:  # the compiler would hoist the work out of a loop, and always do it
        first, given = jnp.int32(0), value
        value = lax.cond(needed[0], lambda: put(given, first, one(given, first)), lambda: given)
    return jax.tree.map(batch.unflatten, value)


def _at_once(size: int) -> int:
    return (
        FEWEST_AT_ONCE
        if symbolic(size)
        else min(size, max(FEWEST_AT_ONCE, -(-size // _MOST_TURNS)))
    )


@custom_vmap
def anywhere(flag: Array) -> Array:
    """Whether `flag` holds in any problem of the batch. Unbatched, so it can drive a `cond`."""
    return flag


@anywhere.def_vmap
def _anywhere_rule(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(flag)), False


def varying(tree: T, *others: Any) -> T:
    """Inside `shard_map`, mark every leaf as differing between devices if any here does.

    Branches, loop carries and derivative rules must agree on that mark.
    """

    def axes(leaf: Array) -> frozenset[Any]:
        return jax.typeof(leaf).manual_axis_type.varying

    union = frozenset().union(*map(axes, jax.tree.leaves((tree, others))))
    if not union:
        return tree
    return jax.tree.map(lambda a: lax.pcast(a, tuple(union - axes(a)), to="varying"), tree)
