"""`Operation`: a function of one problem that JAX treats as a single step."""

import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
from jax import Array

from jaxols._jax import native
from jaxols._jax.batch import Batch, symbolic, varying
from jaxols._jax.primitive import (
    Axes,
    Call,
    Tangents,
    call_pruned,
    is_float,
    zeros_like_tangent,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Operation:
    """A function of pytrees, and of static keywords, that JAX treats as a single step.

    Attributes:
        formula: The function, in plain JAX.
        shapes: Its results' shapes. It takes the same arguments, and spares tracing `formula`.
        tangent: `tangent(results, args, dargs)`, the derivative rule. The results that it sees have
            this same derivative, so it nests to any order. Without it, `formula` is differentiated.
        kernel: The attributes with which the native kernel computes it, or None if it does not.
        over_batch: `over_batch(batch, *args, cpu=...)`, a plain lowering other than `vmap`.
        staged: Whether the first result depends on the first argument alone, so that work on it
            can be shared by a batch of the others.
        repairs: Whether its plain lowering may hold a `repair`.
        escalates: Whether `over_batch` is also told which results are `wanted`, the `effort` to
            make, and whether it may `widen` float32 to float64. It returns just those results, and
            the effort that was needed.
        elementary: Whether it is a step that XLA has too, and knows how to share among devices.
    """

    formula: Callable[..., Any]
    shapes: Callable[..., Any]
    tangent: Callable[..., Any] | None = None
    kernel: Callable[..., dict[str, Any] | None] | None = None
    over_batch: Callable[..., Any] | None = None
    staged: bool = False
    repairs: bool = False
    escalates: bool = False
    elementary: bool = False

    def __call__(self, *args: Any, **static: Any) -> Any:
        arrays, arguments = jax.tree.flatten(args)
        shapes, results = jax.tree.flatten(self.shapes(*args, **static))
        call = _Use(
            operation=self,
            static=tuple(static.items()),
            arguments=arguments,
            results=results,
            wanted=(True,) * len(shapes),
            types=tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in shapes),
            x64=jax.enable_x64.value,
        )
        return jax.tree.unflatten(results, call.bind(varying(arrays)))


def tangent_of(f: Callable[..., Any], args: Any, dargs: Any) -> Any:
    """The derivative of `f` for a rule, in which integers stand in for their own tangents."""
    arrays, tree = jax.tree.flatten(args)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(dargs)) if is_float(t)}

    def formula(moved: dict[int, Array]) -> Any:
        return f(*jax.tree.unflatten(tree, [moved.get(i, a) for i, a in enumerate(arrays)]))

    found = jax.jvp(formula, ({i: arrays[i] for i in moving},), (moving,))
    return jax.tree.map(lambda a, da: da if is_float(a) else a, *found)


