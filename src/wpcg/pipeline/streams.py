"""Standard streams that nobody need read: a run outlives `| head -1` and `>&-`."""

import errno
import io
import os
import sys
from typing import Any


class _Pipe(io.FileIO):
    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EBADF, errno.EINVAL):  # the last on Windows
                raise
            _discard(self.fileno())
            return len(data)


def protect() -> None:
    """Let what is printed to a closed stream vanish, whoever prints it."""
    for number, name in ((1, "stdout"), (2, "stderr")):
        stream = getattr(sys, name)
        if stream is None:
            _discard(number)  # or the next file opened would take its number, and its text
        elif stream is not getattr(sys, f"__{name}__") or stream.isatty():
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
            continue
        else:
            stream.flush()
        raw, encoding = _Pipe(number, "w", closefd=False), stream and stream.encoding
        # A Windows pipe's encoding has no τ.
        text = io.TextIOWrapper(io.BufferedWriter(raw), encoding, "backslashreplace", None, True)
        setattr(sys, name, text)


def _discard(number: int) -> None:
    null = os.open(os.devnull, os.O_WRONLY)
    os.set_inheritable(null, True)
    if null != number:
        os.dup2(null, number)
        os.close(null)
