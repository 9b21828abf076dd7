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
# On a CPU a block's arrays should stay in the cache; a trial too large for that gains nothing.
_CPU_BLOCK_BYTES = 2**18
_CPU_WIDTHS = range(16, 1025)
# A block cannot be interrupted or cut short, so a trial with long loops gets a narrow one.
_CPU_BLOCK_WORK = 2**28
# What one device returns from one call, by default.
_CHUNK_BYTES = 2**22
_CHUNK_ROWS = 2**16
# A first guess at how many of a trial's largest arrays are alive at once.
_LIVE_ARRAYS = 16
_WIDEST = 2**14
_UNKNOWN_MEMORY = 2**32


class Program:
    """A function from a range of replications to their results, as NumPy arrays.

    With `memory`, the bytes that one call may take on a device, blocks are as wide as will fit.
    Without it they are sized for a CPU, from the trial alone, so that neither the chunk size nor
    the run's length can change a result's rounding.
    """

    def __init__(
        self, traced: Traced, devices: Sequence[Any], longest: int | None, memory: int | None
    ) -> None:
        self._traced, self._devices = traced, devices
        self._x64 = jax.config.read("jax_enable_x64")
        share = None if longest is None else math.ceil(longest / len(devices))
        if memory is None:
            self._compile(_cpu_width(traced), share)
            return
        guess = _power_of_two(memory // (_LIVE_ARRAYS * traced.largest_bytes))
        self._compile(min(guess, _WIDEST, share or _WIDEST), share)
        while self.width > 1 and (needed := self.bytes_needed()) > memory:
            self._compile(_power_of_two(self.width * memory // needed), share)

    @property
    def step(self) -> int:
        """The shortest chunk that fills a block on every device."""
        return self.width * len(self._devices)

    @property
    def capacity(self) -> int:
        return self._rows * len(self._devices)

    def bytes_needed(self) -> int:
        usage = self._compiled.memory_analysis()
        return usage.temp_size_in_bytes + usage.output_size_in_bytes if usage else 0

    def __call__(self, chunk: range) -> list[np.ndarray]:
        count = len(self._devices)
        share = math.ceil(len(chunk) / count)
        sizes = np.clip(len(chunk) - share * np.arange(count), 0, share)
        spans = np.stack([chunk.start + share * np.arange(count), sizes], 1).astype(np.uint32)
        # `jax.enable_x64` holds for one thread only, and this may be called from another.
        with jax.enable_x64(self._x64):
            arrays = [np.asarray(a) for a in self._compiled(self._traced.key_data, spans)]
        return [a[:, :share].reshape(count * share, *a.shape[2:])[: len(chunk)] for a in arrays]

    def _compile(self, width: int, share: int | None) -> None:
        traced = self._traced
        usual = max(1, min(_CHUNK_ROWS, _CHUNK_BYTES // max(traced.layout.row_bytes, 1)))
        rows = math.ceil(min(share or usual, usual) / width) * width

        def on_device(key_data: jax.Array, spans: jax.Array) -> list[jax.Array]:
            first, count = spans[0, 0], spans[0, 1]

            def block(i: jax.Array, stacked: list[jax.Array]) -> list[jax.Array]:
                offset = i * np.uint32(width)
                if width == 1:
                    new = [a[None] for a in traced.replicate(key_data, first + offset)]
                else:
                    # A short block repeats its last replication.
                    lanes = jnp.minimum(offset + jnp.arange(width, dtype=jnp.uint32), count - 1)
                    new = jax.vmap(traced.replicate, (None, 0))(key_data, first + lanes)
                return [
                    jax.lax.dynamic_update_slice_in_dim(whole, part, offset, 0)
                    for whole, part in zip(stacked, new, strict=True)
                ]

            empty = [jnp.zeros((rows, *leaf.shape), leaf.dtype) for leaf in traced.layout.leaves]
            blocks = (count + np.uint32(width - 1)) // np.uint32(width)
            return [a[None] for a in jax.lax.fori_loop(np.uint32(0), blocks, block, empty)]

        mesh = Mesh(np.array(self._devices), (_AXIS,), axis_types=(AxisType.Auto,))
        whole, split = PartitionSpec(), PartitionSpec(_AXIS)
        if len(self._devices) == 1:
            program = jax.jit(on_device, out_shardings=NamedSharding(mesh, whole))
        else:
            # The check would make a trial's own loops declare what varies between devices.
            program = jax.jit(
                jax.shard_map(
                    on_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
                )
            )
        spans = np.zeros((len(self._devices), 2), np.uint32)
        self._compiled: Any = program.lower(traced.key_data, spans).compile()
        self.width, self._rows = width, rows


def free_memory(devices: Sequence[Any]) -> int:
    """Bytes free on the fullest device."""
    stats = [device.memory_stats() or {} for device in devices]
    return min(s.get("bytes_limit", _UNKNOWN_MEMORY) - s.get("bytes_in_use", 0) for s in stats)


def _cpu_width(traced: Traced) -> int:
    limits = _CPU_BLOCK_BYTES // traced.largest_bytes, _CPU_BLOCK_WORK // traced.written_bytes
    width = _power_of_two(min(*limits, _CPU_WIDTHS[-1]))
    return width if width in _CPU_WIDTHS and traced.batches_safely() else 1


def _power_of_two(limit: int) -> int:
    return 1 << (max(limit, 1).bit_length() - 1)
