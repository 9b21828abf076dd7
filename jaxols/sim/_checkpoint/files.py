"""Atomic writes, and a lock that ends with its process."""

import errno
import os
import re
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

LOCK = ".lock"
SCRATCH = ".writing"
_LEFTOVER = re.compile(rf"{re.escape(SCRATCH)}(-[0-9a-f]{{32}})?")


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
    """Write one file of a checkpoint. The caller holds the folder's lock."""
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
    from filelock import FileLock, Timeout  # slow to import

    lock = FileLock(folder / LOCK, blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        held = lock.acquire()
    except Timeout:
        raise BlockingIOError(
            errno.EAGAIN,
            f"Another run is writing to the checkpoint {folder}. Wait for it or stop it, or use "
            "another folder. sim.load can read it meanwhile.",
        ) from None
    except OSError as error:
        raise _unwritable(folder, error) from error
    with held:
        for name in filter(_LEFTOVER.fullmatch, os.listdir(folder)):
            with suppress(OSError):
                (folder / name).unlink()
        yield


def _unwritable(folder: Path, error: OSError) -> OSError:
    return OSError(
        error.errno,
        f"Cannot write to the checkpoint {folder}: {error.strerror or error}. What was stored "
        "before is intact. Free some space or move the folder, then run again to resume.",
    )
