import itertools
from pathlib import Path

import pytest
from hydra import version
from hydra.core.global_hydra import GlobalHydra

from tests.pipeline.support import OFFLINE, SDE
from wpcg.pipeline import plan
from wpcg.pipeline.config.combinations import Combinations
from wpcg.pipeline.config.compose import choices_of, compose, plain
from wpcg.pipeline.config.sources import create_hydra

OWN = "defaults: [sequential, _self_]\n"
SHARED = {"mine.yaml": "defaults: [config]\n", "experiment/own.yaml": "step: {a: 1}\n"}
FILES = {
    "independent": {"scheme/own.yaml": OWN},
    # Beside step=constant this changes nothing, so comparing values would not find it out.
    "reaching out": {
        "scheme/own.yaml": "# @package _global_\nscheme: {_target_: wpcg.Parallel}\n"
        "step: {_target_: wpcg.Constant, tau: 1.0}\n"
    },
    "picking by two": {
        "scheme/own.yaml": OWN,
        "mine.yaml": "defaults:\n  - config\n  - optional pair: ${scheme}_${step}\n",
        "pair/own_decay.yaml": "# @package _global_\nseed: 7\n",
    },
}


@pytest.mark.parametrize("case", FILES)
def test_every_combination_is_what_hydra_composes(case, monkeypatch):
    for name, text in (SHARED | FILES[case]).items():
        Path("conf", name).parent.mkdir(parents=True, exist_ok=True)
        Path("conf", name).write_text(text)
    version.setbase("1.3")
    GlobalHydra.instance().clear()
    hydra = create_hydra("conf")
    master, loader, composed = compose(hydra, "mine", []), hydra.config_loader, []
    real = loader.load_sweep_config
    monkeypatch.setattr(
        type(loader), "load_sweep_config", lambda _, *args: composed.append(args) or real(*args)
    )
    combinations = Combinations(loader)
    for choices in itertools.product(
        ["experiment=own"],
        ["scheme=random", "scheme=own"],
        ["step=constant", "step=decay"],
    ):
        ours, theirs = combinations.config(master, choices), real(master, list(choices))
        assert str(plain(ours, resolve=False)) == str(plain(theirs, resolve=False))
        assert choices_of(ours.hydra) == choices_of(theirs.hydra)
    GlobalHydra.instance().clear()
    assert len(composed) == (3 if case == "independent" else 4)


def test_a_slow_check_says_how_far_it_is(cli, monkeypatch):
    words = "run", "-m", *SDE, "iterations=0", "problem.blocks=2,3", *OFFLINE
    monkeypatch.setattr(plan, "QUIET_SECONDS", 0)
    output = cli(*words)
    assert output.index("Checked 1 of 2 jobs") < output.index("Checked 1 of 2 problems")
    assert output.index("Checked 1 of 2 problems") < output.index("[1/2]")
