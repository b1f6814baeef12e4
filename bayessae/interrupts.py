"""Let Ctrl-C, a closed terminal or a request to terminate stop the work, and let the work tidy up first.

Python raises a signal's exception wherever the main thread happens to be. In a finaliser, or in a callback from HDF5 or
LLVM, that exception is printed and dropped. So it is remembered here, and raised again.

Only the main thread receives signals. In any other thread, everything here does nothing.
"""

import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import FrameType
from typing import Any

TERMINATING: tuple[int, ...] = tuple(
    getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK") if hasattr(signal, name)
)


class Terminated(BaseException):
    """Unwinds the stack after a signal that would have ended the process at once."""


@dataclass
class _Watch:
    """The state of the signals that are being watched. Only the main thread touches it."""

    handlers: dict[int, Any] = field(default_factory=dict)  # what each watched signal did before
    deferring: bool = False
    waiting: list[int] = field(default_factory=list)  # signals that came while deferring
    raised: BaseException | None = None  # what a handler has raised
    fatal: int | None = None  # the signal that is to end the process

    def receive(self, number: int, frame: FrameType | None) -> None:
        """Handle a signal as its earlier handler would, unless it must wait, and remember what that raised."""
        unwinding = self.raised is not None and sys.exception() is self.raised
        if unwinding and number in TERMINATING and self.handlers.get(number) is signal.default_int_handler:
            return  # A terminal that closes hangs up twice.
        if self.deferring:
            self.waiting.append(number)
            return
        try:
            if self.handlers[number] is signal.SIG_DFL:
                self.fatal = number
                raise Terminated
            self.handlers[number](number, frame)
        except BaseException as error:
            self.raised = error
            raise


_watch = _Watch()


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def interruptible(signals: Sequence[int] = (signal.SIGINT,)) -> Iterator[None]:
    """Make sure that the block ends in the exception of any of these signals, even if a library drops it.

    The program's own handlers still decide what a signal does, and an ignored one stays ignored. One that would have
    ended the process does so once the block has unwound.
    """
    if not _in_main_thread():
        yield
        return
    unwatched = {number: signal.getsignal(number) for number in signals if number not in _watch.handlers}
    taken = {number: handler for number, handler in unwatched.items() if handler not in (signal.SIG_IGN, None)}
    try:
        _watch.handlers.update(taken)
        for number in taken:
            signal.signal(number, _watch.receive)
        try:
            yield
        except Exception:  # A library may have turned the interrupt into an error of its own.
            raise_if_interrupted()
            raise
        raise_if_interrupted()
    finally:
        _restore(taken)


def _restore(handlers: dict[int, Any]) -> None:
    """Put the handlers back, Ctrl-C's last since it raises, and send on the signals that they have yet to act on."""
    deferring = _watch.deferring
    _watch.deferring = True
    fatal = _watch.fatal if _watch.fatal in handlers else None
    for number in handlers:
        del _watch.handlers[number]
    if not _watch.handlers:
        _watch.raised = None
        _watch.fatal = None
    try:
        for number in sorted(handlers, key=lambda number: number == signal.SIGINT):
            signal.signal(number, handlers[number])
    finally:
        unsent, _watch.waiting = [fatal, *_watch.waiting], []  # in one step, so that no signal comes between
        _watch.deferring = deferring
    for late in unsent:
        if late is not None:
            signal.raise_signal(late)


def raise_if_interrupted() -> None:
    """Raise again the exception of a signal that has not stopped the work."""
    if _in_main_thread() and _watch.raised is not None:
        raise _watch.raised


@contextmanager
def signals_deferred(deferring: bool = True) -> Iterator[None]:
    """Within `interruptible`, make signals wait for the end of the block. ``False`` lets them into a part of it."""
    if not _in_main_thread():
        yield
        return
    before = _watch.deferring
    try:
        _defer(deferring)
        yield
    finally:
        _defer(before)


def _defer(deferring: bool) -> None:
    """Start or stop deferring. On stopping, act on the signals that waited, those that end the process first."""
    _watch.deferring = deferring
    if deferring:
        return
    waiting, _watch.waiting = _watch.waiting, []
    for number in sorted(waiting, key=lambda number: number not in TERMINATING):
        _watch.receive(number, None)
