"""Ctrl-C and SIGTERM: they interrupt a solve, but never the saving of one."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import FrameType
from typing import Any

SIGNALS = (signal.SIGINT, signal.SIGTERM)

received: list[int] = []  # the signals that this process has had
_interruptible = False


def install(
    notify: Callable[[], None] | None = None, numbers: Sequence[int] = SIGNALS
) -> dict[int, Any]:
    """Note each signal, and raise KeyboardInterrupt only inside ``interruptible``.

    ``notify`` is called on the first. The third is obeyed anywhere. Returns the old handlers.
    """

    def handle(number: int, _frame: FrameType | None) -> None:
        global _interruptible
        received.append(number)
        if notify and len(received) == 1:
            notify()
        if _interruptible or len(received) > 2:
            _interruptible = False  # an impatient second one must not break the saving
            raise KeyboardInterrupt

    if threading.current_thread() is not threading.main_thread():
        return {}
    return {number: signal.signal(number, handle) for number in numbers}


@contextmanager
def caught(notify: Callable[[], None] | None = None) -> Iterator[None]:
    """``install`` for the length of a block."""
    previous = install(notify)
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def interruptible(allowed: bool = True) -> Iterator[None]:
    global _interruptible
    before, _interruptible = _interruptible, allowed
    try:
        if allowed and received:
            raise KeyboardInterrupt
        with unmasked():
            yield
    finally:
        _interruptible = before


@contextmanager
def unmasked() -> Iterator[None]:
    """An interrupt stays one, though a library that it cut short fails in cleaning up."""
    outer = sys.exception()  # an interrupt that the caller is already handling
    try:
        yield
    except Exception as error:
        earlier = error.__context__
        while isinstance(earlier, Exception):
            earlier = earlier.__context__
        if isinstance(earlier, KeyboardInterrupt) and earlier is not outer:
            raise KeyboardInterrupt from error
        raise


def advice(saved: bool, forced: bool) -> str:
    """What to do after an interruption."""
    if not saved:
        return "Repeating the command starts the work again: no checkpoint had been saved yet."
    return f"Repeat the command{' without force=true' * forced} to continue."


def exit_status() -> int:
    """128 plus the signal's number, as shells have it."""
    return 128 + (received[0] if received else signal.SIGINT)
