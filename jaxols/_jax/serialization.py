"""Telling `jax.export` how to write down the pytrees that a program takes and returns."""

import dataclasses
import functools
import json
import typing
from typing import Any

import jax


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _is_named_tuple(kind: Any) -> bool:
    return hasattr(kind, "_fields")


def _restore(kinds: list[Any], stored: bytes) -> tuple[Any, ...]:
    """A dataclass's static fields from JSON, which has made lists of their tuples."""
    pairs = zip(kinds, _as_tuples(json.loads(stored)), strict=True)
    return tuple(kind(*value) if _is_named_tuple(kind) else value for kind, value in pairs)


@functools.cache
def make_serializable(kind: Any) -> None:
    """Register a named tuple or dataclass, and those that the annotations of its fields name."""
    for part in typing.get_args(kind):
        make_serializable(part)
    if not (_is_named_tuple(kind) or dataclasses.is_dataclass(kind)):
        return
    name, fields = f"jaxols.{kind.__name__}", dict(kind.__annotations__)
    if _is_named_tuple(kind):
        jax.export.register_namedtuple_serialization(kind, serialized_name=name)
    else:
        static = [fields.pop(f.name) for f in dataclasses.fields(kind) if f.metadata.get("static")]
        jax.export.register_pytree_node_serialization(
            kind,
            serialized_name=name,
            serialize_auxdata=lambda values: json.dumps(values).encode(),
            deserialize_auxdata=functools.partial(_restore, static),
        )
    for field in fields.values():
        make_serializable(field)
