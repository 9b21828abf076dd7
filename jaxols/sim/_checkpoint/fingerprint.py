"""Where stored results came from: the traced program, the software and the machine."""

import functools
import hashlib
import os
import platform
import re
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxols._inputs import limits
from jaxols._runtime import native
from jaxols.sim._engine.callbacks import Callback
from jaxols.sim._engine.jaxprs import python_function
from jaxols.sim._engine.reach import DATA, reach
from jaxols.sim._engine.runner import Runner
from jaxols.sim._engine.trial import Traced

# Parameters that say what an equation is called or where it runs, and not what it computes.
_INCIDENTAL = re.compile(r"name|inline|.*(sharding|layout|mesh|device|donated|compiler).*")
_LAST_DIGITS = re.compile(r"XLA_FLAGS|(OPENBLAS|MKL|BLIS|OMP|NPY|ONEDNN)_.*")


class _Hasher:
    """Two digests: of the operations, and of the constants down to their last bit."""

    def __init__(self) -> None:
        self.program, self.constants = hashlib.sha256(), hashlib.sha256()
        self._seen: set[int] = set()

    def text(self, *parts: Any) -> None:
        self.program.update(re.sub(r" at 0x[0-9a-fA-F]+", "", repr(parts)).encode())

    def array(self, value: Any) -> None:
        """A computed constant has other last digits on another machine."""
        if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        a = np.asarray(value)
        if a.dtype.hasobject:
            return
        rough = f"{a.item():.4g}" if a.ndim == 0 and a.dtype.kind in "fc" else a.ndim or a.item()
        self.text(a.shape, rough)
        for start in range(0, a.size, 2**20):  # in pieces, as it may be large and not contiguous
            self.constants.update(a.flat[start : start + 2**20].tobytes())

    def jaxpr(self, jaxpr: Any, consts: Any) -> None:
        places = {v: i for i, v in enumerate([*jaxpr.invars, *jaxpr.constvars])}

        def operands(variables: Any) -> None:
            for v in variables:
                self.array(v.val) if hasattr(v, "val") else self.text(places[v])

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
            if isinstance(value, DATA):
                self.text(value) if isinstance(value, str | bytes | None) else self.array(value)


def digests(traced: Traced) -> dict[str, str]:
    hasher = _Hasher()
    hasher.jaxpr(traced.jaxpr, traced.consts)
    return {"program": hasher.program.hexdigest(), "constants": hasher.constants.hexdigest()}


@functools.cache
def _own_sources() -> str:
    """The formulas behind the primitive are not in a traced program."""
    root, digest = Path(native.__file__).parents[1], hashlib.sha256()
    for path in sorted(
        p for part in ("_runtime", "_factor", "_design") for p in root.glob(f"{part}/*.py")
    ):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _version() -> str:
    try:
        return metadata.version("jaxols")
    except metadata.PackageNotFoundError:
        return "unknown"


def fingerprint(traced: Traced) -> dict[str, Any]:
    """The digests, and all besides the trial that they or its draws depend on."""
    software = {
        "python": ".".join(platform.python_version_tuple()[:2]),
        "jax": jax.__version__,
        "jaxols": [_version(), _own_sources()],
        "threefry_partitionable": getattr(jax.config, "jax_threefry_partitionable", True),
        "traced": sorted(traced.values),
    }
    return digests(traced) | {"software": software}


@functools.cache
def _processor() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
    except OSError:
        return platform.processor()
    return repr([line for line in lines if re.match("model|flags|Features|CPU part", line)])


def environment(runner: Runner) -> dict[str, Any]:
    """Everything else that is known to move a result's last digits."""
    settings = sorted(item for item in os.environ.items() if _LAST_DIGITS.fullmatch(item[0]))
    options = getattr(jax.config, "jax_disable_most_optimizations", None)
    rest = repr((_processor(), settings, options, np.__version__, metadata.version("scipy")))
    return {
        "platform": runner.devices[0].platform,
        "device": runner.devices[0].device_kind,
        "devices": len(runner.devices),
        "cores": len(limits.affinity()),
        "kernel": [native.load().name, native.load().sources],
        "machine": platform.machine(),
        "width": runner.program.width,
        "settings": hashlib.sha256(rest.encode(errors="replace")).hexdigest()[:16],
    }
