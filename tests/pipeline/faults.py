"""Things that go wrong. As a program it is ``wpcg``, frozen just before a chosen file is put in
place, so that a test can kill it at a known point."""

import os
import signal
import sys
import time
from pathlib import Path

from tests.pipeline.support import wait_for
from wpcg.cli.main import main


def faulty(fault: str = "none", **keys):
    """The Gaussian problem, or a way for a job to fail."""
    from wpcg.applications.paper.gaussian import gaussian

    if fault == "raises":
        raise RuntimeError("a fault in the user's code")
    if fault == "exits":
        sys.exit("the user's code gave up")
    if fault == "dies":
        os.kill(os.getpid(), signal.SIGKILL)
    return gaussian(**keys)


def gated(**keys):
    """The Gaussian problem. It notes its node and process, and a node's second job waits for the
    file ``go``."""
    if (mark := Path(f"ran-on-{os.environ.get('NODE')}")).exists():
        wait_for(Path("go").exists)
    mark.write_text(str(os.getpid()))
    return faulty(**keys)


def held(mark: int = 0, **keys):
    """The Gaussian problem. Its first solve stops in the third iteration until a signal comes, or
    the file ``go``, and meanwhile the file ``held-MARK`` names its job."""
    if not (tried := Path(f"tried-{mark}")).exists():
        tried.touch()
        from wpcg.pipeline import context

        solve = context.minimize

        def holding(problem, callback, **options):
            def each_iteration(checkpoint):
                callback(checkpoint)
                if checkpoint.iteration == 2:
                    slurm = [os.environ.get(f"SLURM_ARRAY_{part}_ID") for part in ("JOB", "TASK")]
                    name = "_".join(slurm) if all(slurm) else os.environ.get("SLURM_JOB_ID")
                    Path(f"held-{mark}").write_text(name or str(os.getpid()))
                    wait_for(Path("go").exists)

            return solve(problem, callback=each_iteration, **options)

        context.minimize = holding
    return faulty(**keys)


def before_write(name, number, action):
    """A ``Path.replace`` that calls ``action`` before the n-th write whose path has ``name``."""
    replace, left = Path.replace, number

    def counted(source, target):
        nonlocal left
        if Path(target).match(name) and (left := left - 1) == 0:
            action()
        return replace(source, target)

    return counted


def _freeze():
    Path("frozen").touch()
    time.sleep(600)


if __name__ == "__main__":
    Path.replace = before_write(sys.argv[1], int(sys.argv[2]), _freeze)
    sys.exit(main(sys.argv[3:]))
