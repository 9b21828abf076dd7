"""A trial, traced once, and what its operations say about how to run it."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxols import _inputs
from jaxols._jax import native
from jaxols._jax.primitive import call_pruned, pruned
from jaxols._jax.removal import Effort, has_repairs, without_repairs
from jaxols.sim._arguments import untraceable
from jaxols.sim._engine import callbacks, jaxprs
from jaxols.sim._results import flatten

Trial = Callable[[jax.Array], Any]

# LAPACK can deadlock when batched on jax 0.10.2. The draws of `rng_bit_generator` change with the
# batch.
_UNSAFE_TO_BATCH = ("custom_call", "cholesky", "triangular_solve", "rng_bit_generator")


class Traced:
    """Tracing happens here, in the caller's thread, so the caller's JAX settings are used.

    `values` are keywords of the trial that the program takes as arguments, so that others of the
    same types share it.
    """

    def __init__(
        self, trial: Callable[..., Any], key: jax.Array, values: Mapping[str, Any] | None = None
    ) -> None:
        self.key_impl = str(jax.random.key_impl(key))
        self.key_data = np.asarray(jax.random.key_data(key))
        self.values = dict(values or {})
        self.failures: dict[int, dict[Any, str]] = {}  # filled by steps on the host, as they run

        def replicate(key_data: jax.Array, index: jax.Array, values: Any) -> list[jax.Array]:
            key = jax.random.fold_in(jax.random.wrap_key_data(key_data, impl=self.key_impl), index)
            with callbacks.tracing(callbacks.Replication(index, self.failures)):
                results = trial(key, **values)
            self.structure = jax.tree.structure(results)
            arrays, self.layout = flatten(results)
            return arrays

        closed = jax.make_jaxpr(replicate)(self.key_data, np.uint32(0), self.values)
        if _inputs.traced(closed.consts):
            raise untraceable()
        jaxpr = jaxprs.with_safe_callbacks(pruned(closed.jaxpr))
        jaxpr, consts = jaxprs.with_constant_work_done(jaxpr, closed.consts)
        self.jaxpr, self.consts = jaxprs.with_inner_constants(jaxpr, consts)
        self.large = {i: a for i, a in enumerate(self.consts) if jaxprs.is_large(a)}

        counted = list(jaxprs.equations(self.jaxpr))
        names = {equation.primitive.name for equation, _ in counted}
        made = [v.aval for e, _ in counted for v in e.outvars if hasattr(v.aval, "dtype")]
        floats = {v.dtype for v in made if jax.dtypes.issubdtype(v.dtype, jnp.inexact)}
        self._branches = "cond" in names
        self.calls_back = bool(names & {"pure_callback", "io_callback"})
        # A trial with effects must not be run twice, or on values that lack their repairs.
        self.skips_repairs = has_repairs(self.jaxpr) and not (self.calls_back or self.jaxpr.effects)
        self.largest_bytes = max(1, self.layout.row_bytes, *map(_bytes, made))
        # A rough measure of one replication's time.
        self.written_bytes = sum(n * _bytes(v.aval) for e, n in counted for v in e.outvars) or 1
        self.uses_single_precision = any(jnp.finfo(dtype).bits <= 32 for dtype in floats)

    def inputs(self, values: Mapping[str, Any]) -> Any:
        """What `replicate` takes besides the index."""
        return self.key_data, self.large, dict(values)

    def replicate(self, inputs: Any, index: jax.Array) -> list[jax.Array]:
        key_data, large, values = inputs
        consts = [large.get(i, a) for i, a in enumerate(self.consts)]
        return jax.core.eval_jaxpr(self.jaxpr, consts, key_data, index, *jax.tree.leaves(values))

    def attempt(self, effort: Effort, inputs: Any, index: jax.Array) -> list[jax.Array]:
        """The results of `replicate` at this effort, followed by the effort that they needed."""
        if not self.skips_repairs or effort == Effort.WHOLE:
            return [*self.replicate(inputs, index), jnp.int32(Effort.QUICK)]
        results, needed = self._unrepaired(effort, inputs, index)
        return [*results, needed]

    @functools.cached_property
    def _unrepaired(self) -> Callable[..., Any]:
        def unrepaired(effort: Effort, *args: Any) -> Any:
            return call_pruned(lambda: without_repairs(lambda: self.replicate(*args), effort))

        return jax.jit(unrepaired, static_argnums=0)

    def batches_safely(self) -> bool:
        """Whether `vmap` on a CPU does the work of a loop and no more."""
        if self._branches:  # `vmap` would run both sides
            return False
        if has_repairs(self.jaxpr) and not native.in_use():  # a plain fit calls LAPACK
            return False
        inputs = jax.tree.map(jax.typeof, self.inputs(self.values))
        traced = jax.jit(functools.partial(self.attempt, Effort.QUICK)).trace(inputs, np.uint32(0))
        text = traced.lower(lowering_platforms=("cpu",)).as_text()
        text = text.replace("custom_call @jaxols_", "")  # the kernel is safe at any batch
        if any(f"stablehlo.{operation}" in text for operation in _UNSAFE_TO_BATCH):
            return False
        try:
            jax.eval_shape(jax.vmap(self.replicate, (None, 0)), inputs, np.zeros(2, np.uint32))
        except NotImplementedError:
            return False
        return True


def _bytes(value: Any) -> int:
    return math.prod(value.shape) * value.dtype.itemsize if hasattr(value, "dtype") else 0
