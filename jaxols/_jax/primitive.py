"""The one JAX primitive, and every use of JAX's extension points.

Each rule hands over to the primitive's one parameter, a `Call`. Under `vmap` the primitive takes in
the batch as leading axes, of size one where an argument is shared, so a lowering sees all the
problems at once. On a CPU that lowering is the native kernel if the call has one; otherwise it is
plain JAX.
"""

import abc
import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo as hlo
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe
from jax.sharding import use_abstract_mesh

from jaxols._jax import native
from jaxols._jax.batch import Batch, shared_mesh, varying
from jaxols._jax.removal import Effort, without_repairs

T = TypeVar("T")
Axes = Sequence[int | None]
Tangents = Sequence[Array | None]  # None is zero


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Call(abc.ABC):
    """The static side of one use of the primitive, which works on flat lists of arrays."""

    types: tuple[jax.ShapeDtypeStruct, ...]  # of one problem's results
    x64: bool  # the mode where it was called, which may have ended by the time a rule runs
    depth: int = 0  # the number of batch axes
    effort: Effort = Effort.WHOLE  # if it is less, a last result says how much was needed

    @abc.abstractmethod
    def plain(self, *arrays: Array, platform: str) -> list[Array]:
        """The lowering in plain JAX, for "cpu", "gpu" or "other"."""

    @abc.abstractmethod
    def jvp(self, arrays: Sequence[Array], tangents: Tangents) -> tuple[list[Array], Tangents]:
        """The results and their tangents."""

    @abc.abstractmethod
    def narrowed(self, used: Sequence[bool], avals: Any) -> tuple[Self, list[bool]]:
        """The call for just the `used` results, and which of the arguments that reads."""

    @property
    @abc.abstractmethod
    def has_repairs(self) -> bool:
        """Whether `without_repairs` has anything to remove."""

    def transpose(self, cotangents: Tangents, arrays: Any, linear: Sequence[bool]) -> Tangents:
        """The cotangents of the `linear` arguments, of which `arrays` has only the types."""
        raise NotImplementedError(f"{self} is not linear")

    def for_kernel(self, avals: Any, *, sharded: bool) -> dict[str, Any] | None:
        """The attributes with which the native kernel computes it, or None if it does not."""
        return None

    def widens(self, platform: str) -> bool:
        """Whether its plain lowering may use float64, whatever the caller's mode."""
        return False

    def bind(self, arrays: Sequence[Any]) -> list[Array]:
        return _primitive.bind(*arrays, call=self)

    def batch(self, arrays: Sequence[Array], axes: Axes) -> tuple[list[Array], Axes]:
        pairs = zip(arrays, axes, strict=True)
        arrays = [a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
        return dataclasses.replace(self, depth=self.depth + 1).bind(arrays), [0] * len(self.types)

    @property
    def skips_repairs(self) -> bool:
        return self.effort < Effort.WHOLE

    def without_repairs(self, arrays: Sequence[Array], effort: Effort) -> tuple[list[Array], Array]:
        """The results, and the most effort that any problem needed."""
        *results, needed = dataclasses.replace(self, effort=effort).bind(arrays)
        return results, needed

    def plain_at_effort(self, *arrays: Array, platform: str) -> list[Array]:
        """`plain`, and then the effort that was needed."""
        whole = functools.partial(_whole(self).plain, *arrays, platform=platform)
        results, needed = call_pruned(lambda: without_repairs(whole, self.effort))
        return [*results, needed]

    def one_problem(self, avals: Any) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(a.shape[self.depth :], a.dtype) for a in avals]


_primitive = Primitive("jaxols")
_primitive.multiple_results = True

_compiled = jax.jit(Call.bind, static_argnums=0)


def is_float(a: Any) -> bool:
    return jnp.issubdtype(a.dtype, jnp.floating)


def zeros_like_tangent(a: Array) -> Array:
    """Zeros that lie on the devices as `a` does."""
    return ad.instantiate_zeros(ad.Zero(jax.typeof(a)))


def pruned(jaxpr: Any) -> Any:
    """A jaxpr without the work for unused results, which JAX leaves inside a `while` loop."""
    return pe.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]


