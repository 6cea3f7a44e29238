"""``wpcg report`` on a user's own runs."""

import base64
import json
import re
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest
from scipy.stats import norm

from wpcg.cli.main import main
from wpcg.pipeline import pages
from wpcg.pipeline.config.overrides import quote
from wpcg.plots import style
from wpcg.report import baselines
from wpcg.report.page import Picture, Section, TextTable
from wpcg.report.runs import read_all

QUIET = ["tracking.enabled=false", "figures=false", "uncertainty=false", "tolerance=0"]
SDE = ["problem=gaussian", "problem.blocks=2", "solver=sde", "step=constant", "iterations=6"]
TEXT = "<script>$x_1$</script>"


class Page(HTMLParser):
    """The tags, links, table rows and text of a report."""

    def __init__(self, folder):
        super().__init__()
        self.tags, self.links, self.rows, self.text = set(), [], [], ""
        self.feed((folder / "report" / "index.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        self.rows += [[]] * (tag == "tr")

    def handle_data(self, data):
        self.text += data
        if self.lasttag in ("td", "th") and data.strip():
            self.rows[-1].append(data)


def run(folder, *words):
    return main(["run", *words, *QUIET, f"output_dir={quote(str(folder))}"])


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A sweep in which the larger step overflows."""
    folder = tmp_path_factory.mktemp("a sweep")
    run(folder, "-m", *SDE, "step.tau=0.1,1e80", "seed=0,1", f"+tags.note='{TEXT}'")
    return folder


@pytest.fixture
def outputs(stored, tmp_path):
    return shutil.copytree(stored, tmp_path / "moved")


def test_a_sweep_gets_curves_and_a_table_by_its_keys(outputs):
    before = {path: path.read_bytes() for path in outputs.rglob("*") if path.is_file()}
    assert main(["report", str(outputs)]) == 0

    page = Page(outputs)
    header = next(row for row in page.rows if row[0] == "step.tau" and "w2_sq" in row)
    stable, unstable = page.rows[page.rows.index(header) + 1 :][:2]
    errors = [r.last("w2_sq") for r in read_all(outputs)[0][0].runs.where("step.tau", 0.1)]
    mean, sd = map(float, stable[header.index("w2_sq")].split(" ± "))
    assert stable[:2] == ["0.1", "2 max_iterations"] and unstable[1:] == ["2 diverged"]
    assert mean == pytest.approx(sum(errors) / 2, rel=1e-3)
    assert sd == pytest.approx(abs(errors[0] - errors[1]) / 2**0.5, rel=0.05)

    assert TEXT in page.text and "script" not in page.tags
    assert all(link.startswith(("data:", "#")) for link in page.links)
    embedded = {base64.b64decode(link.partition(",")[2]) for link in page.links}
    figures = sorted((outputs / "report" / "figures").iterdir())
    assert [path.suffix for path in figures] == [".pdf", ".png"] * 3
    assert all(path.read_bytes() in embedded for path in figures)
    assert json.loads((outputs / "report" / "claims.json").read_text()) == []
    assert all(path.read_bytes() == content for path, content in before.items())


def test_damage_costs_one_run_and_is_named(outputs):
    first, second = (r.folder for r in read_all(outputs)[0][0].runs.where("step.tau", 0.1))
    (first / "history.csv").write_text("iteration,objective\n0,oops\n")
    shutil.rmtree(second)

    assert main(["report", str(outputs)]) == 0

    text = Page(outputs).text
    assert "history.csv is damaged" in text and f"{second.name} holds no readable run" in text
    assert "2 missing, 2 diverged" in text


def test_single_runs_are_grouped_by_what_differs(tmp_path):
    for tau in (0.1, 0.2):
        run(tmp_path, "problem=tightness", "step=constant", f"step.tau={tau}", "iterations=3")
    assert main(["report", str(tmp_path)]) == 0
    rows = [row[:2] for row in Page(tmp_path).rows[:3]]
    assert rows == [["step.tau", "runs"], ["0.1", "1 max_iterations"], ["0.2", "1 max_iterations"]]


def test_a_scheme_has_one_colour_in_all_figures(tmp_path, monkeypatch):
    words = ["problem=tightness", "step=constant", "iterations=3", "step.tau=0.1,0.2"]
    run(tmp_path, "-m", *words, "scheme=sequential,parallel")
    seen = []

    def note(figure, name, *words):
        lines = (line for axes in figure.axes for line in axes.lines)
        found = ((re.search(r"scheme=(\w+)", line.get_label()), line) for line in lines)
        seen.append({(match[1], line.get_color()) for match, line in found if match})
        return Picture(name, *words, {"png": b"", "pdf": b""})

    monkeypatch.setattr(Picture, "of", note)
    assert main(["report", str(tmp_path)]) == 0
    colours = {("parallel", style.PALETTE[0]), ("sequential", style.PALETTE[1])}
    assert [own for own in seen if own] == [colours] * 2


@pytest.mark.slow
def test_fits_and_flows_get_their_tables(tmp_path):
    (data := tmp_path / "doses.csv").write_text("x,y\n1,1\n2,3\n3,2\n4,5\n5,4\n")
    keys = ["family=linear", "noise_sd=1", "prior_sd=2", "standardize=false", "reference=none"]
    fit = ["fit", str(data), "y ~ 0 + x", *keys, *QUIET[:2], f"output_dir={quote(str(tmp_path))}"]
    assert main(fit) == main([*fit, "infer=false"]) == 0
    assert run(tmp_path, "problem=barenblatt", "evolve.times=[0.01]", "evolve.accuracy=0.1") == 0
    assert main(["report", str(tmp_path)]) == 0

    page, precision = Page(tmp_path), 55 + 1 / 4  # Σx² + 1/prior_sd², and Σxy = 53
    assert (
        page.text.count("the posterior, by") == page.text.count("from the mean-field solution") == 1
    )
    assert "doses.csv: y ~ 0 + x" in page.text
    found = np.array([row[1:3] for row in page.rows if row[0] == "x"], float)
    assert found == pytest.approx(np.array([[53 / precision, precision**-0.5]] * 2), abs=0.01)
    assert page.rows[0][0] == "time" and "0.01" in [row[0] for row in page.rows[1:3]]


def test_no_number_can_break_across_lines():
    table = TextTable(
        "", ["value"], [["1.5e-05 ± 2e-06"], [f"{TEXT} fell to 3e-07 after a long while"]]
    )
    sections = [Section("a", "A", "It took 4e-08.", tables=[table])]
    empty = {"claims": [], "warnings": [], "smoke": False, "version": ""}
    page = pages.render("report/page.html", sections=sections, **empty).decode()
    assert re.findall('class="whole">(.*?)<', page) == ["4e-08", "1.5e-05 ± 2e-06", "3e-07"]
    assert ".whole { white-space: nowrap; }" in page and "<script>" not in page


@pytest.mark.parametrize(("name", "message"), [("", "holds no runs"), ("absent", "no folder")])
def test_a_folder_without_runs_is_refused(tmp_path, capsys, name, message):
    assert main(["report", str(tmp_path / name)]) == 2
    assert message in capsys.readouterr().err
    assert not any(tmp_path.iterdir())


def test_the_sampling_floor_is_that_of_independent_draws(outputs):
    quantiles = norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    draws = np.sort(np.random.default_rng(0).normal(size=(100, 1000)))
    one_block = np.mean([np.square(row.repeat(100) - quantiles).mean() for row in draws])
    assert baselines.floor(read_all(outputs)[0][0].runs[0]) == pytest.approx(2 * one_block, rel=0.3)
