"""The manual is complete, its links hold, and its first examples run."""

import re
from pathlib import Path

import pytest
import yaml

import wpcg
from wpcg.pipeline.record.files import flatten

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize(
    ("page", "status"), [("README.md", "converged"), ("docs/reference/python.md", "max_iterations")]
)
def test_the_example_runs(page, status):
    scope = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)[1], scope)
    assert scope["result"].status == status


def test_every_public_name_is_listed():
    text = (ROOT / "docs/reference/python.md").read_text("utf-8")
    assert [name for name in wpcg.__all__ if not re.search(rf"`{name}\b", text)] == []


def test_every_config_key_and_option_is_documented():
    spans = re.findall(r"`([^`\n]+)`", "".join(page.read_text("utf-8") for page in PAGES))
    words = {word for span in spans for word in re.findall(r"[\w.]+", span)}
    named = words | {word.partition(".")[2] for word in words}  # `problem.dim` names `dim`
    for path in [ROOT / "conf/config.yaml", *(ROOT / "conf").glob("[ps]*/*.yaml")]:
        keys = {path.stem, *flatten(yaml.safe_load(path.read_bytes()))} - {"config"}
        keys = {key.removeprefix("problem.") for key in keys}
        assert {k for k in keys - named if not k.startswith(("hydra", "defaults", "_"))} == set()


def test_the_readme_lists_every_page():
    text = PAGES[0].read_text("utf-8")
    assert [p for p in PAGES[1:] if f"]({p.relative_to(ROOT).as_posix()})" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
