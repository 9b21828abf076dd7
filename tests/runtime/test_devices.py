"""What depends on the device that a call will run on."""

import types

import jax
import numpy as np
import pytest

from jaxols._jax import batch, devices, native
from lowerings import needs_kernel


@needs_kernel
@pytest.mark.parametrize("chosen", ["cpu", jax.devices("cpu")[0]], ids=["name", "device"])
def test_a_cpu_that_is_chosen_beside_a_gpu_gets_the_kernel(monkeypatch, chosen):
    def beside_a_gpu(backend=None, found=jax.local_devices):
        return found(backend=backend) if backend else [types.SimpleNamespace(platform="gpu")]

    monkeypatch.setattr(jax, "local_devices", beside_a_gpu)
    assert not native.in_use()
    with jax.default_device(chosen):
        assert native.in_use()


@pytest.mark.parametrize(
    ("memory", "dtype", "slices"), [(60e9, "float64", 1), (6e9, "float32", 4), (6e9, "float64", 7)]
)
def test_a_batch_is_sliced_only_as_the_memory_demands(monkeypatch, memory, dtype, slices):
    monkeypatch.setattr(devices, "device_bytes", lambda: memory)
    X = np.broadcast_to(np.zeros((), dtype), (8192, 100, 200))
    assert batch._slices(batch.Batch((8192,)), X) == slices
