"""``wpcg ui``: serve the MLflow dashboard."""

import os
import socket
import subprocess
import sys
import tempfile
import time
import webbrowser
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from wpcg.cli.sync import destination_of, mirror, parser_for
from wpcg.core.errors import InputError
from wpcg.pipeline import console, signals
from wpcg.pipeline.record import folders
from wpcg.pipeline.tracking.server import HOST
from wpcg.pipeline.tracking.tracker import child_environment

PORTS = range(5000, 5100)


def main(argv: Sequence[str]) -> int:
    parser = parser_for(
        "ui", "Serve the MLflow dashboard on this machine and open the latest work."
    )
    parser.add_argument("--port", type=int, help="by default the first free one from 5000")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")
    args = parser.parse_intermixed_args(argv)
    destination = destination_of(args.words)
    fresh = not (destination.uri or (destination.root / folders.DATABASE).exists())
    wanted = list(folders.find_folders(destination.root)) if fresh else _latest(destination.root)
    if fresh and not wanted:
        raise InputError(f"{console.near(destination.root)} holds no runs: try `wpcg run`.")
    port = _free_port(args.port)
    console.say("Opening the dashboard...")
    if (tracker := mirror(destination, wanted, thorough=fresh)) is None:
        return 1

    def show(url: str) -> None:
        console.say(f"Dashboard: {url}")
        # Without a screen, Python would start a text browser in this terminal.
        screen = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()
        if (screen or "BROWSER" in os.environ) and not args.no_browser:
            webbrowser.open(url)

    if tracker.report["url"]:
        show(tracker.report["url"])
        return 0
    if not tracker.report["file"]:
        raise InputError(f"For {destination.uri}, start `mlflow server` yourself.")
    database, artifacts = Path(tracker.report["file"]), destination.root / folders.ARTIFACTS
    with (
        signals.caught(),
        suppress(KeyboardInterrupt),
        serving(database, artifacts, port) as server,
    ):
        show(f"http://{HOST}:{port}/")
        console.say("Ctrl-C stops it.")
        with signals.interruptible():
            server.wait()
    return 0 if signals.received else 1


def _latest(root: Path) -> list[Path]:
    """The last sweep and the last run. They may have had tracking off, or an earlier release."""
    patterns = (f"sweeps/[!.]*/{folders.SWEEP}", f"runs/[!.]*/{folders.SUMMARY}")
    kinds = filter(None, (list(root.glob(pattern)) for pattern in patterns))
    return [max(records, key=lambda path: path.stat().st_mtime).parent for records in kinds]


@contextmanager
def serving(database: Path, artifacts: Path, port: int) -> Iterator["subprocess.Popen[bytes]"]:
    """An MLflow server on loopback that has begun to listen."""
    command = [sys.executable, "-P", "-m", "wpcg.pipeline.tracking.server"]
    command += [str(database), artifacts.as_uri(), str(port)]
    environment = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"} | child_environment()
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(command, env=environment, stdout=log, stderr=log) as server,
    ):
        try:
            with signals.interruptible():
                while not _listening(port):
                    if server.poll() is not None:
                        log.seek(0)
                        last = log.read().decode(errors="replace").strip().rpartition("\n")[2]
                        raise OSError(f"MLflow's server did not start: {last.rstrip('.')}")
                    time.sleep(0.2)
            yield server
        finally:
            server.terminate()


def _listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def _free_port(wanted: int | None) -> int:
    for port in PORTS if wanted is None else [wanted]:
        with suppress(OSError, OverflowError), socket.create_server((HOST, port)) as taken:
            return int(taken.getsockname()[1])
    raise InputError(f"Port {wanted or PORTS[0]} is not free: choose another with --port.")
