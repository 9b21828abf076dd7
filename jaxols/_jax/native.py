"""Finding and loading the native kernel. Without it, every operation has its plain lowering."""

import ctypes
import functools
import hashlib
import itertools
import os
import re
import threading
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import jax

from jaxols._jax.devices import platform

INSTRUCTION_SETS = ("avx512", "avx2", "portable")  # fastest first
_LAPACK_ORDER = 256  # as in kernel/lapack.h
# In the order of kernel/lapack.h, with what their arguments point to: char, int or double.
_LAPACK = {
    "dgeqrf": "iididdii",
    "dgeqp3": "iidiiddii",
    "dorgqr": "iiididdii",
    "dgesdd": "ciididdididiii",
}
_HERE = Path(__file__).parent
_SOURCES = _HERE.parent / "_linalg" / "kernel"
_loading = threading.Lock()


class Kernel(NamedTuple):
    """The kernel in use. With `name` "none" there is no target, and `reason` says why."""

    name: str
    reason: str = ""
    target: str | None = None
    sources: str = ""  # a digest, which changes whenever the last digits may

    def __str__(self) -> str:
        return f"{self.name} ({self.reason})" if self.reason else self.name


def _source_digest() -> str | None:
    """As CMakeLists.txt computes it. A wheel has no sources, and so cannot be out of date."""
    sources = sorted([*_SOURCES.glob("*.h"), *_SOURCES.glob("*.cc")])
    digests = "".join(hashlib.sha256(path.read_bytes()).hexdigest() for path in sources)
    return hashlib.sha256(digests.encode()).hexdigest() if sources else None


@functools.cache
def _library(name: str) -> ctypes.CDLL:
    """An editable install keeps its libraries with the distribution, away from the source."""
    file = f"kernel-{name}.so"
    installed = (d.locate_file("jaxols/_jax") for d in metadata.distributions(name="jaxols"))
    paths = (os.path.join(str(folder), file) for folder in itertools.chain([_HERE], installed))
    if (path := next(filter(os.path.exists, paths), None)) is None:
        raise OSError("it was not built: install jaxols again where there is a C++ compiler")
    library = ctypes.CDLL(path)
    library.jaxols_sources.restype, library.jaxols_supports.restype = ctypes.c_char_p, ctypes.c_bool
    if _source_digest() not in (None, library.jaxols_sources().decode()):
        raise OSError("it was built from other sources: install jaxols again")
    return library


def supported() -> list[str]:
    """The instruction sets that this processor has, fastest first."""
    return [s for s in INSTRUCTION_SETS if _library("portable").jaxols_supports(s.encode())]


@functools.cache
def _register(name: str) -> Kernel:
    # A handler that XLA rejects before its backend has started would fail the user's next call.
    jax.local_devices(backend="cpu")
    target = f"jaxols_{name}"
    jax.ffi.register_ffi_target(
        target, jax.ffi.pycapsule(_library(name).jaxols_run), platform="cpu"
    )
    return Kernel(name, target=target, sources=_library(name).jaxols_sources().decode())


def load() -> Kernel:
    """The kernel that `JAXOLS_KERNEL` names, or the fastest that runs here."""
    choice = os.environ.get("JAXOLS_KERNEL", "").strip().lower()
    if choice not in ("", "none", *INSTRUCTION_SETS):
        raise ValueError(
            f"JAXOLS_KERNEL must be none, {', '.join(INSTRUCTION_SETS)} or unset; got {choice!r}."
        )
    if choice == "none":
        return Kernel("none", "JAXOLS_KERNEL is none")
    try:
        with _loading:
            if choice and choice not in supported():
                return Kernel("none", f"JAXOLS_KERNEL is {choice}, which this processor lacks")
            return _register(choice or supported()[0])
    except (OSError, AttributeError, RuntimeError) as error:
        return Kernel("none", str(error))


def in_use() -> bool:
    """Whether a program that is traced now is likely to run on the kernel."""
    return platform() == "cpu" and load().target is not None


def limit_threads(count: int) -> None:
    """The threads that one call of the kernel may use, in the whole process; zero for all."""
    if (kernel := load()).target:
        _library(kernel.name).jaxols_limit_threads(count)


def _takes(signature: str, arguments: str) -> bool:
    """Whether a C signature has these pointers. Cython spells double as a type of SciPy's own."""
    types = {"c": "char", "i": "int", "d": r"(double|\w+cython_lapack_d)"}
    listed = ", ".join(rf"{types[letter]} \*" for letter in arguments)
    return re.fullmatch(rf"void \({listed}\)", signature) is not None


@functools.cache
def _lapack() -> ctypes.Array[ctypes.c_void_p] | None:
    """SciPy's routines, unless they were built to take other types, such as 64-bit integers."""
    from scipy import LowLevelCallable
    from scipy.linalg import cython_lapack

    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    routines = [LowLevelCallable.from_cython(cython_lapack, name) for name in _LAPACK]
    if not all(map(_takes, (r.signature for r in routines), _LAPACK.values())):
        return None
    return (ctypes.c_void_p * 4)(*(pointer(r.function, r.signature.encode()) for r in routines))


def prepare_for(shape: tuple[int, ...]) -> None:
    """Lend the kernel SciPy's LAPACK, which is slow to import, if such a matrix may use it."""
    if min(shape) >= _LAPACK_ORDER:
        _library(load().name).jaxols_use_lapack(_lapack())


def load_kernel() -> str:
    """Register the native CPU kernel with XLA, and give its name, which is "none" without one.

    A fit does this by itself. Call it before loading a program that another process compiled, as
    `jax.experimental.serialize_executable` does. That process must have had this build of jaxols,
    and a kernel that this processor runs.

    Example:
        >>> jaxols.load_kernel() in ("avx512", "avx2", "portable", "none")
        True
    """
    if (kernel := load()).target:
        with _loading:
            for name in supported():
                _register(name)
                _library(name).jaxols_use_lapack(_lapack())
    return kernel.name
