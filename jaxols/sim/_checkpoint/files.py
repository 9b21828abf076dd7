"""Atomic writes, and a lock that ends with its process."""

import errno
import os
import re
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

LOCK = ".lock"
SCRATCH = ".writing"
_LEFTOVER = re.compile(rf"{re.escape(SCRATCH)}(-[0-9a-f]{{32}})?")
_locks: dict[Path, int] = {}  # by folder
_locking = threading.Lock()


def _drop_inherited_locks() -> None:
    """A forked child shares its parent's locks, and would hold them after the parent's end."""
    while _locks:
        os.close(_locks.popitem()[1])


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_inherited_locks)


def as_folder(checkpoint: Any) -> Path:
    if not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a folder, got {checkpoint!r}.")
    if checkpoint == "" or "://" in str(checkpoint):
        raise ValueError(f"checkpoint must be a folder on a mounted disk, got {checkpoint!r}.")
    folder = Path(checkpoint).expanduser().absolute()
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"checkpoint must be a folder, but {folder} is a file.")
    return folder


def contents(folder: Path) -> list[str]:
    """The names in `folder`, without those that file managers and file systems leave."""
    litter = ("lost+found", "Thumbs.db", "desktop.ini")
    names = os.listdir(folder) if folder.exists() else []
    return sorted(name for name in names if not name.startswith(".") and name not in litter)


def write_atomically(path: Path, write: Callable[[IO[bytes]], Any]) -> None:
    """A checkpoint's file. The caller holds the folder's lock."""
    try:
        replace_whole(path, write)
    except OSError as error:
        raise _unwritable(path.parent, error) from error


def replace_whole(path: Path, write: Callable[[IO[bytes]], Any]) -> None:
    """After a crash or a full disk, `path` is as it was or wholly new."""
    scratch = path.with_name(f"{SCRATCH}-{uuid.uuid4().hex}")
    try:
        with open(scratch, "wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, path)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        with suppress(OSError):
            scratch.unlink()
    with suppress(OSError):  # Windows and some network file systems cannot sync a folder.
        descriptor = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create `folder` and be its only writer."""
    busy = BlockingIOError(
        errno.EAGAIN,
        f"Another run is writing to the checkpoint {folder}. Wait for it or stop it, or use "
        "another folder. sim.load can read it meanwhile.",
    )
    with _locking:
        if (folder := folder.resolve()) in _locks:  # opening it again would end our record lock
            raise busy
        try:
            folder.mkdir(parents=True, exist_ok=True)
            _locks[folder] = descriptor = os.open(folder / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise _unwritable(folder, error) from error
    try:
        try:
            _lock(descriptor)
            for name in filter(_LEFTOVER.fullmatch, os.listdir(folder)):
                with suppress(OSError):
                    (folder / name).unlink()
        except (BlockingIOError, PermissionError):
            raise busy from None
        except OSError as error:
            warnings.warn(
                f"The file system of {folder} has no locks ({error.strerror}), so a second run "
                "writing there would not be noticed.",
                stacklevel=2,
            )
        yield
    finally:
        if folder in _locks:
            with suppress(OSError):  # closing would not do, if C code has forked a child
                _unlock(descriptor)
            os.close(descriptor)
            del _locks[folder]


if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

    def _unlock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)
else:
    import fcntl

    def _lock(descriptor: int) -> None:
        """Both kinds, as some file systems keep `flock` within a node, and some lack either."""
        flags = fcntl.LOCK_EX | fcntl.LOCK_NB
        try:
            fcntl.flock(descriptor, flags)
        except (BlockingIOError, PermissionError):
            raise
        except OSError:
            return fcntl.lockf(descriptor, flags)
        try:
            fcntl.lockf(descriptor, flags)
        except (BlockingIOError, PermissionError):
            _unlock(descriptor)  # on NFS and BSD the two are one, and ours was in the way
            fcntl.lockf(descriptor, flags)
        except OSError:
            pass

    def _unlock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_UN)


def _unwritable(folder: Path, error: OSError) -> OSError:
    return OSError(
        error.errno,
        f"Cannot write to the checkpoint {folder}: {error.strerror or error}. What was stored "
        "before is intact. Free some space or move the folder, then run again to resume.",
    )
