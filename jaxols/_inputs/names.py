"""Column names as arrays, so that they travel with a fit through any transformation.

A name is stored as its 64-bit hash, in two words, and zeros stand for no name. As data and not
as a pytree's structure, other names compile nothing, and no cache can return stale ones.
"""

import hashlib
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxols._inputs import frames
from jaxols._inputs.arrays import data_like, like
from jaxols._inputs.checks import Host, traced, warn

_codes: dict[str, bytes] = {}
_names: dict[bytes, str] = {}


def _code(name: str) -> bytes:
    if name not in _codes:
        code = hashlib.blake2b(name.encode(errors="surrogatepass"), digest_size=8).digest()
        _names[code], _codes[name] = name, code
    return _codes[name]


def encode(labels: Iterable[Any]) -> np.ndarray:
    joined = b"".join(_code(str(label)) for label in labels)
    return np.frombuffer(joined, "<u4").reshape(-1, 2).astype(np.uint32)


def _keys(codes: Host) -> list[bytes]:
    return np.ascontiguousarray(codes, "<u4").reshape(-1, 2).view("V8").ravel().tolist()


def known(codes: Host) -> list[str]:
    """The distinct names behind any batch of codes, for a pickle to carry."""
    return [_names[key] for key in dict.fromkeys(_keys(codes)) if key in _names]


def _are_positions(codes: Host) -> bool:
    """Whether the names are 0, 1, 2..., which pandas gives to columns that have none."""
    return all(_names.get(key) == str(j) for j, key in enumerate(_keys(codes)))


def decode(codes: Host) -> list[str] | None:
    names = [_names.get(key) for key in _keys(codes)]
    return None if None in names or _are_positions(codes) else names  # type: ignore[return-value]


def of_columns(X: Any, p: int) -> np.ndarray:
    if frames.is_frame(X):
        return encode(frames.column_names(X))
    formula = getattr(X, "design_info", None) or getattr(X, "model_spec", None)  # in an array
    return np.zeros((p, 2), np.uint32) if formula is None else encode(formula.column_names)


def _listed(names: Iterable[Any]) -> str:
    shown = [repr(name) for name in names]
    return ", ".join(shown[:5]) + ", ..." * (len(shown) > 5)


def _order(name: str, labels: list[Any], codes: Host, spare: int) -> list[int] | None:
    """Where each of the fit's columns is among `labels`; None to go by position."""
    given, wanted = _keys(encode(labels)), _keys(codes)
    same_width = len(given) == len(wanted) + spare
    if not np.any(codes) or (same_width and given[: len(wanted)] == wanted):
        return None
    place = {key: j for j, key in enumerate(given)}
    absent = [_names.get(key) for key in wanted if key not in place]
    if (absent or not same_width) and (_are_positions(codes) or _are_positions(encode(labels))):
        return None
    ours = {name.strip().casefold() for name in known(codes)}
    if absent and (not same_width or any(str(a).strip().casefold() in ours for a in labels)):
        raise ValueError(
            f"{name} must have shape and names like X, but lacks X's columns {_listed(absent)}."
        )
    if absent:
        warn(
            f"{name} has none of X's names {_listed(absent)}, so its own columns "
            f"({_listed(labels)}) are taken by position. Rename them, or pass {name} as an array."
        )
        return None
    order = [place[key] for key in wanted]
    if not len(order) == len(set(order)) == sum(map(set(wanted).__contains__, given)):
        raise ValueError(
            f"{name} cannot be matched to X's columns, as a name is repeated. Give them in X's "
            "order, or rename them."
        )
    return order + sorted(set(range(len(given))) - set(order)) * bool(spare)


@jax.jit
def _find(wanted: Array, among: Array) -> tuple[Array, Array]:
    """The first place of each wanted name, and how many places it has."""
    same = jnp.all(wanted[:, None] == among[None], axis=2)
    return same.argmax(1), same.sum(1)


@jax.jit
def _traced_order(given: Array, codes: Array, counting: Array) -> tuple[Array, Array]:
    """`_order` for the names in a traced fit, and whether it would raise no error."""
    (places, found), (_, uses) = _find(codes, given), _find(given, codes)
    by_name = jnp.all(found > 0) & jnp.any(given[: len(codes)] != codes)
    places = jnp.append(places, uses.argmin())[: len(given)]
    distinct = jnp.all(found == 1) & jnp.all(uses <= 1)
    unnamed = jnp.all(codes == counting[: len(codes)]) | jnp.all(given == counting)
    partly = jnp.any(found > 0) & jnp.any(found == 0) & ~unnamed
    return jnp.where(by_name, places, jnp.arange(len(given))), (distinct | ~by_name) & ~partly


