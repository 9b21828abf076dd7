"""What a trial is, as far as its traced program shows: its operations and its constants."""

import functools
import hashlib
import platform
import re
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxols._jax import native
from jaxols.sim._checkpoint.format import checksum
from jaxols.sim._engine.callbacks import Callback
from jaxols.sim._engine.jaxprs import python_function
from jaxols.sim._engine.reach import DATA, reach
from jaxols.sim._engine.trial import Traced

# Parameters that say what an equation is called or where it runs, and not what it computes.
_INCIDENTAL = re.compile(r"name|inline|.*(sharding|layout|mesh|device|donated|compiler).*")


def _pieces(a: np.ndarray) -> Iterator[np.ndarray]:
    """An array in pieces, so that a large one is never copied whole."""
    return (a.flat[start : start + 2**20] for start in range(0, a.size, 2**20))


class _Contents:
    """A digest of the operations and whole numbers, the floats, and the rest of the host's code."""

    def __init__(self, traced: Traced) -> None:
        self.program, self.host = hashlib.sha256(), hashlib.sha256()
        self.floats: list[np.ndarray] = []
        self._seen: set[int] = set()
        self.jaxpr(traced.jaxpr, traced.consts)

    def text(self, *parts: Any) -> None:
        self.program.update(re.sub(r" at 0x[0-9a-fA-F]+", "", repr(parts)).encode())

    def array(self, value: Any) -> None:
        if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        self.text((a := np.asarray(value)).shape)
        if jnp.issubdtype(a.dtype, jnp.inexact):
            self.floats.append(a)
        elif not a.dtype.hasobject:
            for piece in _pieces(a):
                self.program.update(piece.tobytes())

    def jaxpr(self, jaxpr: Any, consts: Any) -> None:
        places = {v: i for i, v in enumerate([*jaxpr.invars, *jaxpr.constvars])}

        def operands(variables: Any) -> None:
            for v in variables:
                self.array(v.val) if isinstance(v, Literal) else self.text(places[v])

        for const in consts:
            self.array(const)
        for equation in jaxpr.eqns:
            self.text(equation.primitive.name, [v.aval.str_short() for v in equation.outvars])
            operands(equation.invars)
            places |= {v: len(places) + i for i, v in enumerate(equation.outvars)}
            for name, value in sorted(equation.params.items()):
                if name == "callback":
                    self.python(python_function(equation))
                elif not _INCIDENTAL.fullmatch(name):
                    self.parameter(value)
        operands(jaxpr.outvars)

    def parameter(self, value: Any) -> None:
        if hasattr(value, "eqns"):
            self.jaxpr(getattr(value, "jaxpr", value), getattr(value, "consts", ()))
        elif isinstance(value, tuple | list):
            self.text(len(value))
            for item in value:
                self.parameter(item)
        elif isinstance(value, set | frozenset):
            self.text(sorted(map(str, value)))
        elif not (callable(value) or hasattr(value, "call_wrapped")):  # no derivative rule
            self.text(value)

    def python(self, function: Any) -> None:
        """What can be seen of a function on the host: its code, and the constants it names."""
        source = function.source if isinstance(function, Callback) else function
        for value in reach(source, self._seen):
            if isinstance(value, str | bytes | int | None):  # as a process's rank or folder is
                self.host.update(repr(value).encode())
            elif isinstance(value, DATA):
                self.array(value)


def digest(traced: Traced) -> str:
    """A hash of the whole trial, down to its constants' last bits."""
    found = _Contents(traced)
    for a in found.floats:
        for piece in _pieces(a):
            found.host.update(piece.tobytes())
    return hashlib.sha256(found.program.digest() + found.host.digest()).hexdigest()


def _projection(a: np.ndarray) -> list[float]:
    """A random projection of `a`, and how far last digits that differ could move it."""
    rng, total, size = np.random.default_rng(0), 0.0, 0.0
    for piece in _pieces(a):
        values = np.nan_to_num(piece.astype(complex).view(float), posinf=1, neginf=-1)
        total += values @ (rng.uniform(1, 2, len(values)) * rng.choice([-1, 1], len(values)))
        size = np.hypot(size, np.hypot.reduce(values))
    return [float(total), float(size) * max(1e-6, 100 * float(jnp.finfo(a.dtype).eps))]


def sketch(traced: Traced, values: Any) -> tuple[str, list[list[float]]]:
    """A summary of the trial for processes to compare, which allows for different last digits."""
    found = _Contents(traced)
    for leaf in jax.tree.leaves(values):
        found.array(leaf)
    return found.program.hexdigest(), list(map(_projection, found.floats))


def alike(first: Any, second: Any) -> bool:
    """Whether two sketches are of one trial."""
    pairs = zip(first[1], second[1], strict=False)
    return first[0] == second[0] and not any(abs(a - b) > slack for (a, slack), (b, _) in pairs)


@functools.cache
def _own_version() -> list[str]:
    """Identifies jaxols's own code, as a trace names its operations but not their formulas."""
    root, sources = Path(native.__file__).parents[1], hashlib.sha256()
    for path in sorted(root.glob("[_c]*/**/*.py")):
        sources.update(path.read_bytes())
    versions = [found.version for found in metadata.distributions(name="jaxols")]
    return [*versions[:1], sources.hexdigest()[:16]]


def fingerprint(trial: str, values: dict[str, Any], device: Any) -> dict[str, Any]:
    """A `digest` with a sweep's traced values, and all else that it or the draws depend on."""
    software = {
        "python": ".".join(platform.python_version_tuple()[:2]),
        "jax": jax.__version__,
        "jaxols": _own_version(),
        "device": device.device_kind,
        "kernel": native.load().name,  # which tells processors that round differently apart
        "threefry_partitionable": getattr(jax.config, "jax_threefry_partitionable", True),
    }
    return {"trial": checksum([trial, values]), "software": software}
