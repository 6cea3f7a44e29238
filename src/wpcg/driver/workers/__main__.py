"""A local worker: ``python -m wpcg.driver.workers FOLDER RANK SIZE``, started by ``LocalTeam``."""

import os
import shutil
import sys
import threading
from contextlib import suppress
from pathlib import Path

folder, rank, size = Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])


def leave() -> None:
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def watch() -> None:
    """The pipe closes when rank 0 ends, even by SIGKILL and in the middle of our step."""
    os.read(sys.stdin.fileno(), 1)
    leave()


def work() -> None:
    import torch.distributed as dist

    from wpcg.core.errors import WorkerError
    from wpcg.driver.workers.serve import serve
    from wpcg.driver.workers.wire import Wire

    (folder / f"ready-{rank}").touch()
    with suppress(WorkerError):
        serve(Wire(dist.FileStore(str(folder / "store"), size), rank, size))


threading.Thread(target=watch, daemon=True).start()
work()
leave()
