"""wpcg as a user installs it, run from an empty folder outside the checkout."""

import ast
import os
import re
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from importlib import metadata
from pathlib import Path

import pytest

import wpcg
from tests.pipeline.support import OFFLINE, ROOT, count, only, run_folders

MODEL = "def log_density(x):\n    return -((x - 4) ** 2) / 8\n"
CONFIG = "defaults: [model]\nfile: own.py\nfunction: log_density\n"


def call(*words):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    done = subprocess.run(words, capture_output=True, text=True, env=environment, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel():
    pytest.importorskip("build")
    call(sys.executable, "-m", "build", "--outdir", "dist", ROOT)  # the sdist, and from it a wheel
    with zipfile.ZipFile(path := only(Path("dist").glob("*.whl"))) as archive:
        configs = {f"wpcg/{p.relative_to(ROOT).as_posix()}" for p in ROOT.glob("conf/**/*.yaml")}
        assert set(archive.namelist()) >= {*configs, "wpcg/py.typed", "wpcg/report/page.html"}
    return path


def git_url():
    if not (ROOT / ".git").exists():
        pytest.skip("This is not a git checkout.")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.slow
@pytest.mark.parametrize("source", [wheel, git_url])
def test_an_installed_wpcg_runs_pima_and_a_users_problem(source, tmp_path, store):
    venv.create(home := tmp_path / "env", symlinks=True)
    python, program = home / "bin/python", home / "bin/wpcg"
    call(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", source())
    # The dependencies are borrowed. That does not bring the checkout's editable install along.
    packages = only(home.glob("lib/*/site-packages"))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    assert call(python, "-c", "import wpcg; print(wpcg.__file__)").startswith(str(packages))

    assert "every check passed" in call(program, "run")
    assert count(store, "runs WHERE status = 'FINISHED'") == 1
    Path("mine/problem").mkdir(parents=True)
    Path("mine/own.py").write_text(MODEL)
    Path("mine/problem/own.yaml").write_text(CONFIG)
    call(program, "run", "--config-dir", "mine", "problem=own", "output_dir=own", *OFFLINE)
    marginal = wpcg.load(only(run_folders("own"))).marginals["x"]
    assert (marginal.mean.item(), marginal.cov.item()) == pytest.approx((4, 4), rel=2e-3)


def canonical(requirement):
    return re.sub(r"[_.]", "-", re.match(r"[\w.-]+", requirement)[0]).lower()


def test_every_import_is_declared_and_every_requirement_locked():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    declared = {canonical(name) for group in groups for name in group} - {"wpcg"}
    lock = (ROOT / "requirements.lock").read_text().splitlines()
    assert declared <= {canonical(line) for line in lock if "==" in line}

    imported = set()
    for path in ROOT.glob("src/**/*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    providers = metadata.packages_distributions()
    for name in imported - sys.stdlib_module_names - {"wpcg"}:
        assert declared & set(map(canonical, providers.get(name, [name]))), name
