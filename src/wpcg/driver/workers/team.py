"""Rank 0's side: it hands shares to the other ranks, and collects what they made."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import torch.distributed as dist

from wpcg.core.errors import InputError, WorkerError
from wpcg.driver.workers.launch import CLAIMED
from wpcg.driver.workers.pickling import Codec
from wpcg.driver.workers.serve import END, PROBLEM, SHARE, Made, Share
from wpcg.driver.workers.wire import Wire, on_loopback

POLL = 0.02  # seconds between looks at workers that are starting


class Team:
    """The ranks behind a wire.

    A thread talks to each, in order. So rank 0 steps its own share meanwhile, Ctrl-C reaches it,
    and an answer that it no longer waits for is never taken for the next one.
    """

    def __init__(self, size: int, wire: Future[Wire]) -> None:
        self.size, self._wire = size, wire
        self._lines = {rank: ThreadPoolExecutor(1) for rank in range(1, size)}
        self._codec, self._shown = Codec(), {}  # type: ignore[var-annotated]

    def introduce(self, *lasting: object) -> None:
        """Send what stays the same throughout a run."""
        try:
            self._codec, data = Codec.of(*lasting)
        except Exception as error:
            raise _unsendable(error) from error
        for rank, line in self._lines.items():
            line.submit(self._tell, rank, PROBLEM + data)

    def make(self, shares: Sequence[Share]) -> list[Made]:
        """Rank r makes share r. Of several errors, the first block's is raised, as by one rank."""
        try:
            requests = [SHARE + self._codec.dumps(share.packed()) for share in shares[1:]]
        except Exception as error:
            raise _unsendable(error) from error
        asked = [self._lines[r].submit(self._ask, r, data) for r, data in enumerate(requests, 1)]
        return [shares[0].make(), *(self._read(answer.result()) for answer in asked)]

    def close(self, last_word: bytes = b"") -> None:
        """Let the ranks go, once they have finished what they were asked."""
        for rank, line in self._lines.items():
            line.submit(self._tell, rank, END + last_word)
        for line in self._lines.values():
            line.shutdown()

    def _tell(self, rank: int, message: bytes) -> None:
        with suppress(WorkerError):  # the next question will find that out
            self._wire.result().send(rank, message)

    def _ask(self, rank: int, message: bytes) -> bytes:
        wire = self._wire.result()
        wire.send(rank, message)
        return wire.receive(rank)

    def _read(self, reply: bytes) -> Made:
        answer, said = self._codec.loads(reply)
        for text, category, file, line in said:
            warnings.warn_explicit(text, category, file, line, registry=self._shown)
        made: Made | BaseException = self._codec.loads(answer)
        if isinstance(made, BaseException):
            raise made
        return made


class LocalTeam(Team):
    """Processes of its own, which meet through a file and talk over loopback.

    They are fresh interpreters: a fork can hang in OpenMP, and ``multiprocessing`` would run the
    user's script again.
    """

    def __init__(self, size: int) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="wpcg-workers-"))
        self._held = ExitStack()
        self._held.enter_context(on_loopback())  # here, since no other thread may set a variable
        env = os.environ | {CLAIMED: "1", "PYTHONPATH": os.pathsep.join(map(str, sys.path))}
        command = [sys.executable, "-P", "-m", __package__, str(self._folder)]
        self._processes = {
            rank: subprocess.Popen(
                [*command, str(rank), str(size)],
                stdin=subprocess.PIPE,
                env=env,
                start_new_session=True,  # Ctrl-C is for rank 0 to handle
            )
            for rank in range(1, size)
        }
        meeting = ThreadPoolExecutor(1)
        super().__init__(size, meeting.submit(self._meet, size))
        meeting.shutdown(wait=False)

    def close(self, last_word: bytes = b"") -> None:
        for process in self._processes.values():  # they hold nothing that could be lost
            with process:
                process.kill()
        for line in self._lines.values():
            line.shutdown(wait=False, cancel_futures=True)
        shutil.rmtree(self._folder, ignore_errors=True)
        self._held.close()

    def _meet(self, size: int) -> Wire:
        """gloo would wait for minutes for a worker that died as it started."""
        while True:
            for rank, process in self._processes.items():
                if process.poll() is not None:
                    raise WorkerError(f"Worker {rank} died as it started.")
            if all((self._folder / f"ready-{rank}").exists() for rank in self._processes):
                return Wire(dist.FileStore(str(self._folder / "store"), size), 0, size)
            time.sleep(POLL)


def _unsendable(error: Exception) -> InputError:
    return InputError(
        f"The problem or the solver holds something that cannot be sent to a worker ({error}). "
        "Remove it, or set workers=1."
    )
