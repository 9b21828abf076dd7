"""The compiled program that computes any chunk of a run on this process's devices.

Each device loops over blocks of `width` replications, one `vmap` a block. The number of blocks is
an argument, so a chunk of any length up to `capacity` costs only its own work. It is compiled at
the least effort. Another is compiled if some replication needs more, and runs just those that do.
"""

import functools
import math
import threading
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxols._jax.compiling import CPU_OPTIONS
from jaxols._jax.removal import Effort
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
        self.width, self._traced, self._devices, self._rows = width, traced, devices, rows
        self.step = width * count  # the shortest chunk that fills a block on every device
        self.capacity = rows * count
        self.loaded: set[Any] = set()  # the compiled programs that have run
        self._lock, self._programs = threading.Lock(), dict[Effort, Any]()
        # Lowering reads JAX's settings, which hold for one thread. Any thread can compile.
        self._quick = self._lower(Effort.QUICK)

    def at_width(self, width: int) -> "Program":
        return Program(self._traced, self._devices, width, self.capacity)

    def _lower(self, effort: Effort) -> Any:
        replicate = functools.partial(self._traced.attempt, effort)
        traced, width, rows, count = self._traced, self.width, self._rows, len(self._devices)

        def on_device(inputs: Any, numbers: jax.Array, blocks: jax.Array) -> list[jax.Array]:
            def block(i: jax.Array, stacked: list[jax.Array]) -> list[jax.Array]:
                offset = i * np.uint32(width)
                lanes = jax.lax.dynamic_slice_in_dim(numbers[0], offset, width)
                if width == 1:
                    new = [jnp.asarray(a)[None] for a in replicate(inputs, lanes[0])]
                else:
                    new = jax.vmap(replicate, (None, 0))(inputs, lanes)
                return [
                    jax.lax.dynamic_update_slice_in_dim(whole, part, offset, 0)
                    for whole, part in zip(stacked, new, strict=True)
                ]

            leaves: Any = *traced.layout.leaves, jax.ShapeDtypeStruct((), np.int32)
            empty = [jnp.zeros((rows, *a.shape), a.dtype) for a in leaves]
            return [a[None] for a in jax.lax.fori_loop(np.uint32(0), blocks[0], block, empty)]

        whole, split = everywhere(self._devices), PartitionSpec(_AXIS)
        if count == 1:
            program = jax.jit(on_device, in_shardings=whole, out_shardings=whole)
        else:
            specs: Any = {"in_specs": (whole.spec, split, split), "out_specs": split}
            # The check would make a trial's own loops declare what varies between devices.
            shared = jax.shard_map(on_device, mesh=whole.mesh, check_vma=False, **specs)
            program = jax.jit(shared, in_shardings=whole)
        inputs = jax.tree.map(_described, traced.inputs(traced.values))
        numbers, blocks = np.zeros((count, rows), np.uint32), np.zeros(count, np.uint32)
        return program.lower(inputs, numbers, blocks)

    def compiled(self, effort: Effort) -> Any:
        if effort not in self._programs:  # the workers that need no more must not wait
            with self._lock:
                if effort not in self._programs:
                    lowered = self._quick if effort == Effort.QUICK else self._lower(effort)
                    on_cpu = self._devices[0].platform == "cpu"
                    self._programs[effort] = lowered.compile(CPU_OPTIONS if on_cpu else None)
        return self._programs[effort]

    def bytes_needed(self) -> int:
        usage = self.compiled(Effort.QUICK).memory_analysis()
        return usage.temp_size_in_bytes + usage.output_size_in_bytes if usage else 0

    def _run(self, compiled: Any, inputs: Any, numbers: np.ndarray) -> list[np.ndarray]:
        count, size = len(self._devices), len(numbers)
        share = math.ceil(size / count)
        blocks = -(-np.clip(size - share * np.arange(count), 0, share) // self.width)
        # A short block repeats its last replication.
        table = np.pad(numbers, (0, count * share - size), "edge").reshape(count, share)
        table = np.pad(table, ((0, 0), (0, self._rows - share)), "edge")
        # A program whose input is still on its way runs in JAX's pool, which callbacks can exhaust.
        table = jax.device_put(table, everywhere(self._devices)).block_until_ready()
        arrays = [np.asarray(a) for a in compiled(inputs, table, blocks.astype(np.uint32))]
        self.loaded.add(compiled)
        return [a[:, :share].reshape(count * share, *a.shape[2:])[:size] for a in arrays]

    def __call__(self, inputs: Any, chunk: range) -> list[np.ndarray]:
        numbers = np.arange(chunk.start, chunk.stop, dtype=np.uint32)
        *arrays, needed = self._run(self.compiled(Effort.QUICK), inputs, numbers)
        for effort in Effort.THOROUGH, Effort.WHOLE:
            if (again := needed == effort).any():
                *arrays, needed = whole = [a.copy() for a in (*arrays, needed)]
                parts = self._run(self.compiled(effort), inputs, numbers[again])
                for array, part in zip(whole, parts, strict=True):
                    array[again] = part
        return arrays


def _described(value: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(value)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
