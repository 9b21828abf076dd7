"""The one JAX primitive, and every use of JAX's extension points.

An `Operation` is written for one problem. Under `vmap` the primitive takes in the batch as leading
axes, of size one where an argument is shared, so a lowering sees all the problems at once. On a
CPU that lowering is the native kernel if the operation has one; otherwise it is plain JAX.
"""

import contextlib
import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe
from jax.sharding import use_abstract_mesh

from jaxols._runtime import native
from jaxols._runtime.batch import Batch, shared_mesh, symbolic, varying
from jaxols._runtime.hope import hoping


@dataclasses.dataclass(frozen=True, eq=False)
class Operation:
    """A function of pytrees, and of static keywords, that JAX treats as a single step.

    Attributes:
        formula: The function, in plain JAX.
        shapes: Its results' shapes. It takes the same arguments, and spares tracing `formula`.
        tangent: `tangent(results, args, dargs)`, the derivative rule. The results that it sees have
            this same derivative, so it nests to any order. Without it, `formula` is differentiated.
        transpose: `transpose(linear, cotangents, *args)`, for an operation that a rule applies to
            tangents. It returns the cotangents of the leaves of `args` that `linear` marks, which
            it sees as zeros. The results' `cotangents` are a list, with None for a zero.
        kernel: The attributes with which the native kernel computes it, or None if it does not.
        over_batch: `over_batch(batch, *args, cpu=...)`, a plain lowering other than `vmap`.
        staged: Whether the first result depends on the first argument alone, so that work on it
            can be shared by a batch of the others.
        nests: Whether `over_batch` calls other operations, whose unused results must be dropped.
        selective: Whether `over_batch` is given `only`, which turns a function for all the results
            into one for those that are used, and returns just those.
        elementary: Whether it is a step that XLA has too, and knows how to share among devices.
    """

    formula: Callable[..., Any]
    shapes: Callable[..., Any]
    tangent: Callable[..., Any] | None = None
    transpose: Callable[..., list[Array]] | None = None
    kernel: Callable[..., dict[str, Any] | None] | None = None
    over_batch: Callable[..., Any] | None = None
    staged: bool = False
    nests: bool = False
    selective: bool = False
    elementary: bool = False

    def __call__(self, *args: Any, **static: Any) -> Any:
        if self.staged and hoping() and not (self.kernel and native.in_use()):
            return self.formula(*args, **static)  # whose own rescues can then be left out
        arrays, arguments = jax.tree.flatten(args)
        shapes, results = jax.tree.flatten(self.shapes(*args, **static))
        types = tuple((a.shape, jnp.dtype(a.dtype)) for a in shapes)
        wanted, x64 = (True,) * len(types), jax.enable_x64.value
        call = _Call(self, tuple(static.items()), arguments, results, types, wanted, x64)
        return jax.tree.unflatten(results, call.bind(varying(arrays)))


@dataclasses.dataclass(frozen=True, repr=False)
class _Call:
    """The static side of one use of an operation, which works on flat lists of arrays."""

    operation: Operation
    static: tuple[tuple[str, Any], ...]
    arguments: Any
    results: Any
    types: tuple[tuple[tuple[int, ...], Any], ...]  # of one problem's results
    wanted: tuple[bool, ...]
    x64: bool  # the mode where it was called, which may have ended by the time a rule runs
    depth: int = 0  # the number of batch axes

    def __repr__(self) -> str:
        return f"{self.name}({self.arguments}, {dict(self.static)})"

    @property
    def name(self) -> str:
        return self.operation.formula.__name__.lstrip("_")

    def bind(self, arrays: Sequence[Any]) -> list[Array]:
        return _primitive.bind(*arrays, call=self)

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
        return self.keep([i < count for i in range(len(self.types))])


_primitive = Primitive("jaxols")
_primitive.multiple_results = True


_compiled = jax.jit(_Call.bind, static_argnums=0)


@_primitive.def_impl
def _run(*arrays: Array, call: _Call) -> list[Array]:
    # On finding a NaN, JAX would run `_compiled` step by step, and so come back here without end.
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        return _compiled(call, arrays)


@_primitive.def_abstract_eval
def _types(*avals: Any, call: _Call) -> list[Any]:
    """Results are split over devices as the batch is, and keep the marks of `shard_map`."""
    split = [
        next(filter(None, (a.sharding.spec[i] for a in avals)), None) for i in range(call.depth)
    ]
    model = next((a for a in avals if not a.sharding.mesh.empty), avals[0])
    return [
        model.update(
            shape=(*Batch.of(avals, call.depth).shape, *shape),
            dtype=dtype,
            weak_type=False,
            sharding=model.sharding.update(spec=jax.P(*split, *[None] * len(shape))),
        )
        for shape, dtype in call.keep(call.types)
    ]


