"""How wide a block is and how many workers there are, from the trial and the machine."""

from collections.abc import Sequence
from typing import Any

from jaxols._inputs import limits
from jaxols.sim._engine.program import Program, most_rows
from jaxols.sim._engine.trial import Traced

# On a CPU a block's arrays should stay in the cache; a trial too large for that gains nothing.
_CPU_BLOCK_BYTES = 2**18
_CPU_WIDTHS = range(16, 1025)
# A block cannot be interrupted or cut short, so a trial that writes many bytes gets a narrow one.
_CPU_BLOCK_WORK, _ACCELERATOR_BLOCK_WORK = 2**28, 2**36
# A first guess at how many of a trial's largest arrays are alive at once.
_LIVE_ARRAYS = 16
# The kernel's working memory, which the compiler does not count, in those arrays.
_KERNEL_ARRAYS = 4
_WIDEST = 2**14
# A TPU compiles a batch of large products ten times as slowly as one, which alone fills its matrix
# unit. So a short run of a trial with such arrays takes its replications one at a time.
_TPU_TILE, _TPU_SHORT = 4 * 128**2, 1024
_UNKNOWN_MEMORY = 2**32
# One thread keeps a device computing while the other copies results to the host.
ACCELERATOR_WORKERS = 2
MOST_AT_ONCE = 32  # the programs that JAX runs on a device; more wait


def power_of_two(limit: float) -> int:
    return 1 << (max(int(limit), 1).bit_length() - 1)


def cpu_width(traced: Traced) -> int:
    """How many replications a CPU vectorizes. It affects rounding, so no option changes it."""
    most = _CPU_BLOCK_BYTES // traced.largest_bytes, _CPU_BLOCK_WORK // traced.written_bytes
    width = power_of_two(min(*most, _CPU_WIDTHS[-1]))
    return (
        width if width in _CPU_WIDTHS and not traced.calls_back and traced.batches_safely() else 1
    )


def cpu_workers(traced: Traced, program: Program, devices: int, cores: int, results: int) -> int:
    """One for each core, or as many as the memory has room for beside `results` bytes."""
    each = devices * (program.bytes_needed() + _KERNEL_ARRAYS * traced.largest_bytes)
    room = limits.host_bytes() - limits.resident_bytes() - results
    return max(1, int(min(cores // devices, MOST_AT_ONCE, room / each)))


def out_of_memory(error: Exception) -> bool:
    text = str(error).lower()
    return isinstance(error, MemoryError) or "resource_exhausted" in text or "out of memory" in text


def free_memory(devices: Sequence[Any]) -> int:
    """Bytes free on the fullest device."""
    stats = [device.memory_stats() or {} for device in devices]
    return min(s.get("bytes_limit", _UNKNOWN_MEMORY) - s.get("bytes_in_use", 0) for s in stats)


def first_guess(
    traced: Traced, devices: Sequence[Any], longest: int, memory: int, widest: int = _WIDEST
) -> Program:
    """A program whose blocks should fit in `memory` bytes, and be short enough to interrupt."""
    most = (
        memory // (_LIVE_ARRAYS * traced.largest_bytes),
        _ACCELERATOR_BLOCK_WORK // traced.written_bytes,
    )
    # The host takes callbacks one at a time, and `vmap` would call those of a branch not taken.
    width = 1 if traced.calls_back else power_of_two(min(*most, most_rows(traced), widest))
    share = -(-longest // len(devices))
    if devices[0].platform == "tpu" and traced.largest_bytes >= _TPU_TILE and share <= _TPU_SHORT:
        width = 1
    return Program(traced, devices, min(width, share), longest)


def fitted(program: Program, memory: int) -> Program:
    """Compile the program, and narrow it until the compiler says that it fits in `memory`."""
    while True:
        try:
            needed = program.bytes_needed()
        except (RuntimeError, MemoryError) as error:
            if program.width == 1 or not out_of_memory(error):
                raise
            needed = 4 * memory
        if program.width == 1 or needed <= memory:
            return program
        program = program.at_width(power_of_two(program.width * memory // needed))


def accelerator_program(
    traced: Traced, devices: Sequence[Any], longest: int, memory: int, widest: int = _WIDEST
) -> Program:
    return fitted(first_guess(traced, devices, longest, memory, widest), memory)