def _names(tree: Any) -> list[str]:
    paths = (path for path, _ in jax.tree.leaves_with_path(tree))
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class _Use(Call):
    operation: Operation
    static: tuple[tuple[str, Any], ...]
    arguments: Any
    results: Any
    wanted: tuple[bool, ...]  # which of the `results` it returns

    def __repr__(self) -> str:
        return f"{self.name}({self.arguments}, {dict(self.static)})"

    @property
    def name(self) -> str:
        return self.operation.formula.__name__.lstrip("_")

    @property
    def has_repairs(self) -> bool:
        on_kernel = self.operation.kernel is not None and native.in_use()  # which makes its own
        return self.operation.repairs and not (self.skips_repairs or on_kernel)

    def widens(self, platform: str) -> bool:
        return self.operation.escalates and platform != "other"  # a TPU has no float64

    def apply(self, f: Callable[..., Any], arrays: Sequence[Any]) -> Any:
        return f(*jax.tree.unflatten(self.arguments, arrays), **dict(self.static))

    def keep(self, items: Sequence[Any]) -> list[Any]:
        return list(itertools.compress(items, self.wanted))

    def formula(self, *arrays: Array) -> list[Array]:
        def one(*arrays: Array) -> list[Array]:
            return self.keep(jax.tree.leaves(self.apply(self.operation.formula, arrays)))

        return Batch.of(arrays, self.depth).vectorize(one, *arrays)

    def spares_first(self, touched: Sequence[bool]) -> bool:
        """Whether the `touched` arrays leave a staged operation's first argument alone."""
        return self.operation.staged and not any(touched[: self.arguments.children()[0].num_leaves])

    def untouched(self, touched: Sequence[bool]) -> list[bool]:
        """Which results are known not to depend on the `touched` arrays."""
        count = self.results.children()[0].num_leaves if self.spares_first(touched) else 0
        return self.keep([i < count for i in range(len(self.wanted))])

    def batch(self, arrays: Sequence[Array], axes: Axes) -> tuple[list[Array], Axes]:
        if not self.spares_first(batched := [axis is not None for axis in axes]):
            return super().batch(arrays, axes)
        out_axes = [None if shared else 0 for shared in self.untouched(batched)]
        return jax.vmap(self.formula, tuple(axes), out_axes)(*arrays), out_axes

    def jvp(self, arrays: Sequence[Array], tangents: Tangents) -> tuple[list[Array], Tangents]:
        moving = [t is not None for t in tangents]
        by_rule = self.operation.tangent and not self.spares_first(moving)
        results, changes = (self._by_rule if by_rule else self._by_formula)(arrays, tangents)
        pairs = zip(changes, self.untouched(moving), strict=True)
        return results, [None if still else change for change, still in pairs]

    def _by_rule(self, arrays: Any, tangents: Tangents) -> tuple[list[Array], list[Array]]:
        """Integers have no tangents, and stand in for their own."""
        args = jax.tree.unflatten(self.arguments, arrays)
        changes = [
            (zeros_like_tangent(a) if t is None else t) if is_float(a) else a
            for a, t in zip(arrays, tangents, strict=True)
        ]

        def value_and_tangent(args: Any, dargs: Any) -> tuple[Any, Any]:
            assert self.operation.tangent is not None
            results = self.operation(*args, **dict(self.static))
            return results, self.operation.tangent(results, args, dargs, **dict(self.static))

        dargs = jax.tree.unflatten(self.arguments, varying(changes, arrays))
        found = Batch.of(arrays, self.depth).vectorize(value_and_tangent, args, dargs)
        return self.keep(jax.tree.leaves(found[0])), self.keep(jax.tree.leaves(found[1]))

    def _by_formula(self, arrays: Any, tangents: Tangents) -> tuple[list[Array], list[Array]]:
        moving = {i: t for i, t in enumerate(tangents) if t is not None}

        def formula(moved: dict[int, Array]) -> list[Array]:
            return varying(self.formula(*(moved.get(i, a) for i, a in enumerate(arrays))), arrays)

        return jax.jvp(formula, ({i: arrays[i] for i in moving},), (moving,))

    def narrowed(self, used: Sequence[bool], avals: Any) -> tuple[Self, list[bool]]:
        flags, types = iter(used), tuple(itertools.compress(self.types, used))
        wanted = tuple(each and next(flags) for each in self.wanted)
        return dataclasses.replace(self, wanted=wanted, types=types), [True] * len(avals)

    def plain(self, *arrays: Array, platform: str) -> list[Array]:
        if self.operation.escalates:
            return self.plain_at_effort(*arrays, platform=platform)[:-1]
        if self.operation.over_batch is None:
            return self.formula(*arrays)
        batch, cpu = Batch.of(arrays, self.depth), platform == "cpu"
        f = functools.partial(self.operation.over_batch, batch, cpu=cpu)

        def kept(*arrays: Array) -> list[Array]:
            return self.keep(jax.tree.leaves(self.apply(f, arrays)))

        return call_pruned(kept, *arrays) if self.operation.repairs else kept(*arrays)

    def plain_at_effort(self, *arrays: Array, platform: str) -> list[Array]:
        if not (self.operation.escalates and self.operation.over_batch):
            return super().plain_at_effort(*arrays, platform=platform)
        f = functools.partial(
            self.operation.over_batch,
            Batch.of(arrays, self.depth),
            wanted=jax.tree.unflatten(self.results, self.wanted),
            effort=self.effort,
            cpu=platform == "cpu",
            widen=self.widens(platform),
        )
        return self.apply(f, arrays)

    def for_kernel(self, avals: Any, *, sharded: bool) -> dict[str, Any] | None:
        operation, problem = self.operation, self.one_problem(avals)
        if operation.kernel is None:
            return None
        # The compiler can share a tall matrix's rows among devices only if it sees the formulas.
        shape = problem[0].shape
        tall = len(shape) == 2 and not symbolic(*shape) and shape[0] > shape[1]
        attributes = self.apply(operation.kernel, problem)
        if attributes is None or (sharded and (tall or operation.elementary)):
            return None
        if not operation.elementary:
            native.prepare_for(shape)
        given = self.apply(inspect.signature(operation.formula).bind, problem).arguments
        inputs = [f"{k}.{name}".rstrip(".") for k, v in given.items() for name in _names(v)]
        outputs = self.keep(_names(jax.tree.unflatten(self.results, self.wanted)))
        names = {"inputs": " ".join(inputs[: len(problem)]), "outputs": " ".join(outputs)}
        return {"operation": self.name, **names, **attributes}
