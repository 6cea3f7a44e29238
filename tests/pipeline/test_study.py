"""A study's folder in a colleague's hands."""

import json
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest

from tests.pipeline.support import OFFLINE, SDE, only, run_folders, summary
from wpcg.pipeline import rerun
from wpcg.pipeline.record import storage

FILES = {
    "my_problem.py": "import wpcg\n\ndef make(data: str):\n"
    "    return wpcg.glm(wpcg.read_table(data), formula='y ~ x')\n",
    "conf/my_solver.py": "import wpcg\n\nclass Own(wpcg.Quantile):\n    pass\n",
    "conf/scheme/my_scheme.py": "import wpcg\n\nclass Own(wpcg.Sequential):\n    pass\n",
    "conf/step/my_step.py": "import wpcg\n\ndef make():\n    return wpcg.Constant(0.1)\n",
    "conf/problem/own.yaml": "_target_: my_problem.make\ndata: d.csv\n",
    "conf/problem/d.csv": "x,y\n1.5,0\n2,1\n3,0\n0.5,1\n4,1\n",
    "conf/solver/own.yaml": "_target_: my_solver.Own\n",
    "conf/scheme/own.yaml": "_target_: my_scheme.Own\n",
    "conf/step/own.yaml": "_target_: my_step.make\n",
}
OWN = [f"{group}=own" for group in ("problem", "solver", "scheme", "step")]
OWN += ["iterations=2", "reference=none", *OFFLINE]


@pytest.fixture
def wpcg_in(cli, monkeypatch, tmp_path):
    """A command typed in a folder, by a process that has imported none of the study's modules."""

    def call(folder, *words, status=0):
        monkeypatch.chdir(tmp_path / folder)
        try:
            return cli(*words, status=status)
        finally:
            monkeypatch.chdir(tmp_path)
            for name in [name for name in sys.modules if name.startswith("my_")]:
                del sys.modules[name]

    for name, text in FILES.items():
        Path("study", name).parent.mkdir(parents=True, exist_ok=True)
        Path("study", name).write_text(text)
    return call


def test_a_moved_study_verifies_and_its_command_finds_its_runs(wpcg_in):
    wpcg_in("study", "run", "-m", "--config-dir", "conf", *OWN, "seed=0,1")
    Path("far").mkdir()
    shutil.move("study", "far/theirs")
    sweep = only(Path("far/theirs/outputs/sweeps").glob("[!.]*"))
    for folder in (sweep, "far/theirs"):
        output = wpcg_in(".", "verify", folder)
        assert output.count("identical") == 2 and "2 of 2 runs verified" in output
    words = shlex.split(rerun.command(json.loads((sweep / "sweep.json").read_text())))
    assert words[3:5] == ["--config-dir", "conf"]
    assert "Skipped 2 already" in wpcg_in("far/theirs", *words[1:])

    shutil.rmtree(run_folders("far/theirs/outputs")[0])
    output = wpcg_in(".", "verify", sweep, status=1)
    assert "There is no folder" in output and re.search(
        r"1 of 2 runs verified.\nfailed: +seed=", output
    )


@pytest.mark.slow
@pytest.mark.parametrize("place", ["output_dir=../study/a/b", "hydra.run.dir=mine"])
def test_a_copy_is_checked_against_its_own_modules_and_data(wpcg_in, place):
    wpcg_in("study", "run", "--config-dir", Path("study/conf").resolve(), *OWN, place)
    shutil.copytree("study", "copy")
    assert "identical" in wpcg_in(".", "verify", "copy")
    for name in ("step/my_step.py", "problem/d.csv"):
        path = Path("copy/conf", name)
        path.write_text(path.read_text().replace("0.", "0.9"))
        assert "objective differs" in wpcg_in(".", "verify", "copy", status=1)
        shutil.copy(Path("study/conf", name), path)


def test_a_run_alone_finds_the_original_and_then_asks_for_the_folder(wpcg_in):
    wpcg_in("study", "run", "--config-dir", "conf", *OWN)
    shutil.copytree("study/outputs", "alone/outputs")
    run = only(run_folders("alone/outputs"))
    assert "identical" in wpcg_in(".", "verify", run)
    shutil.move("study", "code")
    output = wpcg_in(".", "verify", run, status=1)
    assert "No module named 'my_problem'" in output and "--config-dir DIR" in output
    assert "identical" in wpcg_in(".", "verify", run, "--config-dir", "code/conf")
    assert "does not exist" in wpcg_in(".", "verify", run, "--config-dir", "no", status=2)


def test_a_run_that_did_not_record_its_folder_is_found_by_its_output_dir(wpcg_in):
    wpcg_in("study", "run", "--config-dir", "conf", "step=own", *SDE[:3], "iterations=1", *OFFLINE)
    run = only(run_folders("study/outputs"))
    facts = json.loads((run / "provenance.json").read_text())
    del facts["folder"]
    storage.add_files(run, summary(run), {"provenance.json": json.dumps(facts).encode()})
    shutil.move("study", "theirs")
    assert "identical" in wpcg_in(".", "verify", "theirs/outputs")
