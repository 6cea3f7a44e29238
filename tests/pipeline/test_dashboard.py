"""The dashboard in a real browser that has never seen it."""

import shutil

import pytest

import wpcg
from tests.pipeline.support import BARE, finish, start

pytestmark = pytest.mark.slow
GAUSSIAN = ["problem=gaussian", "problem.blocks=2", "step=constant", "iterations=8", *BARE]
# No address but loopback resolves, so the browser reaches nothing else.
FLAGS = ["--disable-gpu", "--disable-software-rasterizer", "--no-proxy-server"]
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
        page = browser.new_page(viewport={"width": 1600, "height": 1000}, reduced_motion="reduce")
        page.set_default_timeout(300_000)
        yield page
        browser.close()


def test_it_opens_on_the_latest_sweeps_answer(page, cli, store):
    cli("run", "-m", *GAUSSIAN, "step.tau=0.11,0.12")
    latest = ["scheme=parallel,sequential", "step.tau=0.25,4", "figures=null"]
    cli("run", "-m", *GAUSSIAN, *latest, "tracking.enabled=false")
    process = start("ui", "--no-browser", "--port", "0")
    try:
        url = next(line for line in process.stdout if line.startswith("Dashboard")).split()[1]
        page.goto(url.partition("#")[0])  # the bare address leads to the same view
        assert page.wait_for_function(CURVES).json_value() == [["log", 4]] * 3
        assert url.partition("#")[2] in page.url
        curves = page.evaluate("document.querySelector('.js-plotly-plot').data.map(c => c.y)")
        lasts = wpcg.load_runs("outputs").query("`step.tau` > 0.2")["w2_sq"]
        assert sorted({y[-1] for y in curves}) == pytest.approx(sorted(lasts))  # so not smoothed
        titles = page.locator("[data-testid=experiment-view-compare-runs-card] h4")
        assert titles.all_inner_texts()[:3] == [
            "w2_sq",
            "first_variation_variance",
            "objective_gap",
        ]

        links = page.locator(".ag-row a[href*='/runs/']")
        rows = sorted((link.bounding_box()["y"], link.inner_text()) for link in links.all())
        assert [name for _, name in rows][:3] == [
            "gaussian sweep: scheme × step.tau",
            "1. parallel tau=4",  # from a symmetric start its factor is |1 − τ/2| / (1 + τ) = 0.2
            "2. sequential tau=4",
        ]
        assert len({name[:18] for _, name in rows}) == len(rows) == 5  # and none of the first sweep
        panel = page.get_by_text("MLflow Assistant").and_(
            page.locator(":not(.assistant-fab-label)")
        )
        assert not panel.filter(visible=True).count()  # its button stays

        page.get_by_role("link", name="gaussian sweep").first.click()
        page.get_by_text("Fewest iterations: scheme=parallel step.tau=4").first.wait_for()
        page.wait_for_function("document.querySelector('img[src*=ranking]')?.naturalWidth > 0")
        assert not page.get_by_role("link", name="Judges").count()  # GenAI mode lists them
    finally:
        process.terminate()
    finish(process)
