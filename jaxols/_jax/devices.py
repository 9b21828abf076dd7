"""The device that a call will run on, unless its arguments are committed to another."""

import jax


def default_device() -> jax.Device:
    """Unlike `jax.default_backend`, this follows `jax.default_device`."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def platform() -> str:
    return default_device().platform


def device_bytes() -> int | None:
    """The memory that JAX may use there. A CPU does not say."""
    return (default_device().memory_stats() or {}).get("bytes_limit")