def _matched(name: str, value: Any, codes: Host, other: Array, axis: int, spare: int) -> Array:
    convert = data_like if axis else like
    across = frames.is_frame(value) and axis == -1
    if not (across or frames.has_index(value)) or not len(codes):
        return convert(name, value, other)
    labels = frames.column_names(value) if across else list(value.index)
    if not traced(codes):
        if (order := _order(name, labels, codes, spare)) is not None:
            value = frames.select(value, order) if across else value.iloc[order]
        return convert(name, value, other)
    array = convert(name, value, other)
    if len(labels) != len(codes) + spare:
        return array  # for its shape to be refused
    places, ok = _traced_order(encode(labels), codes, encode(range(len(labels))))
    return jnp.where(ok, jnp.take(array, places, axis), jnp.nan)


def in_order_of(name: str, frame: Any, codes: Host) -> Any:
    """A frame with its columns in the order of these names, if it has them."""
    order = _order(name, frames.column_names(frame), codes, 0)
    return frame if order is None else frames.select(frame, order)


def rows_like(name: str, value: Any, codes: Host, other: Array, intercept: bool = False) -> Array:
    """New rows in `other`'s dtype, with X's columns in X's order if both have names."""
    return _matched(name, value, codes, other, -1, int(intercept))


def coefs_like(name: str, value: Any, codes: Host, other: Array, intercept: bool) -> Array:
    """Coefficients in the order of X's columns. An intercept may have any name, and goes last."""
    return _matched(name, value, codes, other, 0, int(intercept))


def _items(value: Any) -> list[Any]:
    if isinstance(value, str) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
        return [value]
    if frames.is_a(value, "pyarrow", "Array", "ChunkedArray"):
        return value.to_pylist()  # type: ignore[attr-defined]
    return list(value)


def _position(name: str, item: Any, codes: Host) -> Any:
    """The position of a column that is named or numbered; -1 for a name that a traced fit lacks."""
    size, named = len(codes), traced(codes) or np.any(codes)
    if isinstance(item, str) or (isinstance(item, tuple) and named):
        if traced(codes):
            (place,), (found,) = _find(encode([item]), codes)
            return jnp.where(found == 1, place, -1)
        if not named:
            raise TypeError(
                f"{name} must hold integer column indices, as X has no names; got {item!r}."
            )
        places = np.flatnonzero(np.all(np.asarray(codes) == encode([item]), axis=1))
        if len(places) != 1:
            raise ValueError(
                f"{name} names {item!r}, but X has {len(places) or 'no'} columns of that name. "
                f"Its columns are {_listed(known(codes))}."
            )
        return int(places[0])
    if np.ndim(item) or np.ma.is_masked(item) or np.asarray(item).dtype.kind not in "iu":
        raise TypeError(
            f"{name} must be a sequence of integer column indices, or of names; got {item!r}."
        )
    if not -size <= int(item) < size:
        raise ValueError(f"{name} has index {item}, out of range for {size} columns.")
    return int(item) % size


def positions(name: str, value: Any, codes: Host) -> tuple[Any, ...]:
    """Distinct columns, given by names or by positions, which may count from the end."""
    if traced(value):
        raise TypeError(f"{name} must be static: close over it, or mark it static in jax.jit.")
    items = _items(np.asarray(value) if isinstance(value, Array) else value)
    if isinstance(value, set | frozenset):
        items.sort(key=lambda item: (1, str(item)) if isinstance(item, str | tuple) else (0, item))
    found = tuple(_position(name, item, codes) for item in items)
    if not traced(found) and len(set(found)) < len(found):
        shown = [item if isinstance(item, str | tuple) else int(item) for item in items]
        raise ValueError(f"{name} repeats a column: {shown}. List each once.")
    return found


def _is_name(item: Any) -> bool:
    return any(isinstance(part, str) for part in (item if isinstance(item, tuple) else [item]))


def contrasts_like(value: Any, codes: Host, other: Array, intercept: bool) -> Array:
    """Rows of contrasts, or a unit row for each name, where "intercept" names the intercept."""
    items = [] if isinstance(value, Array) or frames.is_frame(value) else _items(value)
    if not items or not all(map(_is_name, items)):
        return rows_like("contrasts", value, codes, other, intercept)
    if intercept and "intercept" in items:
        codes = (jnp if traced(codes) else np).vstack([codes, encode(["intercept"])])
    places = jnp.array(positions("contrasts", items, codes))[:, None]
    units = (places == jnp.arange(len(other))[None]).astype(other.dtype)
    return jnp.where(places < 0, jnp.nan, units)
