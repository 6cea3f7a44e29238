"""``wpcg run``."""

from collections.abc import Sequence

from wpcg.pipeline.run import run
from wpcg.pipeline.tracking.tracker import Trackers


def main(argv: Sequence[str]) -> int:
    with Trackers() as trackers:
        return run(argv, trackers).status
