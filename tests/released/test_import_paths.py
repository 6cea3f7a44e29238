"""Each public name of release 7d2cfae is still at the path where its stub said it was."""

import importlib
import re
from pathlib import Path

import wpcg

STUB = Path(__file__).with_name("project_7d2cfae") / "public_names.txt"


def test_every_public_name_imports_from_its_old_module():
    pairs = re.findall(r"from (\S+) import (\w+)", STUB.read_text("utf-8"))
    assert len(pairs) > 50
    for module, name in pairs:
        assert getattr(importlib.import_module(module, "wpcg"), name) is getattr(wpcg, name)
