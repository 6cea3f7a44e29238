"""From stored sweeps to the paper's sections of the report."""

import os
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path

from wpcg.core.errors import InputError
from wpcg.pipeline import console
from wpcg.pipeline.record.folders import HOUSEKEEPING
from wpcg.report import sweeps as tables
from wpcg.report.criteria import Finding
from wpcg.report.page import Judged, Picture, Section, Table
from wpcg.report.paper import EXPERIMENTS, PRESETS, STUDIES
from wpcg.report.paper.study import Claim, Evidence, Study
from wpcg.report.runs import Sweep

MARKS = {"quick": "Smoke run", "altered": "Altered settings"}
# What a study meets when runs are missing, or were altered so that it lacks a case.
GAPS = (InputError, LookupError, ValueError, ZeroDivisionError)
MAIN = (
    *("scheme", "solver", "solver.particles", "solver.depth", "solver.width", "solver.activation"),
    *("step", "step.tau", "step.scale", "iterations", "seed"),
)


def preset_of(sweep: Sweep) -> str | None:
    """``full``, ``quick`` or ``altered``; None if the sweep is none of the paper's experiments."""
    if (study := EXPERIMENTS.get(name := sweep.record["preset"])) is None:
        return None
    typed = _bearing(sweep.record["overrides"])
    return next((p for p in PRESETS if _bearing(study.overrides(name, p)) == typed), "altered")


def _bearing(overrides: Sequence[str]) -> set[str]:
    """The overrides that bear on the numbers."""
    idle = (*HOUSEKEEPING, "hydra/launcher", "hydra.launcher", "tags", "threads")
    return {o for o in overrides if not o.lstrip("+~").startswith(idle)}


def sections(sweeps: Sequence[Sweep], root: Path) -> list[Section]:
    """Every study that has runs. Of an experiment's sweeps the latest unaltered one counts."""
    ours = sorted(filter(preset_of, sweeps), key=lambda sweep: preset_of(sweep) != "altered")
    latest = {sweep.record["preset"]: sweep for sweep in ours}
    return [
        _section(study, own, root)
        for study in STUDIES
        if (own := {name: latest[name] for name in study.experiments if name in latest})
    ]


def _section(study: Study, sweeps: Mapping[str, Sweep], root: Path) -> Section:
    presets = {preset_of(sweep) for sweep in sweeps.values()}
    preset = next((mark for mark in MARKS if mark in presets), "full")
    section = Section(study.name, study.title, study.settings)
    section.commands = [tables.command(sweep) for sweep in sweeps.values()]
    if "altered" in presets:
        section.warnings.append("These runs have settings other than the experiment's own.")
    section.claims = [_judged(claim, study, sweeps, root, preset) for claim in study.claims]

    words = ["make", f"reproduce-{study.name}", *["PRESET=quick"] * (preset == "quick")]
    if console.near(root) != "outputs":
        words.append(f"OUTPUT_DIR={console.near(root)}")
    command = tables.redraw(root) if "altered" in presets else shlex.join(words)
    for plot in study.plots:
        try:
            figure = plot.draw(Evidence(sweeps))
            if preset in MARKS:
                figure.suptitle(MARKS[preset], x=0.005, ha="left", fontsize=9, color="#853700")
            section.pictures.append(Picture.of(figure, plot.name, plot.caption, command))
        except GAPS as error:
            section.warnings.append(f"The figure {plot.name} is left out. {_reason(error)}")

    found = {name: tables.settings(sweep.runs) for name, sweep in sweeps.items()}
    for name, sweep in sweeps.items():
        found[name] |= {"runs": tables.statuses(sweep.runs), "ρ*": tables.references(sweep.runs)}
    keys = dict.fromkeys(key for values in found.values() for key in values)
    main = [key for key in (*MAIN, "ρ*", "runs") if any(v.get(key) for v in found.values())]
    rest = sorted(key for key in keys if key not in (*main, "ρ*"))
    for title, names in (("Settings", main), ("All other settings", rest)):
        rows = [[key, *(values.get(key, "") for values in found.values())] for key in names]
        section.tables.append(Table(title, ["", *found], rows, folded=names is rest))
    return section


def _judged(
    claim: Claim, study: Study, sweeps: Mapping[str, Sweep], root: Path, preset: str
) -> Judged:
    evidence = Evidence(sweeps)
    try:
        finding = claim.judge(evidence)
    except GAPS as error:
        finding = Finding("inconclusive", f"Not judged. {_reason(error)}")
    if preset in MARKS:
        finding = finding.named(MARKS[preset])
    return Judged(
        claim=claim.claim,
        paper=claim.paper,
        measured=finding.measured,
        criterion=claim.criterion,
        verdict=finding.verdict,
        runs=[Path(os.path.relpath(folder, root)).as_posix() for folder in evidence.used],
        study=study.name,
        preset=preset,
    )


def _reason(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    return f"The runs lack what it needs ({type(error).__name__}: {error})."
