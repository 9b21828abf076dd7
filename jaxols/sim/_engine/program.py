"""The one compiled program that computes any chunk of a run on this process's devices.

Each device loops over blocks of `width` replications, one `vmap` a block. The number of blocks is
an argument, so a chunk of any length up to `capacity` costs only its own work.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxols.sim._engine.trial import Traced

_AXIS = "jaxols_replications"
# What one device returns from one call, unless one replication's results are more.
_CHUNK_BYTES = 2**22
_CHUNK_ROWS = 2**16


def most_rows(traced: Traced) -> int:
    """How many replications one device may return at once."""
    return max(1, min(_CHUNK_ROWS, _CHUNK_BYTES // max(traced.layout.row_bytes, 1)))


def everywhere(devices: Sequence[Any]) -> NamedSharding:
    return NamedSharding(
        Mesh(np.array(devices), (_AXIS,), axis_types=(AxisType.Auto,)), PartitionSpec()
    )


class Program:
    """A function from a range of replications to their results, as NumPy arrays."""

    def __init__(
        self, traced: Traced, devices: Sequence[Any], width: int, longest: int | None = None
    ) -> None:
        count, rows = len(devices), most_rows(traced)
        rows = math.ceil(min(rows, math.ceil((longest or rows * count) / count)) / width) * width
        self.width, self._count, self.has_run = width, count, False
        self.step = width * count  # the shortest chunk that fills a block on every device
        self.capacity = rows * count

        def on_device(inputs: Any, spans: jax.Array) -> list[jax.Array]:
            first, count = spans[0, 0], spans[0, 1]

            def block(i: jax.Array, stacked: list[jax.Array]) -> list[jax.Array]:
                offset = i * np.uint32(width)
                if width == 1:
                    new = [a[None] for a in traced.replicate(inputs, first + offset)]
                else:
                    # A short block repeats its last replication.
                    lanes = jnp.minimum(offset + jnp.arange(width, dtype=jnp.uint32), count - 1)
                    new = jax.vmap(traced.replicate, (None, 0))(inputs, first + lanes)
                return [
                    jax.lax.dynamic_update_slice_in_dim(whole, part, offset, 0)
                    for whole, part in zip(stacked, new, strict=True)
                ]

            empty = [jnp.zeros((rows, *leaf.shape), leaf.dtype) for leaf in traced.layout.leaves]
            blocks = (count + np.uint32(width - 1)) // np.uint32(width)
            return [a[None] for a in jax.lax.fori_loop(np.uint32(0), blocks, block, empty)]

        whole, split = everywhere(devices), PartitionSpec(_AXIS)
        if count == 1:
            program = jax.jit(on_device, in_shardings=whole, out_shardings=whole)
        else:
            specs: Any = {"in_specs": (whole.spec, split), "out_specs": split}
            # The check would make a trial's own loops declare what varies between devices.
            shared = jax.shard_map(on_device, mesh=whole.mesh, check_vma=False, **specs)
            program = jax.jit(shared, in_shardings=whole)
        inputs = jax.tree.map(_described, traced.inputs(traced.values))
        self._compiled: Any = program.lower(inputs, np.zeros((count, 2), np.uint32)).compile()

    def bytes_needed(self) -> int:
        usage = self._compiled.memory_analysis()
        return usage.temp_size_in_bytes + usage.output_size_in_bytes if usage else 0

    def __call__(self, inputs: Any, chunk: range) -> list[np.ndarray]:
        count = self._count
        share = math.ceil(len(chunk) / count)
        sizes = np.clip(len(chunk) - share * np.arange(count), 0, share)
        spans = np.stack([chunk.start + share * np.arange(count), sizes], 1).astype(np.uint32)
        arrays = [np.asarray(a) for a in self._compiled(inputs, spans)]
        self.has_run = True
        return [a[:, :share].reshape(count * share, *a.shape[2:])[: len(chunk)] for a in arrays]


def _described(value: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(value)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
