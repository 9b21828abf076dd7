"""The Monte Carlo driver. It knows nothing of regression."""

from contextlib import closing
from typing import Any

import jax
import numpy as np

from jaxols.sim._arguments import as_count, as_key
from jaxols.sim._chunks import Trial, compile_chunk, default_size
from jaxols.sim._workers import available_cores, run_chunks

# `fold_in` takes 32 bits of the index; past that, replications would repeat.
_MOST_REPLICATIONS = 2**32 - 1
# One thread keeps an accelerator computing while the other copies results to the host.
_ACCELERATOR_WORKERS = 2


def simulate(
    trial: Trial, key: jax.Array, replications: int, *, chunk_size: int | None = None
) -> Any:
    """Stack `trial(jax.random.fold_in(key, i))` for `i` in `range(replications)`.

    The trial is compiled once and run in chunks, on every core of a CPU or vectorized on an
    accelerator. Replication `i` has the same draws at any chunk size and any run length.

    Args:
        trial: A pure JAX function from a random key to a pytree of arrays.
        key: The run's random key.
        replications: How many times to run the trial.
        chunk_size: Replications in one call of the compiled program; by default at most 256.
            Lower it if an accelerator runs out of memory.

    Returns:
        The trial's pytree, of NumPy arrays with a new first axis of length `replications`.

    Example:
        >>> import jax
        >>> from jaxols import sim
        >>> def trial(key):
        ...     return {"mean": jax.random.normal(key, (25,)).mean()}
        >>> means = sim.simulate(trial, jax.random.key(0), 10_000)["mean"]
        >>> print(means.shape, f"{means.std():.1f}")
        (10000,) 0.2
    """
    if not callable(trial):
        raise TypeError(f"trial must be a function of a random key, got {type(trial).__name__}.")
    key = _run_key(key)
    replications = as_count("replications", replications)
    if replications > _MOST_REPLICATIONS:
        raise ValueError(
            f"replications must be below 2**32, got {replications}. Use several runs and keys."
        )

    on_cpu = all(device.platform == "cpu" for device in key.devices())
    workers = available_cores() if on_cpu else _ACCELERATOR_WORKERS
    if chunk_size is None:
        chunk_size = default_size(replications, workers)
    size = min(as_count("chunk_size", chunk_size), replications)

    # A CPU takes one replication at a time: it stays in cache, and the trial's own LAPACK
    # calls are not batched, which can deadlock on jax 0.10.2.
    run = compile_chunk(trial, key, size, vectorize=not on_cpu)
    chunks = (range(i, min(i + size, replications)) for i in range(0, replications, size))

    stacked: list[np.ndarray] = []
    with closing(run_chunks(run, chunks, workers)) as finished:
        for chunk, results in finished:
            leaves, structure = jax.tree.flatten(results)
            if not stacked:
                stacked = [np.empty((replications, *a.shape[1:]), a.dtype) for a in leaves]
            for whole, part in zip(stacked, leaves, strict=True):
                whole[chunk.start : chunk.stop] = part
    return jax.tree.unflatten(structure, stacked)


def _run_key(key: Any) -> jax.Array:
    key = as_key(key)
    if isinstance(key, jax.core.Tracer):
        raise TypeError(
            "simulate runs on the host and cannot be traced. Call it outside jit, vmap and grad; "
            "inside them, use jax.vmap(trial) over keys."
        )
    if "rbg" in str(jax.random.key_impl(key)):
        raise ValueError(
            "key uses an rbg generator, whose draws change with the batch they are made in. "
            'Use jax.random.key(seed, impl="threefry2x32").'
        )
    return key
