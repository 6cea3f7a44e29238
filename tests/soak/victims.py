"""Commands forked from a process that has imported everything, each with a signal in store.

A moment is counted in the victim's own work, so that it does not depend on the load: in CPU time
since its first lock, in changes to files, or in the SQL statements that its MLflow process sends.
"""

import os
import signal
import sys
import threading
import time
import traceback
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

from sqlalchemy import Engine, event
from tqdm import auto, tqdm

from wpcg.cli.main import main
from wpcg.pipeline.tracking import tracker, worker

CLOCKS = ("cpu", "files", "sql")
HIT = "soak: hit "


@dataclass(frozen=True)
class Moment:
    clock: str
    at: float
    signal: int


def forked(work):
    """The id of a child that exits with what ``work`` returns."""
    sys.stdout.flush()
    if pid := os.fork():
        return pid
    status = 70
    try:
        status = work()
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(status or 0)


class Victim:
    """Runs a command in a child, which writes its output to ``log``, and its counts beside it."""

    def __init__(self, words, log: Path, moment: Moment | None = None):
        self.words, self.log, self.moment = words, log, moment
        self.pid = forked(self._run)

    def count(self, clock):
        """What a clock showed at the end."""
        return float(self.log.with_suffix(f".{clock}").read_text())

    def place(self):
        """Where the signal landed; None if the command ended first."""
        lines = self.log.read_text().splitlines()
        return next((line.partition(HIT)[2] for line in lines if HIT in line), None)

    def _run(self):
        self.pid, self._counts = os.getpid(), dict.fromkeys(CLOCKS, 0)
        self._out = os.open(self.log, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o644)
        for stream in (1, 2):
            os.dup2(self._out, stream)
        for bar in (tqdm, auto.tqdm):  # forks share its own lock, and a victim may die holding it
            bar.set_lock(threading.RLock())
        mirror = ForkedWorker(self._watch_sql)
        tracker.subprocess = SimpleNamespace(Popen=lambda *_, **__: mirror, PIPE=0, DEVNULL=0)
        sys.addaudithook(self._watch_files)
        signal.signal(signal.SIGPROF, lambda _, frame: self._hit(part_of(frame)))
        status = main(self.words)
        signal.setitimer(signal.ITIMER_PROF, 0)
        self.moment = None
        mirror.kill()
        mirror.__exit__()
        self.log.with_suffix(".cpu").write_text(str(time.process_time() - self._counts["cpu"]))
        self.log.with_suffix(".files").write_text(str(self._counts["files"]))
        return status

    def _watch_files(self, name, arguments):
        if name == "open" and str(arguments[0]).endswith(".lock") and not self._counts["cpu"]:
            self._counts["cpu"] = time.process_time()
            if self.moment and self.moment.clock == "cpu":
                signal.setitimer(signal.ITIMER_PROF, self.moment.at)
        changes = name in ("os.rename", "os.remove", "os.rmdir")
        if changes or (name == "open" and str(arguments[0]).endswith(".tmp")):
            self._tick("files", "a write")

    def _watch_sql(self):
        def count(*_):
            if os.getppid() == self.pid:  # or the victim has gone, and its id may be another's
                self._tick("sql", "MLflow")
                if self.moment is None:
                    self.log.with_suffix(".sql").write_text(str(self._counts["sql"]))

        event.listen(Engine, "before_cursor_execute", count)

    def _tick(self, clock, place):
        self._counts[clock] += 1
        if self.moment and self.moment.clock == clock and self._counts[clock] >= self.moment.at:
            self._hit(place)

    def _hit(self, place):
        number, self.moment = self.moment.signal, Moment("none", 0, 0)
        os.write(self._out, f"{HIT}{place}\n".encode())
        os.kill(self.pid, number)


def part_of(frame):
    """What the victim was busy with."""
    modules = [f.f_globals.get("__name__", "") for f, _ in traceback.walk_stack(frame)]
    for module, part in (
        ("wpcg.pipeline.record.files", "a write"),
        ("wpcg.pipeline.record", "tables and figures"),
        ("wpcg.pipeline.overview", "tables and figures"),
        ("wpcg.pipeline.runner", "computing"),
    ):
        if any(name.startswith(module) for name in modules):
            return part
    return "other work"


class ForkedWorker:
    """The tracker's process, forked before the command has threads or locks."""

    def __init__(self, prepare):
        orders, replies = os.pipe(), os.pipe()

        def serve():
            os.setsid()
            os.dup2(orders[0], 0)
            os.dup2(replies[1], 1)
            os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
            for end in (*orders, *replies):
                os.close(end)
            sys.stdin = os.fdopen(0)
            prepare()
            worker.main()

        self.pid = forked(serve)
        os.close(orders[0])
        os.close(replies[1])
        self.stdin, self.stdout = os.fdopen(orders[1], "w"), os.fdopen(replies[0])

    def kill(self):
        if self.pid:
            os.kill(self.pid, signal.SIGKILL)

    def __exit__(self, *_):
        if self.pid:
            pid, self.pid = self.pid, None
            os.waitpid(pid, 0)
            with suppress(OSError):
                self.stdin.close()
