"""``wpcg sync`` and ``wpcg ui``."""

import argparse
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

from wpcg.core.errors import InputError
from wpcg.pipeline import console, signals
from wpcg.pipeline.config.settings import Destination, Tracking
from wpcg.pipeline.record import folders
from wpcg.pipeline.tracking.credentials import hide
from wpcg.pipeline.tracking.link import ENVIRONMENT, Link

HOST = "127.0.0.1"
PORTS = range(5000, 5100)


def sync(argv: Sequence[str]) -> int:
    about = "Mirror run folders into an MLflow store, and repair it after a move."
    destination = _destination(_parser("sync", about).parse_intermixed_args(argv).words)
    if not (found := list(folders.find_folders(destination.root))):
        raise InputError(f"{console.near(destination.root)} holds no runs.")
    if (link := _mirror(destination, found)) is None:
        return 1
    counts = link.report["counts"]
    new = counts.get("new", 0)
    changed = max(0, counts.get("changed", 0) - new)
    console.say(f"{new} new, {changed} updated, {counts.get('unchanged', 0)} already there.")
    console.say(f"Dashboard: {link.report['url'] or link.command('ui')}")
    return 1 if counts.get("unreadable") else 0


def ui(argv: Sequence[str]) -> int:
    parser = _parser("ui", "Serve the MLflow dashboard on this machine and open the run charts.")
    parser.add_argument("--port", type=int, help="by default the first free one from 5000")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")
    args = parser.parse_intermixed_args(argv)
    destination = _destination(args.words)
    missing = []
    if not (destination.uri or (destination.root / folders.DATABASE).exists()):
        missing = list(folders.find_folders(destination.root))
        if not missing:
            raise InputError(f"{console.near(destination.root)} holds no runs: try `wpcg run`.")
    port = _free_port(args.port)
    console.say("Opening the dashboard...")
    if (link := _mirror(destination, missing)) is None:
        return 1

    def show(url: str) -> None:
        console.say(f"Dashboard: {url}")
        # Without a screen, Python would start a text browser in this terminal.
        screen = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()
        if (screen or "BROWSER" in os.environ) and not args.no_browser:
            webbrowser.open(url)

    if link.report["url"]:
        show(link.report["url"])
        return 0
    if not link.report["file"]:
        raise InputError(f"For {destination.uri}, start `mlflow server` yourself.")
    database, artifacts = Path(link.report["file"]), destination.root / folders.ARTIFACTS
    with (
        signals.caught(),
        suppress(KeyboardInterrupt),
        serving(database, artifacts, port) as server,
    ):
        show(f"http://{HOST}:{port}{link.report['page']}")
        console.say("Ctrl-C stops it.")
        with signals.interruptible():
            server.wait()
    return 0 if signals.received else 1


@contextmanager
def serving(database: Path, artifacts: Path, port: int) -> Iterator["subprocess.Popen[bytes]"]:
    """An MLflow server on loopback that has begun to listen."""
    options = {
        "backend-store-uri": f"sqlite:///{database}",
        "default-artifact-root": artifacts.as_uri(),
        "host": HOST,
        "port": port,
        "workers": 1,  # the default of four takes 3 GB
    }
    command = [sys.executable, "-P", "-m", "mlflow", "server", "--no-serve-artifacts"]
    command += [f"--{name}={value}" for name, value in options.items()]
    environment = ENVIRONMENT | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"} | dict(os.environ)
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


def _mirror(destination: Destination, found: Sequence[Path]) -> Link | None:
    """None if the store failed, which the link has then said."""
    with Link(destination, thorough=True) as link:
        for folder in found:
            link.watch(folder)
        link.flush()
    return link if link.report else None


def _parser(name: str, about: str) -> argparse.ArgumentParser:
    usage = f"wpcg {name} [OUTPUT_DIR] [tracking.uri=URI] [options]"
    parser = argparse.ArgumentParser(f"wpcg {name}", usage, about)
    parser.add_argument(
        "words",
        nargs="*",
        metavar="OUTPUT_DIR",
        help="the folder of the runs (outputs). The store is tracking.uri, else "
        "MLFLOW_TRACKING_URI, else mlflow.db in that folder",
    )
    return parser


def _destination(words: Sequence[str]) -> Destination:
    """Takes the keys as ``wpcg run`` does, and a bare folder too."""
    values: dict[str, str] = {}
    for word in words:
        key, equals, value = word.partition("=")
        if not (equals and key in ("output_dir", "tracking.uri")):
            key, value = "tracking.uri" if "://" in word else "output_dir", word
        if key in values:
            raise InputError(f"{hide(word)} was not expected: give one folder and one URI at most.")
        values[key] = value
    tracking = Tracking(uri=values.get("tracking.uri"))
    destination = Destination(values.get("output_dir", Destination.output_dir), tracking)
    if not destination.root.is_dir():
        raise InputError(f"There is no folder {console.near(destination.root)}.")
    if folders.read_record(destination.root) and not destination.uri:
        raise InputError("That is one run or sweep. Name the output_dir that holds it.")
    return destination
