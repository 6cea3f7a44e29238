"""The README and the Python reference are true."""

import re
from pathlib import Path

import pytest
import yaml

import wpcg
from wpcg.pipeline.record.files import flatten

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    ("page", "status"), [("README.md", "converged"), ("docs/python.md", "max_iterations")]
)
def test_the_example_runs(page, status):
    scope = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)[1], scope)
    assert scope["result"].status == status


def test_every_public_name_is_listed():
    text = (ROOT / "docs/python.md").read_text("utf-8")
    assert [name for name in wpcg.__all__ if not re.search(rf"`{name}\b", text)] == []


def test_every_config_key_and_option_is_documented():
    spans = re.findall(r"`([^`\n]+)`", "".join(page.read_text("utf-8") for page in PAGES))
    words = {word for span in spans for word in re.findall(r"[\w.]+", span)}
    named = words | {word.partition(".")[2] for word in words}  # `problem.dim` names `dim`
    for path in [ROOT / "conf/config.yaml", *(ROOT / "conf").glob("[ps]*/*.yaml")]:
        keys = {path.stem, *flatten(yaml.safe_load(path.read_bytes()))} - {"config"}
        keys = {key.removeprefix("problem.") for key in keys}
        assert {k for k in keys - named if not k.startswith(("hydra", "defaults", "_"))} == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
