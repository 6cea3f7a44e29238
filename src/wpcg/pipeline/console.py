"""What the command line prints."""

import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from wpcg.core.errors import WpcgWarning


def say(text: str, error: bool = False) -> None:
    """Print a line without the control characters that a user's text may hold."""
    text = re.sub(r"[\0-\x08\x0b-\x1f\x7f]", "?", text)
    stream = sys.stderr if error else sys.stdout
    with suppress(OSError):  # a closed pipe or a full disk must not end a run
        if bars := sys.modules.get("tqdm"):
            bars.tqdm.write(text, stream)
        else:
            stream.write(text + "\n")
        stream.flush()


def warn(text: str) -> None:
    say(f"Warning: {text}", error=True)


def explain(error: OSError) -> str:
    """A failed read or write in one sentence."""
    where = f": {error.filename}" if error.filename else ""
    return f"{error.strerror or error}{where}."


def near(path: Path) -> str:
    """A path as the user would type it here."""
    return os.path.relpath(path) if path.is_relative_to(Path.cwd()) else str(path)


@contextmanager
def plain_warnings(show: Callable[[str], None]) -> Iterator[None]:
    """Hand each WpcgWarning's text to ``show``, with no file name or source line."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", WpcgWarning)
        usual = warnings.showwarning

        def route(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
            if issubclass(category, WpcgWarning):
                text = message.args[0] if isinstance(message, Warning) and message.args else None
                show(text if isinstance(text, str) else str(message))  # text keeps its own class
            else:
                usual(message, category, *rest, **more)

        warnings.showwarning = route
        yield
