"""Figures for a sweep's winners. To draw every run's would cost more than many a sweep's solves."""

from pathlib import Path

from wpcg.core.problem import Problem
from wpcg.pipeline import console
from wpcg.pipeline.config.settings import Settings
from wpcg.pipeline.jobs import job_of
from wpcg.pipeline.plan import built
from wpcg.pipeline.record import folders, outputs
from wpcg.pipeline.record.folders import Record
from wpcg.pipeline.resume import locked


def draw(folder: Path, local: bool, warn: outputs.Warn) -> None:
    """Draw a finished run's figures. ``local`` says that it ran in this process."""
    from wpcg.pipeline.record import storage

    with outputs.optional("The winner's figures", warn), locked(folder, console.say):
        # Without the problem some would be lacking, and the run would pass for drawn.
        if problem := _problem(folders.read_summary(folder), local):
            result = storage.load(folder)
            result.problem = problem
            outputs.draw_figures(folder, job_of(result.info), result, console.warn)


def _problem(record: Record, local: bool) -> Problem | None:
    """None if its data have changed, or if it is a user's code, which may need the cluster."""
    settings = Settings.parse(record["config"])
    own = settings.problem["_target_"].startswith("wpcg.")
    problem = built(settings) if own or local else None
    return problem if problem and problem.data_hash == record["data_hash"] else None
