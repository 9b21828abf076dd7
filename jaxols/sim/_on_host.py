"""A NumPy, SciPy or scikit-learn function as a step of a trial."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxols import _inputs
from jaxols.sim._engine.callbacks import call_back, current_replication


def _plain(a: Any) -> Any:
    return jax.random.key_data(a) if jax.dtypes.issubdtype(a.dtype, jax.dtypes.prng_key) else a


def _conformed(found: Any, structure: Any, shapes: list[jax.ShapeDtypeStruct]) -> list[np.ndarray]:
    if isinstance(found, tuple | list) and len(found) == len(structure.children()) > 0:
        found = _as_container(found, structure)
    arrays = [np.asarray(a) for a in structure.flatten_up_to(found)]
    for a, like in zip(arrays, shapes, strict=True):
        whole = a.dtype.kind == "f" and np.array_equal(a, np.round(a)) and np.isfinite(a).all()
        fits = np.can_cast(a.dtype, like.dtype, "same_kind") or whole or a.dtype.kind in "iu"
        if a.shape != like.shape or not fits:
            raise ValueError(
                f"the function returned {a.dtype}{list(a.shape)}, but result declares "
                f"{like.dtype}{list(like.shape)}"
            )
    return [a.astype(like.dtype) for a, like in zip(arrays, shapes, strict=True)]


def _as_container(found: Any, structure: Any) -> Any:
    """SciPy's results are tuples of classes of its own, which a plain tuple should describe."""
    kind = structure.node_data()[0]
    return kind(found) if kind in (tuple, list) else found


def _missing(like: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.full(like.shape, np.nan if jnp.issubdtype(like.dtype, jnp.inexact) else 0, like.dtype)


def on_host(function: Callable[..., Any], result: Any) -> Callable[..., Any]:
    """Make a Python function a step of a trial, with any number of workers and on any device.

    The function gets NumPy arrays of its own at the run's precision, and a random key as its
    `uint32` data, which `np.random.default_rng` takes. Arguments that are not JAX arrays reach it
    as they are. Several threads call it at once, so it must share no mutable state between calls.

    If it raises, or returns other shapes, the floats of that replication that depend on it are NaN.
    Where a loop, a product or `vmap` hides which entries of an array do, all of them are. Integers
    and booleans that depend on it are meaningless, and a sweep's table has NaN in their place.
    Every call that returns such results warns once, with the count, the first message and the
    replication to replay. Outside `simulate` and `sweep`, as in that replay, it raises.

    Args:
        function: A function of arrays, or of pytrees of them.
        result: The shapes and dtypes that it returns, as for `jax.pure_callback`: a pytree of
            `jax.ShapeDtypeStruct` or of arrays. What it returns is cast to those dtypes.

    Example:
        >>> import jax
        >>> import numpy as np
        >>> from jaxols import sim
        >>> median = sim.on_host(np.median, jax.ShapeDtypeStruct((), float))
        >>> def trial(key):
        ...     return median(jax.random.normal(key, (25,)))
        >>> print(f"{sim.simulate(trial, jax.random.key(0), 1000).std():.2f}")
        0.25
    """
    if not callable(function):
        raise TypeError(f"function must be callable, got {type(function).__name__}.")
    declared, structure = jax.tree.flatten(result)
    if not declared or not all(hasattr(a, "shape") and hasattr(a, "dtype") for a in declared):
        raise TypeError(
            "result must be a jax.ShapeDtypeStruct or an array, or a pytree of them, such as "
            f"jax.ShapeDtypeStruct((), float); got {result!r}."
        )

    @functools.wraps(function, updated=())
    def step(*args: Any, **kwargs: Any) -> Any:
        shapes = [
            jax.ShapeDtypeStruct(a.shape, jax.dtypes.canonicalize_dtype(a.dtype)) for a in declared
        ]
        leaves, arguments = jax.tree.flatten((args, kwargs))
        count = len(leaves)
        arrays = [_plain(a) for a in leaves if isinstance(a, jax.Array)]
        fixed = {i: a for i, a in enumerate(leaves) if not isinstance(a, jax.Array)}

        def call(*arrays: np.ndarray) -> list[np.ndarray]:
            given = iter(arrays)
            filled = [fixed[i] if i in fixed else next(given) for i in range(count)]
            args, kwargs = jax.tree.unflatten(arguments, filled)
            return _conformed(function(*args, **kwargs), structure, shapes)

        def guarded(index: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
            try:
                return call(*arrays)
            except Exception as error:
                message = f"{type(error).__name__}: {error}"[:500]
                failures.setdefault(int(index), {}).setdefault(guarded, message)
                return [_missing(like) for like in shapes]

        source = function, *fixed.values()
        if replication := current_replication():
            failures = replication.failures
            found = call_back(guarded, source, shapes, replication.index, *arrays)
        elif _inputs.traced(arrays):
            found = call_back(call, source, shapes, *arrays)
        else:
            found = [jnp.asarray(a) for a in call(*map(np.array, arrays))]
        return jax.tree.unflatten(structure, found)

    return step
