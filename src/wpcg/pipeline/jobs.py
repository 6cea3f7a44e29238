"""The jobs that a run can do: the engine's, and those that the applications list."""

import pkgutil
from collections.abc import Mapping
from typing import Any

from wpcg import applications
from wpcg.driver.job import Job, Minimize

JOBS: tuple[type[Job], ...] = (Minimize, *map(pkgutil.resolve_name, applications.JOBS))


def job_of(info: Mapping[str, Any]) -> Job:
    """The job that made the result with this ``info``."""
    return next(job for kind in reversed(JOBS) if (job := kind()).made(info))
