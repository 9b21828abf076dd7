"""SIGTERM and Ctrl-C, held back until what has finished is stored."""

import ctypes
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NoReturn

_DEFAULTS = {signal.SIGTERM: signal.SIG_DFL, signal.SIGINT: signal.default_int_handler}
# `jax.distributed` swallows SIGTERM with a handler that the `signal` module cannot see or restore.
_get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)


def obey(number: int) -> NoReturn:
    """Do what Python does by default."""
    if number == signal.SIGINT:
        raise KeyboardInterrupt
    for stream in sys.stdout, sys.stderr:
        with suppress(OSError, ValueError, AttributeError):
            stream.flush()
    if threading.current_thread() is threading.main_thread():
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
    raise SystemExit(128 + number)  # a container's first process has no default action


class Signals:
    """While entered, it takes each signal that the program has no handler of its own for."""

    def __init__(self) -> None:
        self.received = 0
        self._holding, self._stack = False, ExitStack()

    def __enter__(self) -> "Signals":
        if threading.current_thread() is threading.main_thread():
            for number, default in _DEFAULTS.items():
                if signal.getsignal(number) == default:
                    self._stack.callback(_set_handler, number, _get_handler(number))
                    self._stack.callback(signal.signal, number, default)
                    signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: Any) -> None:
        self._stack.close()

    def _handle(self, number: int, _: Any) -> None:
        # A second Ctrl-C means now. Schedulers may repeat SIGTERM without meaning that.
        if not self._holding or self.received == number == signal.SIGINT:
            obey(number)
        self.received = number

    @contextmanager
    def held(self) -> Iterator[None]:
        self._holding = True
        try:
            yield
        finally:
            self._holding = False
            if self.received == signal.SIGTERM:  # whatever else went wrong
                _report_error()
                obey(self.received)
        if self.received:
            obey(self.received)


def _report_error() -> None:
    if (error := sys.exception()) is not None:
        print(f"jaxols: {type(error).__name__}: {error}", file=sys.stderr)