def _batch(arrays: Any, axes: Any, *, call: _Call) -> tuple[list[Array], list[int | None]]:
    batched = [axis is not None for axis in axes]
    out_axes = [None if shared else 0 for shared in call.untouched(batched)]
    if call.spares_first(batched):
        return jax.vmap(call.formula, tuple(axes), out_axes)(*arrays), out_axes
    pairs = zip(arrays, axes, strict=True)
    arrays = [a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    return dataclasses.replace(call, depth=call.depth + 1).bind(arrays), out_axes


def _is_float(a: Array) -> bool:
    return jnp.issubdtype(a.dtype, jnp.floating)


def tangent_of(f: Callable[..., Any], args: Any, dargs: Any) -> Any:
    """The derivative of `f` for a rule, in which integers stand in for their own tangents."""
    arrays, tree = jax.tree.flatten(args)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(dargs)) if _is_float(t)}

    def formula(moved: dict[int, Array]) -> Any:
        return f(*jax.tree.unflatten(tree, [moved.get(i, a) for i, a in enumerate(arrays)]))

    found = jax.jvp(formula, ({i: arrays[i] for i in moving},), (moving,))
    return jax.tree.map(lambda a, da: da if _is_float(a) else a, *found)


def _by_rule(call: _Call, arrays: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    """Integers have no tangents, and stand in for their own."""
    results = dataclasses.replace(call, wanted=(True,) * len(call.types)).bind(arrays)
    pairs = zip(arrays, tangents, strict=True)
    tangents = [ad.instantiate_zeros(t) if _is_float(a) else a for a, t in pairs]
    given = (
        jax.tree.unflatten(call.results, results),
        jax.tree.unflatten(call.arguments, arrays),
        jax.tree.unflatten(call.arguments, varying(tangents, arrays)),
    )
    assert call.operation.tangent is not None
    rule = functools.partial(call.operation.tangent, **dict(call.static))
    changes = Batch.of(arrays, call.depth).vectorize(rule, *given)
    return call.keep(results), call.keep(jax.tree.leaves(changes))


def _by_formula(call: _Call, arrays: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

    def formula(moved: dict[int, Array]) -> list[Array]:
        return varying(call.formula(*(moved.get(i, a) for i, a in enumerate(arrays))), arrays)

    return jax.jvp(formula, ({i: arrays[i] for i in moving},), (moving,))


def _jvp(arrays: Any, tangents: Any, *, call: _Call) -> tuple[list[Array], list[Any]]:
    moving = [not isinstance(t, ad.Zero) for t in tangents]
    by_rule, still = (
        call.operation.tangent and not call.spares_first(moving),
        call.untouched(moving),
    )
    results, changes = (_by_rule if by_rule else _by_formula)(call, arrays, tangents)
    return results, [
        ad.Zero(jax.typeof(a).to_tangent_aval()) if fixed or not _is_float(a) else varying(da, a)
        for a, da, fixed in zip(results, changes, still, strict=True)
    ]


def _transpose(cotangents: Any, *arrays: Any, call: _Call) -> list[Array | None]:
    linear, given = tuple(map(ad.is_undefined_primal, arrays)), iter(cotangents)
    pairs = zip(arrays, linear, strict=True)
    filled = [ad.instantiate_zeros(ad.Zero(a.aval)) if unknown else a for a, unknown in pairs]
    cotangents = [next(given) if wanted else None for wanted in call.wanted]
    cotangents = [None if isinstance(c, ad.Zero) else c for c in cotangents]

    def rule(arrays: list[Array], cotangents: list[Array | None]) -> list[Array]:
        assert call.operation.transpose is not None
        return call.apply(functools.partial(call.operation.transpose, linear, cotangents), arrays)

    def shared_like(a: Array, found: Array) -> Array:
        return found.sum([i for i in range(call.depth) if a.shape[i] == 1], keepdims=True)

    found = iter(Batch.of(filled, call.depth).vectorize(rule, filled, cotangents))
    pairs = zip(filled, linear, strict=True)
    return [shared_like(a, next(found)) if unknown else None for a, unknown in pairs]


def _drop_unused(used: list[bool], *context: Any) -> tuple[list[bool], Any]:
    """A result that nothing reads is not computed: a batch of fits need not store its factors."""
    equation = context[-1]  # newer versions of JAX pass more before it
    if not any(used):
        return [False] * len(equation.invars), None
    call, flags = equation.params["call"], iter(used)
    call = dataclasses.replace(call, wanted=tuple(w and next(flags) for w in call.wanted))
    outvars = list(itertools.compress(equation.outvars, used))
    return [True] * len(equation.invars), equation.replace(outvars=outvars, params={"call": call})


def pruned(jaxpr: Any) -> Any:
    """A jaxpr without the work for unused results, which JAX leaves inside a `while` loop."""
    return pe.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]


def _inline(ctx: Any, f: Callable[..., list[Array]], operands: Any) -> Any:
    """Lower `f`. Where the data lies has been settled, and `f` need not account for it."""
    mesh = shared_mesh(ctx.avals_in)
    with use_abstract_mesh(mesh) if mesh else contextlib.nullcontext():
        anywhere = mesh and jax.NamedSharding(mesh, jax.P())
        bare = [jax.core.ShapedArray(a.shape, a.dtype, sharding=anywhere) for a in ctx.avals_in]
        return mlir.lower_fun(f, multiple_results=True)(ctx.replace(avals_in=bare), *operands)


def _lean(f: Callable[..., list[Array]], *args: Any) -> list[Array]:
    traced = jax.make_jaxpr(f)(*args)
    return jaxpr_as_fun(traced.replace(jaxpr=pruned(traced.jaxpr)))(*jax.tree.leaves(args))


def _lower_plain(ctx: Any, *operands: Any, call: _Call, cpu: bool) -> Any:
    def only(f: Callable[..., Any]) -> Callable[..., list[Array]]:
        return functools.partial(_lean, lambda *args: call.keep(jax.tree.leaves(f(*args))))

    def plain(*arrays: Array) -> list[Array]:
        if call.operation.over_batch is None:
            return call.formula(*arrays)
        f = functools.partial(call.operation.over_batch, Batch.of(arrays, call.depth), cpu=cpu)
        if call.operation.selective:
            return call.apply(functools.partial(f, only=only), arrays)
        return call.keep(jax.tree.leaves(call.apply(f, arrays)))

    return _inline(
        ctx, functools.partial(_lean, plain) if call.operation.nests else plain, operands
    )


def _names(tree: Any) -> list[str]:
    paths = (path for path, _ in jax.tree.leaves_with_path(tree))
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]


