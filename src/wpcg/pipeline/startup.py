"""Importing without the garbage collector, whose scans are a third of the time that it takes."""

import gc
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from wpcg.pipeline import signals


@contextmanager
def uncollected() -> Iterator[None]:
    """What a block creates is never scanned, now or at exit. Only a fresh process does this."""
    if "torch" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def load_library() -> None:
    """Import torch and the solvers."""
    with uncollected(), signals.caught():  # torch does not survive an interrupted import
        importlib.import_module("wpcg.pipeline.runner")
    if signals.received:
        raise KeyboardInterrupt
