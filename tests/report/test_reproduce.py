"""``wpcg reproduce``: the experiments, the verdicts, and that no verdict comes for free."""

import json
import re
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from wpcg.cli.main import main
from wpcg.core.marginals import Cloud
from wpcg.report.criteria import Finding
from wpcg.report.page import PAGE_DPI
from wpcg.report.paper import EXPERIMENTS, STUDIES, sections
from wpcg.report.paper.study import Evidence, Study
from wpcg.report.runs import read_all

ROOT = Path(__file__).parents[2]
FIELDS = {"claim", "paper", "measured", "criterion", "verdict", "runs", "source"}


def reproduce(folder, *words):
    return main(["reproduce", "--preset", "quick", "--output-dir", str(folder), *words])


def claims(folder):
    return json.loads((folder / "report" / "claims.json").read_text(encoding="utf-8"))


def test_every_experiment_has_a_study_and_every_study_a_target():
    assert {path.stem for path in (ROOT / "conf/experiment").glob("*.yaml")} == set(EXPERIMENTS)
    listed = re.search(r"STUDIES := (.*?[^\\])\n", (ROOT / "Makefile").read_text(), re.S)
    assert listed[1].replace("\\", "").split() == [study.name for study in STUDIES]


def test_the_manual_lists_every_claim():
    manual = (ROOT / "docs/paper.md").read_text(encoding="utf-8")
    assert [c.claim for study in STUDIES for c in study.claims if c.claim not in manual] == []


@pytest.mark.parametrize(
    ("word", "message"), [("speceis", "species"), ("output_dir=x", "OUTPUT_DIR")]
)
def test_bad_arguments_run_nothing(tmp_path, capsys, word, message):
    assert reproduce(tmp_path, word) == 2
    assert message in capsys.readouterr().err
    assert not any(tmp_path.iterdir())


@pytest.fixture(scope="module")
def one_study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tightness")
    assert reproduce(folder, "tightness", "tracking.enabled=false") == 0  # though runs diverge
    return folder


def test_one_study(one_study):
    found = claims(one_study)
    assert [claim["verdict"] for claim in found] == ["inconclusive"] * 2
    for claim in found:
        assert claim.keys() >= FIELDS and claim["measured"].startswith("Smoke run")
        assert claim["runs"] and all((one_study / run).is_dir() for run in claim["runs"])
    assert "(smoke run)" in (one_study / "report/index.html").read_text(encoding="utf-8")


def test_a_missing_run_leaves_its_claim_in_doubt(one_study, tmp_path):
    folder = shutil.copytree(one_study, tmp_path / "copy")
    shutil.rmtree(folder / claims(folder)[0]["runs"][-1])
    (folder / "report/figures/mine.png").touch()

    assert main(["report", str(folder)]) == 0

    threshold, count = claims(folder)
    assert "Only 6 of the 7" in threshold["measured"] and "slope" in count["measured"]
    sweeps = {sweep.record["preset"]: sweep for sweep in read_all(folder)[0]}
    judged = sections.judge(EXPERIMENTS["tightness"], sweeps, folder, "full")
    assert [entry.verdict for entry in judged] == ["inconclusive", "reproduced"]
    assert [path.name for path in (folder / "report/figures").iterdir()] == ["mine.png"]


@pytest.mark.parametrize(
    ("override", "preset"),
    [
        ("hydra/launcher=joblib", "quick"),
        ("force=true", "quick"),
        ("problem.alpha=0.4", "altered"),
        ("~hydra.sweeper.params", "altered"),
    ],
)
def test_overrides_that_change_the_numbers_are_marked(one_study, override, preset):
    sweep = read_all(one_study)[0][0]
    record = sweep.record | {"overrides": [*sweep.record["overrides"], override]}
    assert sections.preset_of(replace(sweep, record=record)) == preset


def test_an_altered_smoke_run_gives_no_verdict_either(one_study):
    sweeps = [
        replace(s, record=s.record | {"overrides": [*s.record["overrides"], "seed=1"]})
        for s in read_all(one_study)[0]
    ]
    (section,) = sections.sections(sweeps, one_study)
    assert {entry.verdict for entry in section.claims} == {"inconclusive"} and section.warnings


@pytest.mark.parametrize("control", ["reproduced", "not_reproduced", "inconclusive"])
def test_the_papers_claims_stand_only_if_the_controls_pass(control):
    study = Study("name", "Title", "", {})
    study.claim("true", "")(lambda _: Finding("reproduced", ""))
    study.claim("false", "")(lambda _: Finding("not_reproduced", ""))
    study.check("control", "", control=True)(lambda _: Finding(control, ""))
    first = "reproduced" if control == "reproduced" else "inconclusive"
    assert [(e.source, e.verdict) for e in sections.judge(study, {}, ROOT, "full")] == [
        ("paper", first),
        ("paper", "not_reproduced"),
        ("ours", control),
    ]


@pytest.mark.slow
def test_the_quick_preset(tmp_path):
    """One test, so that parallel workers do not each run the experiments."""
    pytest.importorskip("numpyro")
    assert reproduce(tmp_path) == 0

    found = claims(tmp_path)
    assert [c["claim"] for c in found] == [c.claim for study in STUDIES for c in study.claims]
    assert [c["measured"] for c in found if "Not judged" in c["measured"] or not c["runs"]] == []
    assert {claim["verdict"] for claim in found} == {"inconclusive"}
    assert {claim["source"] for claim in found} == {"paper", "ours"}
    assert {path.name for path in (tmp_path / "report/figures").iterdir()} == {
        f"{plot.name}.{ending}" for s in STUDIES for plot in s.plots for ending in ("png", "pdf")
    }

    page = (tmp_path / "report/index.html").read_text(encoding="utf-8")
    # Wider, and 8-point text would be under 7 pixels high in a window of 800.
    assert max(map(int, re.findall(r'<img width="(\d+)"', page))) < 12 * PAGE_DPI

    sweeps = {sweep.record["preset"]: sweep for sweep in read_all(tmp_path)[0]}
    with closing(sqlite3.connect(tmp_path / "mlflow.db")) as store:
        names = store.execute("select e.name from experiments e join runs using (experiment_id)")
        assert {name for (name,) in names} == {f"smoke-{name}" for name in EXPERIMENTS}

    exact = [s for s in STUDIES if s.name in ("tightness", "convex", "inexact", "splitting")]
    assert {c.judge(Evidence(sweeps)).verdict for s in exact for c in s.claims} == {"reproduced"}
    for sweep in sweeps.values():
        for run in sweep.runs:
            spoil(run)
    judged = {c.claim: c.judge(Evidence(sweeps)) for study in STUDIES for c in study.claims}
    assert [claim for claim, finding in judged.items() if finding.verdict == "reproduced"] == []


def spoil(run):
    """Make it the run of a solver that never moved, from a start far from the answer."""
    for name, marginal in run.result.marginals.items():
        points = torch.linspace(-10, -9, 20, dtype=torch.float64)[:, None]
        run.result.marginals[name] = Cloud(points.repeat(1, marginal.dim))
    for metric, values in run.history.items():
        if values.notna().any():
            run.history[metric] = values.where(values.isna(), values.dropna().iloc[0])
    run.record["metrics"] = dict.fromkeys(run.record["metrics"], 0.9)
