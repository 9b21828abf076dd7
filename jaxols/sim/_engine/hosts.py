"""The devices of a run, and the processes that hold them.

Each process computes on its own devices. They meet between rounds, in the calling thread, so every
process issues its collectives in the same order.
"""

import hashlib
import json
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxols.sim._arguments import as_count
from jaxols.sim._engine.runner import Runner, Stream, paced, place

_ROUND_SECONDS = 1.0
_ROUND_BYTES = 2**25
_SHARED_ERRORS = (ValueError, OSError, MemoryError, RuntimeError)


class Team:
    def __init__(self, devices: Any) -> None:
        chosen = _as_devices(devices)
        self.devices = [d for d in chosen if d.process_index == jax.process_index()]
        alone = len(self.devices) == len(chosen)
        if not alone and len({d.process_index for d in chosen}) < jax.process_count():
            raise ValueError(
                "devices must include a device of every process, or only this process's own."
            )
        self.size = 1 if alone else jax.process_count()
        self.rank = 0 if alone else jax.process_index()

    def agree(self, run: Any) -> None:
        """Check that every process was asked for the same run."""
        if len(set(self._exchange(hashlib.sha256(repr(run).encode()).digest()))) > 1:
            raise ValueError(
                "The processes differ in their key, replications or result shapes. Make the same "
                "call in each, or pass devices=jax.local_devices() to run them separately."
            )

    def lead(self, task: Callable[..., Any], *args: Any) -> Any:
        """Run `task` in the first process. All get its result, which is JSON, or its error."""
        if self.size == 1:
            return task(*args)
        reply: dict[str, Any] = {}
        if self.rank == 0:
            try:
                reply = {"result": task(*args)}
            except Exception as error:
                kinds = [i for i, kind in enumerate(_SHARED_ERRORS) if isinstance(error, kind)]
                self._exchange(json.dumps({"error": [*kinds, -1][0], "text": str(error)}).encode())
                raise
        reply = json.loads(self._exchange(json.dumps(reply).encode())[0])
        if "error" in reply:
            raise _SHARED_ERRORS[reply["error"]](f"In process 0: {reply['text']}")
        return reply["result"]

    def share(self, arrays: Sequence[np.ndarray], span: range) -> None:
        """Copy the first process's rows to the others."""
        if self.size == 1:
            return
        piece = _ROUND_BYTES // self.size
        for array in arrays:
            data = _bytes_of(array[span.start : span.stop])
            for start in range(0, len(data), piece):
                part = data[start : start + piece]
                sent = self._exchange(b"" if self.rank else part.tobytes())[0]
                part[:] = np.frombuffer(sent, np.uint8)

    def stream(self, runner: Runner, span: range) -> Stream:
        """Consecutive stretches of `span` with their results, the same in every process."""
        if self.size == 1:
            yield from runner.stream(span)
            return
        length, longest = 1, max(1, _ROUND_BYTES // self.size // max(runner.layout.row_bytes, 1))
        while span:
            whole = span[: length * self.size]
            shares = [whole[i * length : (i + 1) * length] for i in range(self.size)]
            start = time.perf_counter()
            mine = runner.compute(shares[self.rank])
            wish = np.int64(paced(length, time.perf_counter() - start, _ROUND_SECONDS))
            replies = self._exchange(b"".join([wish.tobytes(), *(a.tobytes() for a in mine)]))
            arrays = runner.layout.empty(len(whole))
            for i, (share, reply) in enumerate(zip(shares, replies, strict=True)):
                parts = runner.layout.empty(len(share))
                _fill(parts, reply[wish.nbytes :])
                place(arrays, i * length, parts)
            yield whole, arrays
            span = span[len(whole) :]
            wishes = (int(np.frombuffer(reply, np.int64, 1)[0]) for reply in replies)
            length = max(1, min(longest, -(-len(span) // self.size), *wishes))

    def _exchange(self, message: bytes) -> list[bytes]:
        """Every process's message. Bytes, as a float64 would be narrowed with x64 off."""
        if self.size == 1:
            return [message]
        sizes = multihost_utils.process_allgather(np.uint32(len(message)))
        # Each new length compiles, so there are few of them.
        padded = np.zeros(max(1024, 1 << int(sizes.max()).bit_length()), np.uint8)
        padded[: len(message)] = np.frombuffer(message, np.uint8)
        rows = multihost_utils.process_allgather(padded)
        return [row[:size].tobytes() for row, size in zip(rows, sizes, strict=True)]


def _bytes_of(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint8)


def _fill(arrays: Sequence[np.ndarray], data: bytes) -> None:
    offset = 0
    for array in arrays:
        _bytes_of(array)[:] = np.frombuffer(data, np.uint8, array.nbytes, offset)
        offset += array.nbytes


def _as_devices(devices: Any) -> list[Any]:
    if devices is None:
        default = getattr(jax.config, "jax_default_device", None)
        devices = default if isinstance(default, jax.Device) else jax.devices(default)
    if isinstance(devices, jax.Device):
        return [devices]
    if isinstance(devices, jax.sharding.Mesh):
        devices = devices.devices.flat
    if isinstance(devices, int | np.integer):
        if as_count("devices", devices) > jax.device_count():
            raise ValueError(f"devices is {devices}, but JAX sees only {jax.device_count()}.")
        return jax.devices()[:devices]
    chosen = list(devices) if isinstance(devices, Iterable) else [devices]
    if not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError(f"devices must be a count or a list like jax.devices(), got {devices!r}.")
    if len(set(chosen)) < len(chosen) or len({device.platform for device in chosen}) != 1:
        raise ValueError(f"devices must be one or more distinct devices of one kind, got {chosen}.")
    return chosen
