"""The guides' examples run as printed, and a table's names stay text in all that a run writes."""

import csv
import html
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import wpcg
from wpcg.cli.main import main
from wpcg.core import limits
from wpcg.tables.csv_safe import read_csv

DOCS = Path(__file__).parents[2] / "docs"
NAMES = ["<b>x</b>", "=1+1", "$a_b$", "a/b [%]", r"$\frac{$"]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])


def run(*words):
    assert main([*words, "tracking.enabled=false", "reference=none"]) == 0
    (folder,) = Path("outputs/runs").glob("[!.]*")
    return folder


def follow(page):
    """Save each example that starts with a file's name, and run the others."""
    folder, scopes = None, []
    for kind, code in re.findall(r"```(\w+)\n(.*?)```", (DOCS / page).read_text("utf-8"), re.S):
        if name := re.match(r"# (\S+\.\w+)\n", code):
            (path := Path(name[1])).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(code[name.end() :], encoding="utf-8")
        elif kind == "sh":
            folder = run(*shlex.split(code)[1:], "figures=false")
        else:
            scopes.append({})
            exec(code, scopes[-1])
    return folder, scopes


def test_the_guide_to_regression():
    folder, (scope,) = follow("regression/fitting.md")
    problem, posterior = scope["problem"], scope["posterior"]
    assert posterior.reliable
    for name, expected in {
        "posterior.csv": posterior.summary(),
        "coefficients.csv": problem.coefficients(posterior),
        "predictions.csv": problem.predict(posterior, wpcg.read_table("new.csv")),
    }.items():
        np.testing.assert_allclose(read_csv(folder / name)[expected.columns], expected, atol=1e-6)


def test_the_page_on_tables():
    folder, _ = follow("reference/tables.md")
    slope = np.polyfit([23, 31, 44, 52, 60], [1.9, 2.6, 3.1, 3.8, 3.5], 1)[0]
    assert wpcg.load(folder).posterior.summary()["mean"]["age"] == pytest.approx(slope, rel=0.05)


def test_the_page_on_the_algorithm():
    _, (scope,) = follow("algorithm.md")
    assert (scope["parallel"].status, scope["sequential"].status) == ("diverged", "converged")


@pytest.mark.slow
def test_the_guide_to_species():
    folder, (pair, swarm) = follow("species/equilibria.md")
    assert wpcg.load(folder).status == pair["result"].status == "converged"
    assert swarm["result"].status == "converged"


@pytest.mark.slow
def test_the_guide_to_flows():
    folder, (porous, cells) = follow("species/flows.md")
    assert wpcg.load(folder).flow.status == porous["flow"].status == "finished"
    assert cells["flow"].status == "blow_up"


def commands(page):
    """The page's calls of wpcg, each as its words."""
    blocks = re.findall(r"```sh\n(.*?)```", (DOCS / page).read_text("utf-8"), re.S)
    lines = "".join(blocks).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("wpcg ")]


@pytest.mark.slow
@pytest.mark.parametrize("words", commands("species/gallery.md"), ids=" ".join)
def test_the_gallery_finds_its_known_answers(words):
    assert main([*words, "tracking.enabled=false", "reference=none"]) == 0
    for folder in Path("outputs/runs").glob("[!.]*"):
        result = wpcg.load(folder)
        parts = {tuple(k.split("_", 1)): v for k, v in result.metrics.items()}
        known = {k[1]: v for k, v in parts.items() if k[0] in ("exact", "concentric")}
        assert result.status == "converged" and known
        assert {k: result.metrics[k] for k in known} == pytest.approx(known, abs=1e-3)
    assert list(Path("outputs").glob("*/*/figures/m*.png"))


@pytest.mark.slow
@pytest.mark.parametrize("page", ["tutorial.md", "../README.md"])
def test_the_first_steps(page):
    for words in commands(page):
        assert words[0] == "ui" or main([*words, "tracking.enabled=false"]) == 0
    if page == "tutorial.md":
        exec(re.search(r"```python\n(.*?)```", (DOCS / page).read_text("utf-8"), re.S)[1], {})
        (ranking,) = Path("outputs/sweeps").glob("*/ranking.csv")
        assert read_csv(ranking).loc[0, ["scheme", "step.tau"]].tolist() == ["sequential", 4]


@pytest.mark.slow
def test_the_guide_to_models():
    pytest.importorskip("pyro")
    folder, (scope, *_) = follow("posteriors/models.md")
    assert scope["posterior"].reliable and scope["draws"]["eta"].shape == (4000, 8)
    stored = wpcg.load(folder).posterior.summary()
    np.testing.assert_allclose(stored, scope["posterior"].summary(), atol=1e-6)


def test_the_guide_to_the_posterior():
    _, (scope,) = follow("posteriors/infer.md")
    assert scope["posterior"].summary().loc["x", "sd"] == pytest.approx(10, rel=0.03)


def test_the_guide_to_mean_field():
    _, (scope,) = follow("posteriors/mean-field.md")
    sds = scope["result"].summary()[["sd", "corrected_sd"]]
    np.testing.assert_allclose(sds, [[1, (1 - 0.9**2) ** -0.5]] * 2, rtol=1e-3)


def test_the_page_on_statuses():
    _, (scope,) = follow("converged.md")
    assert (scope["result"].status, scope["early"].status) == ("converged", "max_iterations")


@pytest.mark.slow
def test_the_guide_to_solvers():
    _, (scope,) = follow("solvers.md")
    # Each coordinate is the log of a Gamma(2) variable, whose mean is 1 − Euler's constant.
    np.testing.assert_allclose(scope["result"].marginals["x"].mean, 1 - np.euler_gamma, atol=0.06)


def test_the_stated_limits_are_the_real_ones():
    pages = ("reference/tables.md", "posteriors/models.md")
    text = "".join((DOCS / page).read_text("utf-8") for page in pages)
    for name in ("ROWS", "COLUMNS", "CELLS", "LEVELS", "BLOCKS", "DIM"):
        assert re.search(rf" {getattr(limits, f'MAX_{name}'):,}[ .]", text)


def test_names_stay_text_in_files_figures_and_the_report():
    """MLflow's part is in tests/pipeline/test_tracking.py."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(40, 5)), columns=NAMES)
    frame.assign(**{"g": ["@a", "=b"] * 20, "<i>y</i>": rng.integers(0, 2, 40)}).to_csv(
        "<u>t.csv", index=False
    )
    words = ["problem.data=<u>t.csv", "problem.predict=<u>t.csv", "problem.target=<i>y</i>"]
    folder = run("run", "problem=glm", *words)

    for path in folder.glob("*.csv"):
        with path.open(encoding="utf-8", newline="") as file:
            cells = [cell for row in csv.reader(file) for cell in row]
        assert not any(cell.startswith(("=", "@")) for cell in cells)
    for name in ("posterior.csv", "coefficients.csv"):
        assert list(read_csv(folder / name).parameter) == ["intercept", *NAMES, "g[@a]"]
    predictions = read_csv(folder / "predictions.csv")
    assert list(predictions.columns[4:9]) == NAMES and list(predictions.g[:2]) == ["@a", "=b"]

    assert (folder / "figures/marginals.png").exists()  # as mathtext, the last name would fail
    labels = [text.get_text() for text in wpcg.load(folder).plot().findobj(Text)]
    assert {name.replace("$", r"\$") for name in NAMES} <= set(labels)

    assert main(["report"]) == 0
    page = Path("outputs/report/index.html").read_text("utf-8")
    assert html.escape("<i>y</i>") in page
    assert not any(markup in page for markup in ("<b>x", "<i>y", "<u>t"))
