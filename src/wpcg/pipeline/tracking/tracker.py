"""The command's end of the process that talks to MLflow.

In a process of its own, MLflow loads while torch does, takes no time from a solve, and cannot
hold one up when its store hangs.
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

from wpcg.pipeline import console, signals
from wpcg.pipeline.config.credentials import reveal, scrub
from wpcg.pipeline.config.settings import Destination
from wpcg.pipeline.record.folders import DATABASE
from wpcg.pipeline.tracking.mirrored import is_mirrored

# No call home, and no long silent retries: a store that is down is reported within seconds.
ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "10",
}


class Tracker:
    """Mirrors the folders that it is told to watch. A failure is one warning, never an error."""

    def __init__(self, destination: Destination, thorough: bool = False) -> None:
        self.destination = destination
        self.report: dict[str, Any] = {}  # the worker's last word
        self.failure: str | None = None
        self._watching = False
        self._process: subprocess.Popen[str] | None = None
        if not destination.tracking.enabled:
            return
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "wpcg.pipeline.tracking.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
            env=child_environment(),
            start_new_session=True,  # Ctrl-C is not for it; it ends when its input closes
        )
        self._reader = threading.Thread(target=self._listen, daemon=True)
        self._reader.start()
        uri = destination.uri and reveal(destination.uri)
        self._send(root=str(destination.root), uri=uri, thorough=thorough)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        if process := self._process:
            self._watching = False
            process.kill()
            self._reader.join()
            with suppress(OSError):
                process.__exit__(None, None, None)  # closes the pipes and waits

    def watch(self, folder: Path) -> None:
        self._watching = True
        self._send(watch=str(folder))

    def flush(self) -> None:
        """Wait until the store has everything, or has failed."""
        if self._process:
            self._watching = True
            self._send(finish=True)
            while self._reader.is_alive():
                self._reader.join(0.1)

    def finish(self) -> None:
        """``flush`` if there was anything to mirror, and say where the dashboard is."""
        if not (self._process and self._watching):
            return
        impatient = len(signals.received) + 1
        self._send(finish=True)
        while self._reader.is_alive() and len(signals.received) < impatient:
            self._reader.join(0.1)
        if self.report:
            console.say(f"Dashboard: {self.report['url'] or self.command('ui')}")

    def command(self, name: str) -> str:
        return command(self.destination, name)

    def _send(self, **message: Any) -> None:
        if self._process and self._process.stdin:
            with suppress(OSError):  # the reader reports a worker that died
                self._process.stdin.write(json.dumps(message) + "\n")
                self._process.stdin.flush()

    def _listen(self) -> None:
        assert self._process and self._process.stdout
        for line in self._process.stdout:
            message = json.loads(line)
            if "failure" in message:
                self._fail(message["failure"])
            elif "warning" in message:
                console.warn(scrub(message["warning"]))
            else:
                self.report = message
                return
        if self._watching:
            self._fail("its process ended")

    def _fail(self, reason: str) -> None:
        if self.failure is None:
            self.failure = scrub(reason).rstrip(".")
            store = self.destination.uri or console.near(self.destination.root / DATABASE)
            console.warn(
                f"The MLflow store {store} cannot be written: {self.failure}. The run folders "
                f"hold everything; `{self.command('sync')}` mirrors them later."
            )


class Trackers(ExitStack):
    """One tracker a store for any number of commands. Leaving the block waits for the mirrors."""

    def __init__(self) -> None:
        super().__init__()
        self._open: dict[tuple[Path, str | None, bool], Tracker] = {}
        self._idle: Destination | None = None  # one that had nothing to mirror
        self.callback(self._name_dashboard)

    def to(self, destination: Destination) -> Tracker:
        key = (destination.root, destination.uri, destination.tracking.enabled)
        if key not in self._open:
            self._open[key] = self.enter_context(Tracker(destination))
            self.callback(self._finish, self._open[key])
        return self._open[key]

    def watch(self, destination: Destination, folder: Path) -> None:
        """Mirror one run. If the store has it as it stands, no process is started."""
        if not is_mirrored(folder, destination.root, destination.uri):
            self.to(destination).watch(folder)
        elif destination.tracking.enabled:
            self._idle = destination

    def _name_dashboard(self) -> None:
        if self._idle and not self._open:
            console.say(f"Dashboard: {command(self._idle, 'ui')}")

    def _finish(self, tracker: Tracker) -> None:
        with signals.caught():
            tracker.finish()


def command(destination: Destination, name: str) -> str:
    """The command ``wpcg <name>`` for this destination."""
    program = Path(sys.argv[0]).absolute()  # under make, .venv/bin is not on the PATH
    unlisted = program.name == "wpcg" and not shutil.which("wpcg")
    words = [console.near(program) if unlisted else "wpcg", name]
    if (root := console.near(destination.root)) != "outputs":
        words.append(root)
    if destination.tracking.uri:
        words.append(f"tracking.uri={destination.tracking.uri}")
    return shlex.join(words)


def child_environment() -> dict[str, str]:
    """For a process that runs MLflow: it finds this wpcg, and none of the user's modules."""
    paths = os.pathsep.join(path for path in sys.path if path and Path(path) != Path.cwd())
    return ENVIRONMENT | dict(os.environ) | {"PYTHONPATH": paths}
