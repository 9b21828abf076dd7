"""What a trial returns, described in plain data so that it can be stored and rebuilt."""

import math
from collections import namedtuple
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import DictKey, GetAttrKey

from jaxols._inputs import warn


class Leaf(NamedTuple):
    """One array of one replication. A random key is held as its data, with its generator."""

    dtype: np.dtype
    shape: tuple[int, ...]
    key_impl: str | None = None


class Layout(NamedTuple):
    """A pytree's containers as JSON, in which an array is its position in `leaves`."""

    tree: Any
    leaves: tuple[Leaf, ...]

    @property
    def row_bytes(self) -> int:
        return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in self.leaves)

    @property
    def names(self) -> list[str]:
        """Each leaf's path, joined by dots. One that starts with no name starts with `value`."""
        named = isinstance(self.tree, dict) and self.tree["kind"] in ("dict", "record")
        found = dict(_paths(self.tree, () if named else ("value",)))
        return [found[i] for i in range(len(self.leaves))]

    @property
    def public(self) -> dict[str, int]:
        """The positions of the leaves that no private field holds, by name."""
        return {name: i for i, name in enumerate(self.names) if "._" not in f".{name}"}

    def empty(self, rows: int) -> list[np.ndarray]:
        return [np.empty((rows, *leaf.shape), leaf.dtype) for leaf in self.leaves]

    def with_keys(self, arrays: Sequence[Any]) -> list[Any]:
        """`arrays`, with key data turned back into keys."""
        return [
            jax.random.wrap_key_data(array, impl=leaf.key_impl) if leaf.key_impl else array
            for leaf, array in zip(self.leaves, arrays, strict=True)
        ]

    def rebuild(self, arrays: Sequence[np.ndarray]) -> Any:
        """The pytree, made of built-in containers and named tuples: no class is imported."""
        return _rebuild(self.tree, self.with_keys(arrays))


class Failure(NamedTuple):
    """A replication whose host step raised: the first error, and the results that depend on it."""

    message: str
    leaves: list[int]


class Stacked(NamedTuple):
    """Each leaf of some replications, and the failures among them by their number."""

    arrays: list[np.ndarray]
    failures: dict[int, Failure]

    def listed(self, span: range) -> list[Any]:
        """The failures within `span`, as JSON."""
        return [[i, *failure] for i, failure in self.failures.items() if i in span]

    def marked(self, layout: Layout) -> list[np.ndarray]:
        """The leaves, as floats with NaN where a failure has spoiled integers or booleans."""
        arrays = list(self.arrays)
        for leaf, array in enumerate(arrays):
            rows = [i for i, failure in self.failures.items() if leaf in failure.leaves]
            if rows and array.dtype.kind in "biu" and not layout.leaves[leaf].key_impl:
                arrays[leaf] = array.astype(float)
                arrays[leaf][rows] = np.nan
        return arrays

    def note(self, listed: list[Any]) -> None:
        self.failures.update({i: Failure(*failure) for i, *failure in listed})


def warn_of_failures(runs: Sequence[tuple[str, Stacked]]) -> None:
    """Give one warning for all the failed host steps of these named runs."""
    failed = [(shown, run.failures) for shown, run in runs if run.failures]
    if failed:
        count, (shown, failures) = sum(len(each) for _, each in failed), failed[0]
        i = min(failures)
        warn(
            f"A step on the host failed in {count} replication{'s' * (count > 1)}. What depends on "
            "it is NaN there, so integers and booleans that do have become floats. "
            f"The first was replication {i}{f' of {shown}' * bool(shown)}: "
            f"{failures[i].message}. Replay it by calling the trial with "
            f"jax.random.fold_in(key, {i})."
        )


def flatten(results: Any, *, on_host: bool = False) -> tuple[list[Any], Layout]:
    """A trial's results as arrays that NumPy can hold, and their layout."""
    arrays, leaves = [], []
    for value in jax.tree.leaves(results):
        if not isinstance(
            value, jax.Array | np.ndarray | np.number | np.bool_ | int | float | complex
        ):
            raise TypeError(
                f"trial returned a {type(value).__name__}. Return an array, or a pytree of arrays."
            )
        array, impl = (
            value if isinstance(value, np.ndarray) and on_host else jnp.asarray(value),
            None,
        )
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            array, impl = jax.random.key_data(array), str(jax.random.key_impl(array))
        arrays.append(array)
        leaves.append(Leaf(np.dtype(array.dtype), array.shape, impl))
    if not arrays:
        raise ValueError("trial returned no arrays. Return an array, or a pytree of arrays.")
    return arrays, Layout(_describe(results, iter(range(len(arrays)))), tuple(leaves))


def _describe(node: Any, positions: Iterator[int]) -> Any:
    if node is None:
        return None
    if jax.tree_util.all_leaves([node]):
        return next(positions)
    children, _ = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    steps = [path[0] for path, _ in children]
    items = [_describe(child, positions) for _, child in children]
    if isinstance(node, dict) or (steps and all(isinstance(step, DictKey) for step in steps)):
        keys = [_plain_key(getattr(step, "key", i)) for i, step in enumerate(steps)]
        return {"kind": "dict", "keys": keys, "items": items}
    if steps and all(isinstance(step, GetAttrKey) for step in steps):
        keys = [step.name for step in steps]
        return {"kind": "record", "name": type(node).__name__, "keys": keys, "items": items}
    return {"kind": "list" if isinstance(node, list) else "tuple", "items": items}


def _plain_key(key: Any) -> Any:
    if isinstance(key, np.generic):
        key = key.item()
    if isinstance(key, tuple):
        return [_plain_key(part) for part in key]
    plain = key is None or type(key) in (str, int, bool)
    return key if plain or (type(key) is float and math.isfinite(key)) else str(key)


def _hashable(key: Any) -> Any:
    return tuple(map(_hashable, key)) if isinstance(key, list) else key


def _paths(node: Any, path: tuple[str, ...]) -> Iterator[tuple[int, str]]:
    if isinstance(node, int):
        yield node, ".".join(path)
    elif node is not None:
        keys = node.get("keys", range(len(node["items"])))
        for key, item in zip(keys, node["items"], strict=True):
            yield from _paths(item, (*path, str(_hashable(key))))


def _rebuild(node: Any, leaves: Sequence[Any]) -> Any:
    if node is None:
        return None
    if isinstance(node, int):
        return leaves[node]
    items = [_rebuild(item, leaves) for item in node["items"]]
    if node["kind"] in ("list", "tuple"):
        return items if node["kind"] == "list" else tuple(items)
    if node["kind"] == "record":
        try:
            return namedtuple(node["name"], node["keys"])(*items)
        except ValueError:
            pass  # A named tuple cannot have a field such as `_cache`, but a dict can.
    return dict(zip(map(_hashable, node["keys"]), items, strict=True))
