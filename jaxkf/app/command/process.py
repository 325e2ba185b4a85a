"""What the command does with the process that it owns: its standard streams, and Ctrl-C."""

import contextlib
import errno
import io
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any


class _Output(io.RawIOBase):
    """Names itself in its errors. After one it discards the rest, so that it is reported once."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._has_failed = descriptor, False

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        try:
            return len(data) if self._has_failed else os.write(self._descriptor, data)
        except OSError as error:
            self._has_failed = True
            is_closed = error.errno in (errno.EBADF, errno.EPIPE)
            raise OSError(
                error.errno, "It is closed" if is_closed else error.strerror, "standard output"
            ) from None


def guard_streams() -> None:
    """Python drops output silently if the stream is closed, or unbuffered and takes only a part."""
    if sys.stderr is None:  # print would fall back to standard output
        _discard_messages()
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")
        return
    raw = _Output(-1 if sys.stdout is None else sys.stdout.fileno())
    sys.stdout = io.TextIOWrapper(io.BufferedWriter(raw), "utf-8")


def say(text: str) -> None:
    """A line on standard error. If that cannot be written, the work still goes on."""
    try:
        # On a terminal, the line takes the place of any progress bar.
        start = "\r\x1b[K" if sys.stderr.isatty() and os.name == "posix" else ""
        print(f"{start}jaxkf: {text}", file=sys.stderr, flush=True)
    except OSError:
        _discard_messages()


def _discard_messages() -> None:
    sys.stderr = open(os.devnull, "w")  # noqa: SIM115


def stop_at_once_on_interrupt() -> None:
    """Python's own handler would wait until compiled code, or the compiler, has returned."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)


@contextlib.contextmanager
def cleaning_up_on_interrupt() -> Iterator[None]:
    """Let Ctrl-C raise `KeyboardInterrupt` again, so that a half-written file can be removed."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
