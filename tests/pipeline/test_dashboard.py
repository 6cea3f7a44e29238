"""The dashboard in a real browser that has never seen it: one visit, with one server."""

import shutil
from pathlib import Path

import pytest

import wpcg
from tests.pipeline.support import BARE, finish, start

pytestmark = pytest.mark.slow
GAUSSIAN = ["problem=gaussian", "problem.blocks=2", "step=constant", "iterations=8", *BARE]
# No address but loopback resolves, so the browser reaches nothing else.
FLAGS = ["--disable-gpu", "--disable-software-rasterizer", "--no-proxy-server"]
FLAGS += ["--disable-background-networking"]
FLAGS += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
CURVES = """() => {
    const plots = [...document.querySelectorAll('.js-plotly-plot')].slice(0, 3);
    const drawn = plots.filter(plot => plot.data?.filter(curve => curve.y?.length > 1).length >= 4);
    const distinct = plot => new Set(plot.data.map(curve => String(curve.y))).size;
    return drawn.length == 3 && drawn.map(plot => [plot.layout.yaxis.type, distinct(plot)]);
}"""


@pytest.fixture
def page():
    api = pytest.importorskip("playwright.sync_api")
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("There is no chromium on the PATH.")
    with api.sync_playwright() as playwright:
        try:
            browser = playwright.chromium.launch(executable_path=program, args=FLAGS)
        except api.Error as error:
            pytest.skip(f"Chromium does not start: {error.message[:300]}")
        page = browser.new_page(viewport={"width": 1366, "height": 900}, reduced_motion="reduce")
        page.set_default_timeout(300_000)
        yield page
        browser.close()


def test_it_shows_the_latest_work_and_keeps_showing_it(page, cli, store):
    cli("run", "-m", *GAUSSIAN, "step.tau=0.11,0.12")
    latest = ["scheme=parallel,sequential", "step.tau=0.25,4", "figures=null"]
    cli("run", "-m", *GAUSSIAN, *latest, "tracking.enabled=false")
    process = start("ui", "--no-browser", "--port", "0")
    try:
        url = next(line for line in process.stdout if line.startswith("Dashboard")).split()[1]
        page.goto(url)
        check_the_sweeps_view(page)
        page.reload()
        check_the_sweeps_view(page)
        check_the_sweeps_page(page)
        page.go_back()
        check_the_sweeps_view(page)
        check_that_a_users_filter_lasts(page)
        check_that_a_reload_shows_a_new_sweep(page, cli)
        check_that_a_reload_shows_a_new_fit(page, cli)
        page.goto("about:blank")
        page.goto(url)  # as `wpcg ui` does
        assert names(page, "d.csv")[0] == "d.csv: y ~ x"
    finally:
        process.terminate()
    finish(process)


def names(page, awaited):
    """The list of runs from the top, once it holds this name."""
    links = page.locator(".ag-row a[href*='/runs/']")
    links.filter(has_text=awaited).first.wait_for()
    return [
        name for _, name in sorted((a.bounding_box()["y"], a.inner_text()) for a in links.all())
    ]


def check_the_sweeps_view(page):
    assert page.wait_for_function(CURVES).json_value() == [["log", 4]] * 3
    curves = page.evaluate("document.querySelector('.js-plotly-plot').data.map(c => c.y)")
    lasts = wpcg.load_runs("outputs").query("`step.tau` > 0.2")["w2_sq"]
    assert sorted({y[-1] for y in curves if y}) == pytest.approx(sorted(lasts))  # so not smoothed
    titles = page.locator("[data-testid=experiment-view-compare-runs-card] h4")
    assert titles.all_inner_texts()[:3] == ["w2_sq", "first_variation_variance", "objective_gap"]
    listed = names(page, "1. parallel")
    assert listed[:3] == [
        "gaussian sweep: scheme × step.tau",
        "1. parallel tau=4",  # from a symmetric start its factor is |1 − τ/2| / (1 + τ) = 0.2
        "2. sequential tau=4",
    ]
    assert len({name[:18] for name in listed}) == len(listed) == 5  # and none of the first sweep
    panel = page.get_by_text("MLflow Assistant").and_(page.locator(":not(.assistant-fab-label)"))
    assert not panel.filter(visible=True).count()  # its button stays


def check_the_sweeps_page(page):
    page.get_by_role("link", name="gaussian sweep").first.click()
    page.get_by_text("Fewest iterations: scheme=parallel step.tau=4").first.wait_for()
    page.wait_for_function("document.querySelector('img[src*=ranking]')?.naturalWidth > 0")
    assert not page.get_by_role("link", name="Judges").count()  # GenAI mode lists them
    panel = page.get_by_text("About this run").bounding_box()
    assert panel["x"] + panel["width"] < page.viewport_size["width"]


def check_that_a_users_filter_lasts(page):
    box = page.locator("[data-testid=search-box]")
    box.fill(condition := "params.`step.tau` = '4'")
    box.press("Enter")
    page.get_by_role("link", name="tau=0.25").first.wait_for(state="detached")
    page.reload()
    assert {"1. parallel tau=4", "2. sequential tau=4"} <= set(names(page, "tau=4"))
    assert box.input_value() == condition


def check_that_a_reload_shows_a_new_sweep(page, cli):
    cli("run", "-m", *GAUSSIAN, "scheme=parallel,sequential", "step.tau=0.25,0.26", "seed=0,1")
    page.reload()
    assert len(names(page, "seed=1 sequential tau=0.25")) == 9
    name = page.get_by_role("link", name="seed=1 sequential tau=0.25").locator("span")
    assert name.evaluate("e => e.scrollWidth <= e.clientWidth && e.scrollHeight <= e.clientHeight")
    assert page.wait_for_function(CURVES).json_value() == [["log", 4]] * 3  # seeds agree here


def check_that_a_reload_shows_a_new_fit(page, cli):
    Path("d.csv").write_text("x,y\n" + "".join(f"{i},{2 * i + (-1) ** i / 2}\n" for i in range(30)))
    cli("fit", "d.csv", "y ~ x", "reference=none", *BARE)
    page.reload()
    assert names(page, "d.csv")[0] == "d.csv: y ~ x"
    page.get_by_role("link", name="d.csv").click()
    row = page.locator(".note-editor-preview-content tr").filter(has_text="x").first
    assert float(row.locator("td").nth(1).inner_text()) == pytest.approx(2, abs=0.02)
