"""A run is named and described by its answer."""

import html
import json
import re
import shutil
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.pipeline.support import OFFLINE, Dashboard, only, run_folders, summary
from tests.pipeline.test_format import STORED
from tests.pipeline.test_tracking import sync
from wpcg.pipeline.tracking import entries
from wpcg.pipeline.tracking.descriptions import description, literal

FIGURES = [
    f"figures/{name}.png" for name in ("convergence", "marginals", "posterior", "predictive")
]


def fit(**facts):
    """The record of a fit whose mean-field solve converged."""
    posterior = {"method": "NUTS", "reliable": True, "level": 0.9, "moot_warnings": ["moot"]}
    return {
        "name": "glm parallel quantile auto",
        "status": "converged",
        "message": "Converged.",
        "choices": {"problem": "glm"},
        "config": {"problem": {"data": "in/trial.csv", "formula": "y ~ a * b"}},
        "warnings": ["moot", "R-hat is 1.4."],
        "info": {"posterior": posterior | facts},
    }


def test_a_fit_leads_with_its_data_formula_verdict_and_table(cli, store):
    Path("d.csv").write_text("x,y\n" + "".join(f"{i},{2 * i + (-1) ** i / 2}\n" for i in range(30)))
    cli("fit", "d.csv", "y ~ x", "reference=none", *OFFLINE)
    sync()
    (run,) = Dashboard().runs
    assert run.info.run_name == "d.csv: y ~ x"
    verdict, _, table, *_ = html.unescape(run.data.tags[entries.NOTE]).split("\n\n")
    assert verdict.startswith("**every check passed**")
    rows = {
        cells[0]: cells[1:] for cells in (r.replace("|", " ").split() for r in table.split("\n"))
    }
    assert rows["parameter"] == ["mean", "sd", "2.5%", "97.5%", "ess"]
    assert float(rows["x"][0]) == pytest.approx(2, abs=0.02)  # per unit; per sd it is 17


@pytest.mark.parametrize(
    ("facts", "verdict"),
    [({"reliable": False}, "NOT RELIABLE"), ({"reliable": False, "method": None}, "NO POSTERIOR")],
)
def test_a_doubtful_fit_is_never_headed_converged(facts, verdict):
    note = description(Path(), record := fit(**facts), "id", FIGURES)
    assert note.startswith(f"**{verdict}**") and "**converged**" not in note
    assert entries.name(record) == f"{verdict}: trial.csv: y ~ a * b"
    assert entries.tags(record, [])["wpcg.verdict"] == verdict
    assert "R-hat is 1.4" in note


def test_a_long_table_crowds_out_neither_warnings_nor_figures():
    rows = [f"'={'_' * 40}{k},0.123456789,1.0,-1.0,1.0,4000.0" for k in range(500)]
    Path("posterior.csv").write_text("\n".join(["parameter,mean,sd,lower,upper,ess", *rows]))
    note = description(Path(), fit(), "id", FIGURES)
    assert len(note) <= entries.LONGEST_VALUE
    shown = re.findall(r"!\[(\w+)\]|(Mean-field|R-hat|moot|other rows)", note)
    order = ["other rows", "R-hat", "posterior", "predictive", "Mean-field", "marginals"]
    assert ["".join(found) for found in shown] == [*order, "convergence"]
    assert f"|={'_' * 40}0\u2003|0.12346\u2003|" in html.unescape(note) and "|5%&emsp;|95%" in note


def test_a_flow_is_finished_and_not_converged(cli):
    cli("run", "problem=barenblatt", "evolve.times=[0.01,0.02]", "evolve.accuracy=0.1", *OFFLINE)
    record = summary(folder := only(run_folders()))
    assert entries.name(record) == "barenblatt flow to t = 0.02"
    note = description(folder, record, "id", [])
    assert note.startswith("**finished**") and "\n|0.01&emsp;|" in note


def test_an_earlier_releases_runs_mirror_and_a_users_name_stays(store):
    shutil.copytree(STORED, "outputs/runs")
    client = sync().store.client
    first, second, third = Dashboard().runs
    for run in (first, second):  # as an earlier release left them, and now with a title
        client.delete_tag(run.info.run_id, entries.GIVEN_NAME)
        record = summary(folder := Path(run.data.tags["wpcg.run_dir"]))
        (folder / "summary.json").write_text(json.dumps(record | {"config": fit()["config"]}))
    client.update_run(first.info.run_id, name="mine")
    sync()
    names = [client.get_run(run.info.run_id).info.run_name for run in (first, second, third)]
    assert names == ["mine", "trial.csv: y ~ a * b", third.info.run_name]


@given(st.lists(st.sampled_from([*"\\`*_[]<>|#&!~$@-+=:.1 a", "www.", "http://"])).map("".join))
def test_a_users_text_is_no_markdown(words):
    written = literal(words)
    assert html.unescape(written) == " ".join(words.split())
    marks = r"[\\`*_\[\]<>|#&!~$@]|^[-+=]( |$|[-=])|^\d+\. |:\w+:|://|www\."
    assert not re.search(marks, re.sub(r"&#\d+;", "%", written))
