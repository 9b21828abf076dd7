"""The Monte Carlo driver. It knows nothing of regression."""

import os
from collections.abc import Sequence
from typing import Any

import jax

from jaxols.sim._arguments import Options, check_options
from jaxols.sim._checkpoint.files import as_folder
from jaxols.sim._engine.trial import Trial
from jaxols.sim._pipeline import Condition, check_fits, pipeline, trace
from jaxols.sim._results import warn_of_failures


def simulate(
    trial: Trial,
    key: jax.Array,
    replications: int,
    *,
    chunk_size: int | None = None,
    devices: int | Sequence[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    workers: int | None = None,
    trust_checkpoint: bool = False,
) -> Any:
    """Stack `trial(jax.random.fold_in(key, i))` for `i` in `range(replications)`.

    The trial is compiled once and run in chunks, on every core of a CPU or vectorized on
    accelerators. Replication `i` has the same draws however the run is split. It runs on the host,
    so inside a transformation use `jax.vmap` over keys instead.

    A CPU vectorizes a trial whose arrays are at most 16 KiB and that has no LAPACK call, callback,
    `cond` or long loop. Constants of 64 KiB or more are passed in and not compiled in, unless a
    `jit` inside a loop or a branch holds them.

    Args:
        trial: A pure JAX function from a random key to a pytree of arrays. A draw from `np.random`,
            or from a generator that it names, gets a warning. If it also uses its key, one inside
            `jit`, or from a generator that is new or that another object holds, goes unnoticed.
        key: The run's random key. `rbg` is refused, as its draws depend on the batch, and a key of
            32 bits gets a warning.
        replications: How many times to run the trial.
        chunk_size: The most replications in one call of the compiled program. By default a
            chunk fits the device's memory and takes about a tenth of a second. A device returns
            about 4 MiB or 65,536 replications from one at most.
        devices: A list of devices or a count; by default all. After
            `jax.distributed.initialize`, make the same call in every process.
        checkpoint: A folder in which results are saved every few seconds. The same call resumes
            the run, and a larger `replications` extends it.
        progress: Whether to show a bar; by default only in a terminal or a notebook.
        workers: The threads that compute chunks in this process. By default there is one for each
            core that the CPU affinity and the cgroup's quota allow, up to 32 and to what fits in
            memory; for accelerators, two.
        trust_checkpoint: Resume without replaying stored replications, whatever has changed. The
            key and the results' shapes must still match. It holds for this call alone.

    Returns:
        The trial's pytree, of NumPy arrays with a new first axis of length `replications`.
        Random keys come back as JAX key arrays.

    Raises:
        ValueError: The checkpoint is damaged, or comes from another key or trial.
        OSError: The checkpoint cannot be written, or another run is writing it.

    Example:
        >>> import jax
        >>> from jaxols import sim
        >>> def trial(key):
        ...     return {"mean": jax.random.normal(key, (25,)).mean()}
        >>> means = sim.simulate(trial, jax.random.key(0), 10_000)["mean"]
        >>> print(means.shape, f"{means.std():.1f}")
        (10000,) 0.2
    """
    options = check_options(
        trial, Options(key, replications, chunk_size, devices, progress, workers, trust_checkpoint)
    )
    folder = None if checkpoint is None else as_folder(checkpoint)
    with pipeline(options, 1) as runs:
        traced = trace(trial, options.key)
        check_fits(traced.layout.row_bytes * options.replications)
        results = runs.run(Condition(traced, folder=folder))
    warn_of_failures([("", results)])
    return jax.tree.unflatten(
        traced.structure, traced.layout.with_keys(results.marked(traced.layout))
    )