def call_pruned(f: Callable[..., T], *args: Any) -> T:
    """`f(*args)`, so that the operations inside it learn which of their results are unused."""
    traced, shapes = jax.make_jaxpr(f, return_shape=True)(*args)
    results = jaxpr_as_fun(traced.replace(jaxpr=pruned(traced.jaxpr)))(*jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _whole(call: Call) -> Call:
    return dataclasses.replace(call, effort=Effort.WHOLE)


@_primitive.def_impl
def _run(*arrays: Array, call: Call) -> list[Array]:
    # On finding a NaN, JAX would run `_compiled` step by step, and so come back here without end.
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        return _compiled(call, arrays)


@_primitive.def_abstract_eval
def _types(*avals: Any, call: Call) -> list[Any]:
    """Results are split over devices as the batch is, and keep the marks of `shard_map`."""
    batch = Batch.of(avals, call.depth).shape
    split = [
        next(filter(None, (a.sharding.spec[i] for a in avals)), None) for i in range(len(batch))
    ]
    model = next((a for a in avals if not a.sharding.mesh.empty), avals[0])

    def result(shape: tuple[int, ...], dtype: Any) -> Any:
        spec = jax.P(*[*split, *[None] * len(shape)][: len(shape)])
        sharding = model.sharding.update(spec=spec)
        return model.update(shape=shape, dtype=dtype, weak_type=False, sharding=sharding)

    results = [result((*batch, *a.shape), a.dtype) for a in call.types]
    return [*results, result((), np.dtype(np.int32))] if call.skips_repairs else results


def _batch(arrays: Any, axes: Axes, *, call: Call) -> tuple[list[Array], Axes]:
    if not call.skips_repairs:
        return call.batch(arrays, axes)
    out_axes: list[int | None] = []

    def whole() -> list[Array]:
        results, out_axes[:] = _whole(call).batch(arrays, axes)
        return results

    results, needed = without_repairs(whole, call.effort)
    return [*results, needed], [*out_axes, None]


def _jvp(arrays: Any, tangents: Any, *, call: Call) -> tuple[list[Array], list[Any]]:
    results, changes = call.jvp(arrays, [None if type(t) is ad.Zero else t for t in tangents])
    return results, [
        ad.Zero(jax.typeof(a).to_tangent_aval())
        if da is None or not is_float(a)
        else varying(da, a)
        for a, da in zip(results, changes, strict=True)
    ]


def _transpose(cotangents: Any, *arrays: Any, call: Call) -> Tangents:
    linear = list(map(ad.is_undefined_primal, arrays))
    given = [a.aval if unknown else a for a, unknown in zip(arrays, linear, strict=True)]
    return call.transpose([None if type(c) is ad.Zero else c for c in cotangents], given, linear)


def _drop_unused(used: list[bool], *context: Any) -> tuple[list[bool], Any]:
    """A result that nothing reads is not computed: a batch of fits need not store its factors."""
    equation = context[-1]  # newer versions of JAX pass more before it
    if not any(used):
        return [False] * len(equation.invars), None
    call, avals = equation.params["call"], [v.aval for v in equation.invars]
    used = used[: len(call.types)]
    with jax.enable_x64(call.x64):
        call, read = call.narrowed(used, avals)
    return read, equation.replace(
        invars=list(itertools.compress(equation.invars, read)),
        outvars=list(itertools.compress(equation.outvars, [*used, call.skips_repairs])),
        params={"call": call},
    )


def _inline(ctx: Any, f: Callable[..., list[Array]], operands: Any) -> Any:
    """Lower `f`. Where the data lies has been settled, and `f` need not account for it."""
    mesh = shared_mesh(ctx.avals_in)
    with use_abstract_mesh(mesh) if mesh else contextlib.nullcontext():
        anywhere = mesh and jax.NamedSharding(mesh, jax.P())
        unsharded = [
            jax.core.ShapedArray(a.shape, a.dtype, sharding=anywhere) for a in ctx.avals_in
        ]
        return mlir.lower_fun(f, multiple_results=True)(ctx.replace(avals_in=unsharded), *operands)


def _lower_plain(ctx: Any, *operands: Any, call: Call, platform: str) -> Any:
    plain = call.plain_at_effort if call.skips_repairs else call.plain
    with jax.enable_x64(call.x64 or call.widens(platform)):
        # An export passes in its platform's index and its symbolic sizes, and JAX expects those
        # to be 64-bit once x64 is on.
        size = ir.RankedTensorType.get((), mlir.dtype_to_ir_type(jax.typeof(0).dtype))
        ctx = ctx.replace(dim_var_values=[hlo.convert(size, v) for v in ctx.dim_var_values])
        return _inline(ctx, functools.partial(plain, platform=platform), operands)


def _lower(ctx: Any, *operands: Any, call: Call, platform: str) -> Any:
    def never_needed(f: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
        return (lambda *arrays: [*f(*arrays), jnp.int32(Effort.QUICK)]) if call.skips_repairs else f

    if not call.types:  # only its flag was read
        return _inline(ctx, never_needed(lambda *arrays: []), operands)
    mesh, batch = shared_mesh(ctx.avals_in), Batch.of(ctx.avals_in, call.depth)
    if mesh and (split := batch.across(mesh, _whole(call).bind)):
        return _inline(ctx, never_needed(split), operands)
    # An exported program may be loaded where the kernel is not.
    exported = ctx.module_context.lowering_parameters.for_export
    target = platform == "cpu" and not exported and native.load().target
    if not target or (attributes := call.for_kernel(ctx.avals_in, sharded=bool(mesh))) is None:
        return _lower_plain(ctx, *operands, call=call, platform=platform)
    if call.skips_repairs:  # the kernel makes its own repairs, which need no compiling
        return _inline(ctx, never_needed(lambda *arrays: _whole(call).bind(arrays)), operands)
    return jax.ffi.ffi_lowering(target)(ctx, *operands, depth=call.depth, **attributes)


def _as_called(rule: Callable[..., Any], **fixed: Any) -> Callable[..., Any]:
    """A rule that traces formulas, in the x64 mode that settled their types."""

    def in_mode(*args: Any, call: Call) -> Any:
        with jax.enable_x64(call.x64):
            return rule(*args, call=call, **fixed)

    return in_mode


batching.primitive_batchers[_primitive] = _as_called(_batch)
ad.primitive_jvps[_primitive] = _as_called(_jvp)
ad.primitive_transposes[_primitive] = _as_called(_transpose)
pe.dce_rules[_primitive] = _drop_unused
mlir.register_lowering(_primitive, _as_called(_lower, platform="other"))
mlir.register_lowering(_primitive, _as_called(_lower, platform="cpu"), platform="cpu")
mlir.register_lowering(_primitive, _as_called(_lower, platform="gpu"), platform="gpu")
