"""From stored sweeps to the paper's sections of the report."""

import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from wpcg.core.errors import InputError
from wpcg.pipeline import console
from wpcg.pipeline.record.folders import HOUSEKEEPING
from wpcg.report import sweeps as tables
from wpcg.report.criteria import Finding
from wpcg.report.page import Judged, Picture, Section, TextTable
from wpcg.report.paper import EXPERIMENTS, PRESETS, STUDIES
from wpcg.report.paper.study import Claim, Evidence, Study
from wpcg.report.runs import Sweep

MARKS = {"quick": "Smoke run", "altered": "Altered settings", "paper": "The paper's network"}
# What a study meets when runs are missing, or were altered so that it lacks a case.
GAPS = (InputError, LookupError, ValueError, ZeroDivisionError)
MAIN = (
    *(
        "scheme",
        "solver",
        "solver.particles",
        "solver.depth",
        "solver.width",
        "solver.training_steps",
    ),
    *("step", "step.tau", "step.scale", "iterations", "seed"),
)


def preset_of(sweep: Sweep) -> str | None:
    """One of ``PRESETS``, or ``altered``; None if the sweep is none of the paper's experiments."""
    if (study := EXPERIMENTS.get(name := sweep.record["preset"])) is None:
        return None
    if any(run.finished and run.settings.get("reference") != "independent" for run in sweep.runs):
        return "altered"  # as are those of a release whose experiments had other solvers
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
    if any(f"tracking.experiment=smoke-{k}" in s.record["overrides"] for k, s in sweeps.items()):
        presets.add("quick")  # whatever else was altered
    preset = next((mark for mark in MARKS if mark in presets), "full")
    section = Section(study.name, study.title, study.settings)
    section.commands = [tables.command(sweep) for sweep in sweeps.values()]
    if "altered" in presets:
        section.warnings.append("These runs have settings other than the experiment's own.")
    section.claims = judge(study, sweeps, root, preset)

    words = ["make", f"reproduce-{study.name}", *[f"PRESET={preset}"] * (preset != "full")]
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
        section.tables.append(TextTable(title, ["", *found], rows, folded=names is rest))
    return section


def judge(study: Study, sweeps: Mapping[str, Sweep], root: Path, preset: str) -> list[Judged]:
    """The verdict on each of a study's claims."""
    found = [_judged(claim, study, sweeps, root, preset) for claim in study.claims]
    if preset == "quick":
        return [replace(entry, verdict="inconclusive") for entry in found]
    pairs = zip(study.claims, found, strict=True)
    failed = [c.claim for c, entry in pairs if c.control and entry.verdict != "reproduced"]
    if not failed:
        return found
    reason = f"Undecided, since a control did not pass ({failed[0]}). "
    return [
        replace(entry, verdict="inconclusive", measured=reason + entry.measured)
        if entry.source == "paper" and entry.verdict == "reproduced"
        else entry
        for entry in found
    ]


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
        source=claim.source,
    )


def _reason(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    return f"The runs lack what it needs ({type(error).__name__}: {error})."
