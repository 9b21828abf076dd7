"""`jax.jit` for the public functions, whose first call should not keep its user waiting."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jaxols._jax import elementary
from jaxols._jax.devices import platform
from jaxols._jax.removal import Effort, without_repairs
from jaxols._jax.sharding import with_automatic_axes

F = TypeVar("F", bound=Callable[..., Any])

ONCE = "jaxols_once"
_SMALL = 2**15  # the entries in an array at which the code's quality starts to show
_DEBUGGING = "debug_nans", "debug_infs", "disable_jit"
# These nearly halve the time to compile for a CPU, and leave its code about as fast.
CPU_OPTIONS: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": 1}
if jax.__version_info__ < (0, 11):  # which still has XLA's older code generator
    CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False
# These also trade the speed of that code for that of compiling it.
_QUICK = CPU_OPTIONS | {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
}

with jax.core.eval_context():
    _OUTSIDE = get_opaque_trace_state()


def transformed() -> bool:
    """Whether this is inside `jit`, `vmap`, `grad` or the like."""
    return get_opaque_trace_state() != _OUTSIDE


def outside() -> bool:
    """Whether this is outside every transformation, and JAX is not looking for bad values."""
    debugging = any(getattr(jax.config, f"jax_{name}") for name in _DEBUGGING)
    return not (transformed() or debugging)


def once(f: F) -> F:
    """`jax.jit`, for work that a simulation should do only once if its arguments are constant."""

    def marked(*args: Any) -> Any:
        return f(*args)

    marked.__name__ = ONCE
    return cast(F, jax.jit(marked))


def _is_small(args: Any) -> bool:
    return all(a.size <= _SMALL for a in jax.tree.leaves(args) if isinstance(a, Array | np.ndarray))


def program(f: F, static_argnums: int | Sequence[int] = (), *, in_loops: bool = False) -> F:
    """`jax.jit`, for a function of positional arguments that may be sharded in any way.

    Outside any transformation, its repairs are compiled only once some call needs one, and a small
    one is compiled in haste unless it is for use `in_loops`.
    """

    @functools.wraps(f)
    def whole(*args: Any) -> Any:
        return with_automatic_axes(f, *args)

    @functools.cache
    def compiled(effort: Effort | None = None, hasty: bool = False) -> Callable[..., Any]:
        """Given an effort, it also returns the effort that was needed."""

        def at_effort(*args: Any) -> Any:
            return without_repairs(lambda: f(*args), cast(Effort, effort))

        @functools.wraps(f)
        def attempt(*args: Any) -> Any:
            with elementary.preferred(_is_small(args) and not in_loops and effort != Effort.WHOLE):
                return with_automatic_axes(at_effort, *args)

        version = whole if effort is None else attempt
        options = _QUICK if hasty else None
        return jax.jit(version, static_argnums=static_argnums, compiler_options=options)

    @functools.wraps(f)
    def call(*args: Any) -> Any:
        if not outside():
            # A cached trace would carry that preference into other programs, or miss it.
            return (f if elementary.are_preferred() else compiled())(*args)
        hasty, effort = not in_loops and _is_small(args) and platform() == "cpu", Effort.QUICK
        while True:
            result, needed = compiled(effort, hasty)(*args)
            if int(needed) <= effort:
                return result
            del result  # which may be as large as X
            effort = Effort(int(needed))

    return cast(F, call)
