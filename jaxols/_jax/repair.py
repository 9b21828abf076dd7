"""`repair`: rare work, which only the problems in need of it pay for.

A repair clears what is in doubt, and adds back a careful result for each such item, in a loop over
just those. JAX cannot transpose a loop of unknown length. But the derivative of a sum is a sum over
the same items, and so is its transpose. So the sum stays one step under every transformation, and
becomes a loop only when it is lowered. `removal.py` takes it out of a program.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxpr_as_fun

from jaxols._jax.batch import Batch, redo, varying
from jaxols._jax.primitive import Axes, Call, Tangents, call_pruned, is_float, pruned
from jaxols._jax.removal import Effort, effort_if

T = TypeVar("T")
Term = Callable[..., list[Array]]

_INDEX = jax.ShapeDtypeStruct((), jnp.int32)


def _chosen(items: Sequence[Any], flags: Sequence[Any]) -> list[Any]:
    return list(itertools.compress(items, flags))


def _merged(flags: Sequence[bool], chosen: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    sources = iter(others), iter(chosen)
    return [next(sources[flag]) for flag in flags]


def _traced_once(term: Term, types: Sequence[Any], *, prune: bool = False) -> Term:
    """`jit` would trace it again inside each transformation that asks for it."""

    @functools.cache
    def traced(mesh: Any) -> Any:
        closed = jax.make_jaxpr(jax.jit(term))(_INDEX, *types)
        return closed.replace(jaxpr=pruned(closed.jaxpr)) if prune else closed

    return lambda *args: jaxpr_as_fun(traced(jax.sharding.get_abstract_mesh()))(*args)


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class _Sum(Call):
    """`totals + Σ term(i, *args)` over the `marked` i. Its arrays are marked, totals and args."""

    term: Term
    name: str
    rare: bool

    def __repr__(self) -> str:
        return f"{'repair' if self.rare else 'sum'}({self.name})"

    @property
    def has_repairs(self) -> bool:
        return self.rare

    def split(self, items: Sequence[Any]) -> tuple[Any, list[Any], list[Any]]:
        return items[0], list(items[1 : 1 + len(self.types)]), list(items[1 + len(self.types) :])

    def of(self, term: Term, marked: Array, totals: list[Array], args: list[Array]) -> list[Array]:
        """Another sum over the same items."""
        term = _traced_once(term, self.one_problem(args))
        call = dataclasses.replace(self, term=term, types=tuple(self.one_problem(totals)))
        return call.bind(varying([marked, *totals, *args]))

    def zeros(self, types: Any) -> list[Array]:
        return [jnp.zeros((1,) * self.depth + a.shape, a.dtype) for a in types]

    def without_repairs(self, arrays: Sequence[Array], effort: Effort) -> tuple[list[Array], Array]:
        (marked, totals, _), batch = self.split(arrays), Batch.of(arrays, self.depth)
        pairs = zip(totals, self.types, strict=True)
        totals = [jnp.broadcast_to(a, batch.shape + kind.shape) for a, kind in pairs]
        return totals, effort_if(marked, Effort.WHOLE)

    def plain(self, *arrays: Array, platform: str) -> list[Array]:
        marked, totals, args = self.split(arrays)

        def add_all(totals: list[Array], marked: Array, args: list[Array]) -> list[Array]:
            def add_next(state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
                totals, left = state
                i = lax.argmax(left, 0, jnp.int32)
                terms = call_pruned(self.term, i, *args)
                return list(map(jnp.add, totals, terms)), left.at[i].set(False)

            if len(marked) == 1:
                return add_next((totals, marked))[0]
            return lax.while_loop(lambda state: state[1].any(), add_next, (totals, marked))[0]

        batch, cpu = Batch.of(arrays, self.depth), platform == "cpu"
        return redo(batch, marked.any(-1), totals, add_all, marked, args, cpu=cpu)

    def batch(self, arrays: Sequence[Array], axes: Axes) -> tuple[list[Array], Axes]:
        """A batch that shares its doubts, as one of responses does, shares each term's work too."""
        if axes[0] is not None:
            return super().batch(arrays, axes)
        pairs, depth = list(zip(arrays, axes, strict=True)), self.depth
        size = next(a.shape[axis] for a, axis in pairs if axis is not None)
        marked, totals, args = self.split(
            [a if axis is None else jnp.moveaxis(a, axis, depth) for a, axis in pairs]
        )
        _, total_axes, arg_axes = self.split([None if axis is None else 0 for axis in axes])
        totals = [
            a if axis == 0 else jax.vmap(lambda a=a: a, axis_size=size, out_axes=depth)()
            for a, axis in zip(totals, total_axes, strict=True)
        ]
        term = jax.vmap(self.term, (None, *arg_axes), axis_size=size)
        return self.of(term, marked, totals, args), [depth] * len(totals)

    def jvp(self, arrays: Sequence[Array], tangents: Tangents) -> tuple[list[Array], Tangents]:
        (marked, _, args), (_, dtotals, dargs) = self.split(arrays), self.split(tangents)
        moving, floats = [t is not None for t in dargs], list(map(is_float, self.types))

        def dterm(i: Array, *given: Array) -> list[Array]:
            args, changes = given[: len(moving)], list(given[len(moving) :])
            fixed = _chosen(args, [not each for each in moving])

            def term(moved: list[Array]) -> list[Array]:
                return _chosen(self.term(i, *_merged(moving, moved, fixed)), floats)

            return jax.jvp(term, (_chosen(args, moving),), (changes,))[1]

        pairs = zip(dtotals, self.zeros(self.types), strict=True)
        dtotals = _chosen([zero if t is None else t for t, zero in pairs], floats)
        changes = dtotals and self.of(dterm, marked, dtotals, args + _chosen(dargs, moving))
        return self.bind(arrays), _merged(floats, changes, [None] * len(floats))

    def transpose(self, cotangents: Tangents, arrays: Any, linear: Sequence[bool]) -> Tangents:
        (marked, _, args), unknown = self.split(arrays), self.split(linear)[2]
        known, present = (
            _chosen(args, [not a for a in unknown]),
            [c is not None for c in cotangents],
        )
        types, count = self.one_problem(_chosen(args, unknown)), len(known)

        def backward(i: Array, *given: Array) -> list[Array]:
            def term(*changes: Array) -> list[Array]:
                return _chosen(self.term(i, *_merged(unknown, changes, given[:count])), present)

            return list(jax.linear_transpose(term, *types)(list(given[count:])))

        def shared_like(a: Any, found: Array) -> Array:
            return found.sum([i for i in range(self.depth) if a.shape[i] == 1], keepdims=True)

        given = known + _chosen(cotangents, present)
        found = (
            self.of(backward, marked, self.zeros(types), given) if types and any(present) else []
        )
        each = [None, *cotangents, *_merged(unknown, found or [None] * len(args), [None] * count)]
        return [
            shared_like(a, cotangent) if wanted and cotangent is not None else None
            for a, wanted, cotangent in zip(arrays, linear, each, strict=True)
        ]

    def narrowed(self, used: Sequence[bool], avals: Any) -> tuple[Self, list[bool]]:
        """What only a repair's unused results read need not be computed or stored either."""
        types = self.one_problem(self.split(avals)[2])

        some = _traced_once(lambda *args: _chosen(self.term(*args), used), types, prune=True)
        jaxpr = jax.make_jaxpr(some)(_INDEX, *types).jaxpr
        operands = {id(v) for v in itertools.chain(jaxpr.outvars, *(e.invars for e in jaxpr.eqns))}
        read = [id(v) in operands for v in jaxpr.invars[len(jaxpr.invars) - len(types) :]]
        if all(used) and all(read):
            return self, [True] * len(avals)

        def term(i: Array, *args: Array) -> list[Array]:
            unread = [jnp.zeros(a.shape, a.dtype) for a in _chosen(types, [not a for a in read])]
            return some(i, *_merged(read, args, unread))

        kept = tuple(_chosen(self.types, used))
        return dataclasses.replace(self, term=term, types=kept), [True, *used, *read]


