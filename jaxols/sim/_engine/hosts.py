"""The devices of a run, and the processes that hold them.

Each process computes on its own devices. They meet in the calling thread, while their workers go
on, so every process issues its collectives in the same order.
"""

import hashlib
import json
import socket
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxols._inputs import limits
from jaxols.sim._arguments import as_count

_PIECE_BYTES = 2**25
_SHORT_BYTES = 2**12
_SHARED_ERRORS = (ValueError, OSError, MemoryError, RuntimeError)


def described(error: BaseException) -> dict[str, Any]:
    """An error as JSON, for `rebuilt` to raise in the other processes."""
    kinds = [i for i, kind in enumerate(_SHARED_ERRORS) if isinstance(error, kind)]
    return {"kind": [*kinds, -1][0], "text": str(error) or type(error).__name__}


def rebuilt(error: dict[str, Any], rank: int) -> Exception:
    return _SHARED_ERRORS[error["kind"]](f"In process {rank}: {error['text']}")


class Hosts:
    def __init__(self, devices: Any) -> None:
        chosen = _as_devices(devices)
        self.devices = [d for d in chosen if d.process_index == jax.process_index()]
        alone = len(self.devices) == len(chosen)
        if not alone and len({d.process_index for d in chosen}) < jax.process_count():
            raise ValueError(
                "devices must include a device of every process, or only this process's own."
            )
        if not alone and len(set(Counter(d.process_index for d in jax.devices()).values())) > 1:
            raise ValueError("The processes must have equally many devices, or JAX cannot gather.")
        self.size = 1 if alone else jax.process_count()
        self.rank = 0 if alone else jax.process_index()
        # Processes that a launcher has not pinned share their machine's cores.
        places = self.exchange(repr((socket.gethostname(), limits.affinity())).encode())
        share = len(limits.affinity()) // places.count(places[self.rank])
        self.cores = max(1, min(share, limits.cores()))

    def agree(self, run: Any) -> None:
        """Check that every process was asked for the same run."""
        if len(set(self.exchange(hashlib.sha256(repr(run).encode()).digest()))) > 1:
            raise ValueError(
                "The processes differ in their key, replications or result shapes. Make the same "
                "call in each, or pass devices=jax.local_devices() to run them separately."
            )

    def gather(self, value: Any) -> list[Any]:
        """Send a JSON value to all processes, and return each one's."""
        return list(map(json.loads, self.exchange(json.dumps(value).encode())))

    def lead(self, task: Callable[..., Any], *args: Any) -> Any:
        """Run `task` in the first process. All get its result, which is JSON, or its error."""
        if self.size == 1:
            return task(*args)
        reply: dict[str, Any] = {}
        if self.rank == 0:
            try:
                reply = {"result": task(*args)}
            except Exception as error:
                self.gather({"error": described(error)})
                raise
        reply = self.gather(reply)[0]
        if "error" in reply:
            raise rebuilt(reply["error"], 0)
        return reply["result"]

    def share(self, arrays: Sequence[np.ndarray], span: range) -> None:
        """Copy the first process's rows to the others."""
        if self.size == 1:
            return
        piece = _PIECE_BYTES // self.size
        for array in arrays:
            data = array[span.start : span.stop].reshape(-1).view(np.uint8)
            for start in range(0, len(data), piece):
                part = data[start : start + piece]
                sent = self.exchange(b"" if self.rank else part.tobytes())[0]
                part[:] = np.frombuffer(sent, np.uint8)

    def exchange(self, message: bytes) -> list[bytes]:
        """Send a message to all processes, and return each one's. Bytes survive x64 being off."""
        if self.size == 1:
            return [message]
        framed = len(message).to_bytes(8, "little") + message
        rows = _gather(framed[:_SHORT_BYTES], _SHORT_BYTES)
        ends = [8 + int.from_bytes(row[:8].tobytes(), "little") for row in rows]
        if max(ends) > _SHORT_BYTES:
            # Each new length compiles, so there are few of them.
            rows = _gather(framed, 1 << (max(ends) - 1).bit_length())
        return [row[8:end].tobytes() for row, end in zip(rows, ends, strict=True)]


def _gather(data: bytes, length: int) -> np.ndarray:
    return multihost_utils.process_allgather(np.frombuffer(data.ljust(length, b"\0"), np.uint8))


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
