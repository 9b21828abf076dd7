"""How a run is cut into chunks, and the one compiled program that computes any of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Trial = Callable[[jax.Array], Any]

# Long enough to hide the cost of a dispatch, short enough for an interrupt to be prompt.
_LARGEST_DEFAULT = 256
# Several chunks a worker keep every core busy when some trials take longer than others.
_CHUNKS_PER_WORKER = 4


def default_size(replications: int, workers: int) -> int:
    """A chunk size that splits the run evenly, so that little of the last chunk is padding."""
    chunks = max(_CHUNKS_PER_WORKER * workers, -(-replications // _LARGEST_DEFAULT))
    return -(-replications // chunks)


def compile_chunk(
    trial: Trial, key: jax.Array, size: int, *, vectorize: bool
) -> Callable[[range], Any]:
    """Compile `trial` into a function from at most `size` indices to their results on the host.

    Tracing happens here, in the caller's thread, so the caller's JAX settings are the ones used.
    """

    def replicate(key: jax.Array, first: jax.Array, count: jax.Array) -> Any:
        # A short chunk repeats its last replication, so that it needs no program of its own.
        indices = first + jnp.minimum(jnp.arange(size, dtype=jnp.uint32), count - 1)

        def one(index: jax.Array) -> Any:
            return trial(jax.random.fold_in(key, index))

        results = jax.vmap(one)(indices) if vectorize else jax.lax.map(one, indices)
        _check_results(results)
        return results

    program = jax.jit(replicate).lower(key, np.uint32(0), np.uint32(size)).compile()
    x64 = jax.config.read("jax_enable_x64")

    def run(indices: range) -> Any:
        # `jax.enable_x64` holds for one thread only, and this may be called from another.
        with jax.enable_x64(x64):
            results = program(key, np.uint32(indices.start), np.uint32(len(indices)))
            return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(indices)], results)

    return run


def _check_results(results: Any) -> None:
    leaves = jax.tree.leaves(results)
    if not leaves:
        raise ValueError("trial returned no arrays. Return an array, or a pytree of arrays.")
    if any(jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in leaves):
        raise TypeError(
            "trial returned a random key, which NumPy cannot hold. "
            "Return jax.random.key_data(key) in its place."
        )