@custom_vmap
def _pooled(doubtful: Array, design: Array) -> Array:
    """`doubtful` in any problem of a batch that shares a design, and so can share its refits."""
    return doubtful


@_pooled.def_vmap
def _pooled_rule(size: int, batched: Any, doubtful: Array, design: Array) -> tuple[Array, bool]:
    return (doubtful, batched[0]) if batched[1] else (_pooled(doubtful.any(0), design), False)


def _where(mask: Array, tree: T) -> T:
    """Zeros wherever a mask on the leading axis, or a scalar, is false."""

    def select(a: Array) -> Array:
        spread = mask.reshape(mask.shape + (1,) * (a.ndim - mask.ndim))
        return jnp.where(spread, a, jnp.zeros((), a.dtype))

    return jax.tree.map(select, tree)


def _name(f: Callable[..., Any]) -> str:
    return _name(f.func) if isinstance(f, functools.partial) else f.__name__.lstrip("_")


def repair(
    doubtful: Array,
    value: T,
    careful: Callable[..., T],
    *args: Any,
    owners: Array | None = None,
    design: Array | None = None,
    rare: bool = True,
) -> T:
    """`careful(*args)` if `doubtful`, and otherwise `value`, which must be finite either way.

    With a vector of doubts, `careful(i, *args)` replaces entry i along the first axis of `value`.
    Given each entry's item among the `owners`, it is shaped like `value`, and replaces those of i.
    Problems that share the array `design` share the careful work too. Work that is not `rare` is
    never removed. `careful` is traced only if it is compiled, so it must close over no tracer.
    """
    if not doubtful.size:
        return value

    stale = doubtful if owners is None else doubtful[owners]
    marked = jnp.atleast_1d(doubtful if design is None else _pooled(doubtful, design))
    totals, results = jax.tree.flatten(_where(~stale, value))
    arrays, arguments = jax.tree.flatten((stale, owners, args))

    def term(i: Array, *arrays: Array) -> list[Array]:
        stale, owners, args = jax.tree.unflatten(arguments, arrays)
        if not stale.ndim:
            return _where(stale, jax.tree.leaves(careful(*args)))
        found = jax.tree.leaves(careful(i, *args))
        if owners is None:
            owners, found = lax.iota(jnp.int32, len(stale)), [entry[None] for entry in found]
        return _where(stale & (owners == i.astype(owners.dtype)), found)

    call = _Sum(term=term, name=_name(careful), rare=rare, types=(), x64=jax.enable_x64.value)
    return jax.tree.unflatten(results, call.of(term, marked, totals, arrays))