def _lower_native(ctx: Any, *operands: Any, call: _Call, target: str) -> Any:
    assert call.operation.kernel is not None
    problem = [jax.ShapeDtypeStruct(a.shape[call.depth :], a.dtype) for a in ctx.avals_in]
    if (attributes := call.apply(call.operation.kernel, problem)) is None:
        return _lower_plain(ctx, *operands, call=call, cpu=True)
    given = call.apply(inspect.signature(call.operation.formula).bind, problem)
    inputs = [f"{k}.{name}".rstrip(".") for k, v in given.arguments.items() for name in _names(v)]
    outputs = call.keep(_names(jax.tree.unflatten(call.results, range(len(call.types)))))
    if not call.operation.elementary:
        native.prepare_for(problem[0].shape)
    return jax.ffi.ffi_lowering(target)(
        ctx,
        *operands,
        operation=call.name,
        depth=call.depth,
        inputs=" ".join(inputs[: len(operands)]),
        outputs=" ".join(outputs),
        **attributes,
    )


def _lower(ctx: Any, *operands: Any, call: _Call, cpu: bool = False) -> Any:
    mesh, rows = shared_mesh(ctx.avals_in), ctx.avals_in[0].shape[call.depth :]
    if mesh and (split := Batch.of(ctx.avals_in, call.depth).across(mesh, call.bind)):
        return _inline(ctx, split, operands)
    # The compiler can share a tall matrix's rows among devices only if it sees the formulas.
    tall = len(rows) == 2 and not symbolic(*rows) and rows[0] > rows[1]
    by_rows = mesh is not None and (tall or call.operation.elementary)
    # An exported program may be loaded where the kernel is not.
    exported = ctx.module_context.lowering_parameters.for_export
    if (
        cpu
        and call.operation.kernel
        and not (by_rows or exported)
        and (kernel := native.load()).target
    ):
        return _lower_native(ctx, *operands, call=call, target=kernel.target)
    return _lower_plain(ctx, *operands, call=call, cpu=cpu)


def _as_called(rule: Callable[..., Any], **fixed: Any) -> Callable[..., Any]:
    """A rule that traces formulas, in the x64 mode that settled their types."""

    def in_mode(*args: Any, call: _Call) -> Any:
        with jax.enable_x64(call.x64):
            return rule(*args, call=call, **fixed)

    return in_mode


batching.primitive_batchers[_primitive] = _as_called(_batch)
ad.primitive_jvps[_primitive] = _as_called(_jvp)
ad.primitive_transposes[_primitive] = _as_called(_transpose)
pe.dce_rules[_primitive] = _drop_unused
mlir.register_lowering(_primitive, _as_called(_lower))
mlir.register_lowering(_primitive, _as_called(_lower, cpu=True), platform="cpu")
