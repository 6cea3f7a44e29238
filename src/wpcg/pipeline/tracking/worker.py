"""The process that talks to MLflow, a JSON line at a time (see ``tracker``)."""

import gc
import json
import os
import queue
import re
import signal
import sys
import threading
import time
from pathlib import Path
from typing import Any, TextIO

POLL_SECONDS = 2.0  # between looks at the folders: fresher curves against less CPU
RETRY_SECONDS = 30.0  # a store that failed is left alone for this long
STUCK_SECONDS = 12.0  # longer than any lock or request is waited for
IDLE_CPU = 0.05  # seconds; a process that has used less is only waiting


class Worker:
    def __init__(self, replies: TextIO) -> None:
        self.replies = replies
        self.inbox: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        self.busy = False
        self.store: Any = None

    def reply(self, **message: Any) -> None:
        self.replies.write(json.dumps(message) + "\n")
        self.replies.flush()

    def listen(self) -> None:
        for line in sys.stdin:
            self.inbox.put(json.loads(line))
        os._exit(0)  # the command has gone; the next one puts right what it left

    def guard(self) -> None:
        """Give up on a call that neither computes nor waits its turn: the store is hanging."""
        since, used = time.monotonic(), time.process_time()
        while True:
            time.sleep(1)
            if not self.busy or self.store.queuing or time.process_time() - used > IDLE_CPU:
                since, used = time.monotonic(), time.process_time()
            elif time.monotonic() - since > max(STUCK_SECONDS, _timeout() + 2):
                self.reply(failure="it does not answer")
                os._exit(1)

    def serve(self) -> None:
        gc.disable()  # scanning what MLflow imports is a good part of the time that it takes
        from wpcg.pipeline.tracking.mirror import Mirror
        from wpcg.pipeline.tracking.store import Store

        gc.freeze()
        gc.enable()
        start = self.inbox.get()
        self.store = Store(Path(start["root"]), start["uri"])
        mirror = Mirror(self.store, start["thorough"], lambda text: self.reply(warning=text))
        watched: dict[Path, None] = {}
        finish, retry_at = False, 0.0
        while not finish:
            for message in self._messages():
                finish = finish or "finish" in message
                watched |= {Path(message["watch"]): None} if "watch" in message else {}
            if not (watched or finish) or time.monotonic() < retry_at:
                continue
            if start["thorough"] and not finish:  # it needs the whole list
                continue
            self.busy = True
            try:
                self._update(mirror, list(watched))
                if finish:
                    self.reply(**mirror.report())
            except Exception as error:
                self.reply(failure=_reason(error))
                retry_at = time.monotonic() + RETRY_SECONDS
            self.busy = False

    def _update(self, mirror: Any, folders: list[Path]) -> None:
        started = time.monotonic()
        try:
            mirror.update(folders)
        except Exception:
            if time.monotonic() - started > 2 or self.store.file:
                raise
            mirror.update(folders)  # a server may just have closed an idle connection

    def _messages(self) -> list[dict[str, Any]]:
        try:
            messages = [self.inbox.get(timeout=POLL_SECONDS)]
        except queue.Empty:
            return []
        while not self.inbox.empty():
            messages.append(self.inbox.get())
        return messages


def _timeout() -> float:
    return float(os.environ["MLFLOW_HTTP_REQUEST_TIMEOUT"])


def _reason(error: Exception) -> str:
    """The cause, out of the layers that MLflow, requests and SQLAlchemy wrap it in."""
    text = " ".join(str(error).split())
    known = (
        r"Connection refused|timed out|Name or service not known|database is locked|disk is full"
    )
    found = re.search(known, text)
    return found[0].lower() if found else re.split(r" \[SQL|\(Background", text)[0][:400]


def main() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a scheduler sends it to every process
    worker = Worker(os.fdopen(os.dup(1), "w"))
    os.dup2(2, 1)  # what MLflow prints must not pass for a reply
    for job in (worker.listen, worker.guard):
        threading.Thread(target=job, daemon=True).start()
    try:
        worker.serve()
    except Exception as error:
        worker.reply(failure=_reason(error))
    os._exit(0)


if __name__ == "__main__":
    main()
