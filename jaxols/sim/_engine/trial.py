"""A trial, traced once, and what its operations say about how to run it."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxols._factor.primitive import pruned
from jaxols.sim._results import flatten

Trial = Callable[[jax.Array], Any]

# LAPACK, which can deadlock when batched on jax 0.10.2, and callbacks lower to custom calls.
# The draws of `rng_bit_generator` change with the batch.
_UNSAFE_TO_BATCH = ("custom_call", "cholesky", "triangular_solve", "rng_bit_generator")
# A guess, as a `while` loop does not say how long it runs.
_WHILE_STEPS = 100


class Traced:
    """Tracing happens here, in the caller's thread, so the caller's JAX settings are used."""

    def __init__(self, trial: Trial, key: jax.Array) -> None:
        self.key_impl = str(jax.random.key_impl(key))
        self.key_data = np.asarray(jax.random.key_data(key))

        def replicate(key_data: jax.Array, index: jax.Array) -> list[jax.Array]:
            key = jax.random.wrap_key_data(key_data, impl=self.key_impl)
            results = trial(jax.random.fold_in(key, index))
            self.structure = jax.tree.structure(results)
            arrays, self.layout = flatten(results)
            return arrays

        self.replicate = jax.jit(pruned(jax.jit(replicate).trace(self.key_data, np.uint32(0))))
        self._traced = self.replicate.trace(self.key_data, np.uint32(0))
        counted = list(_equations(self._traced.jaxpr))
        equations = [equation for equation, _ in counted]
        values = [v.aval for e in equations for v in e.outvars if hasattr(v.aval, "dtype")]
        floats = {v.dtype for v in values if jax.dtypes.issubdtype(v.dtype, jnp.inexact)}
        self._branches = any(equation.primitive.name == "cond" for equation in equations)
        self.largest_bytes = max(1, self.layout.row_bytes, *map(_bytes, values))
        # A rough measure of one replication's time.
        self.written_bytes = sum(n * _bytes(v.aval) for e, n in counted for v in e.outvars) or 1
        self.uses_single_precision = any(jnp.finfo(dtype).bits <= 32 for dtype in floats)

    def batches_safely(self) -> bool:
        """Whether `vmap` on a CPU does the work of a loop and no more."""
        if self._branches:  # `vmap` would run both sides
            return False
        text = self._traced.lower(lowering_platforms=("cpu",)).as_text()
        text = text.replace("custom_call @jaxols_", "")  # the kernel is safe at any batch
        if any(f"stablehlo.{operation}" in text for operation in _UNSAFE_TO_BATCH):
            return False
        try:
            batched = jax.vmap(self.replicate, (None, 0))
            jax.eval_shape(batched, self.key_data, np.zeros(2, np.uint32))
        except NotImplementedError:
            return False
        return True


def _bytes(value: Any) -> int:
    return math.prod(value.shape) * value.dtype.itemsize if hasattr(value, "dtype") else 0


def _equations(value: Any, times: int = 1) -> Iterator[tuple[Any, int]]:
    """The equations of a jaxpr and of every jaxpr inside it, and how often each runs."""
    if hasattr(value, "eqns"):
        for equation in value.eqns:
            yield equation, times
            steps = {"scan": equation.params.get("length"), "while": _WHILE_STEPS}
            inner = times * (steps.get(equation.primitive.name) or 1)
            yield from _equations(list(equation.params.values()), inner)
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _equations(item, times)
