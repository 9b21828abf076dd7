"""The float32 draws of `jax.random.normal`, in half its time on a CPU.

There JAX runs Threefry's rounds as a loop over whole arrays; written out, they are one pass.
The generator is that of Salmon, Moraes, Dror and Shaw (2011).
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_PARITY = np.uint32(0x1BD11BDA)
_ROTATIONS = (17, 29, 16, 24), (13, 15, 26, 6)


def _threefry(words: Array, counters: Array) -> Array:
    schedule = words[0], words[1], words[0] ^ words[1] ^ _PARITY
    x, y = schedule[0], schedule[1] + counters
    for i in range(1, 6):
        for turn in _ROTATIONS[i % 2]:
            x += y
            y = x ^ (y << turn | y >> 32 - turn)
        x, y = x + schedule[i % 3], y + schedule[(i + 1) % 3] + np.uint32(i)
    return x ^ y


@functools.partial(jax.jit, static_argnums=(1, 2))
def normal(key: Array, shape: tuple[int, int], dtype: np.dtype) -> Array:
    size = math.prod(shape)
    if str(jax.random.key_impl(key)) != "threefry2x32" or size >= 2**31:
        return jax.random.normal(key, shape, jnp.float32).astype(dtype)
    # Joining two halves makes the compiler store the bits, and not compute them for each use.
    half = jnp.arange(-(-size // 2), dtype=jnp.uint32)
    words = jax.random.key_data(key)
    bits = jnp.concatenate([_threefry(words, half), _threefry(words, half + len(half))])[:size]
    one_to_two = lax.bitcast_convert_type(bits >> 9 | 0x3F800000, jnp.float32)
    uniform = 2 * (one_to_two - 1) - np.nextafter(np.float32(1), np.float32(0))
    return (math.sqrt(2) * lax.erf_inv(uniform)).reshape(shape).astype(dtype)
