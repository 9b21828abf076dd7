"""Finding and loading the native kernel. Without it, every operation has its plain lowering."""

import ctypes
import functools
import hashlib
import itertools
import os
import threading
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import jax

INSTRUCTION_SETS = ("avx512", "avx2", "portable")  # fastest first
_LAPACK_ORDER = 256  # as in kernel/lapack.h
_HERE = Path(__file__).parent
_SOURCES = _HERE.parent / "_factor" / "kernel"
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
    installed = (d.locate_file("jaxols/_runtime") for d in metadata.distributions(name="jaxols"))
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


def limit_threads(count: int) -> None:
    """The threads that one call of the kernel may use, in the whole process; zero for all."""
    if (kernel := load()).target:
        _library(kernel.name).jaxols_limit_threads(count)


@functools.cache
def _lapack() -> ctypes.Array[ctypes.c_void_p]:
    from scipy import LowLevelCallable
    from scipy.linalg import cython_lapack

    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    names = "dgeqrf", "dgeqp3", "dorgqr", "dgesdd"
    routines = [LowLevelCallable.from_cython(cython_lapack, name) for name in names]
    return (ctypes.c_void_p * 4)(*(pointer(r.function, r.signature.encode()) for r in routines))


def prepare_for(shape: tuple[int, ...]) -> None:
    """Lend the kernel SciPy's LAPACK, which is slow to import, if such a matrix may use it."""
    if min(shape) >= _LAPACK_ORDER:
        _library(load().name).jaxols_use_lapack(_lapack())
