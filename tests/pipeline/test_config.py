"""Users' own YAML files and overrides, as they save and type them."""

import codecs
import re
from pathlib import Path

import pytest
import yaml
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given
from hypothesis import strategies as st
from omegaconf import OmegaConf

import wpcg
from tests.pipeline.support import OFFLINE, ROOT, SDE, only, run_folders
from wpcg.pipeline.config.compose import compose
from wpcg.pipeline.config.overrides import prepare
from wpcg.pipeline.config.sources import create_hydra
from wpcg.pipeline.config.sweep_loader import SweepLoader

EXPERIMENT = """\
# @package _global_
# Größe
defaults:
  - override /problem: gaussian
  - override /step: constant
step:
  tau: 1e-3
tags:
  who: Zoë
"""
PROBLEM = """\
import wpcg

def shifted(center: float, sd: float = 1.0) -> wpcg.Problem:
    return wpcg.Problem([wpcg.Block("x")], lambda x: ((x - center) / sd).square().sum(-1) / 2)
"""


def save(name, content):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())


def shown(cli, *words):
    return yaml.safe_load(cli("run", "--config-dir", "mine", "--cfg", "job", *words))


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-16-le"),
    ],
)
def test_yaml_means_the_same_however_it_was_saved(cli, mark, encoding, newline):
    save("mine/experiment/e.yaml", mark + EXPERIMENT.replace("\n", newline).encode(encoding))
    config = shown(cli, "experiment=e")
    assert (config["step"]["tau"], config["tags"]) == (0.001, {"who": "Zoë"})


def test_no_break_spaces_and_quoted_numbers_are_understood(cli):
    text = EXPERIMENT.replace("  tau: 1e-3", "\xa0\xa0tau:\xa0'0.25'") + 'iterations: "1"\n'
    save("mine/experiment/e.yaml", text)
    cli("run", "--config-dir", "mine", "experiment=e", *OFFLINE)
    assert list(wpcg.load(only(run_folders())).history.tau[1:]) == [0.25]


def test_a_legacy_code_page_matters_only_outside_comments(cli):
    save("mine/experiment/e.yaml", EXPERIMENT.replace("Zoë", "Zoe").encode("cp1252"))
    save("mine/experiment/f.yaml", EXPERIMENT.encode("cp1252"))
    assert shown(cli, "experiment=e")["tags"] == {"who": "Zoe"}
    output = cli("run", "--config-dir", "mine", "experiment=f", status=2)
    assert "f.yaml, line 9" in output
    assert "UTF-8" in output


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("problem/p.yaml", "defaults: [glm]\nparameters:\n\ta: 1\n", "not tabs"),
        ("problem/p.yaml", 'defaults: [glm]\ndata: "C:\\Users\\a.csv"\n', "single quotes"),
        ("problem/p.yaml", 'defaults: [glm]\ndata: "C:\\new\\table.csv"\n', "single quotes"),
        ("problem/p.yaml", "defaults: [glm]\ntarget: a\ntarget: b\n", "duplicate key target"),
        ("problem/p.yaml", "defaults: [pima]\ntest_sise: 3\n", "Did you mean problem.test_size"),
        ("problem/p.yaml", "defaults: [pima]\nprior_sd: 1,5\n", "prior_sd must be a number"),
        ("problem/p.yaml", "- a\n", "key: value"),
        ("problem/p.yaml", "", "no _target_"),
        ("problem/p.yaml", "_target_: nowhere.make\n", "cannot be imported"),
        ("problem/p.yaml", "_target_: os.getcwd\n", "must return a wpcg.Problem"),
        ("problem/p.yml", "defaults: [pima]\n", "p.yml to p.yaml"),
        ("problem/p.yaml.txt", "defaults: [pima]\n", "p.yaml.txt to p.yaml"),
        ("p.yaml", "defaults: [pima]\n", "problem/p.yaml"),
        ("problem/p.yaml", "defaults: [p]\n", "names itself"),
    ],
)
def test_a_faulty_file_is_refused_with_the_cause(cli, name, text, message):
    save(f"mine/{name}", text)
    output = cli("run", "--config-dir", "mine", "problem=p", *OFFLINE, status=2)
    assert message in output
    assert len(output.splitlines()) == 1


def test_a_users_file_is_never_hidden_by_ours(cli):
    save("mine/problem/pima.yaml", "_target_: wpcg.applications.paper.pima.pima\ntest_size: 5\n")
    assert shown(cli)["problem"]["test_size"] == 5


def test_an_experiment_needs_no_package_line(cli):
    save("mine/experiment/e.yaml", EXPERIMENT.partition("\n")[2])
    assert shown(cli, "experiment=e")["step"] == {"_target_": "wpcg.Constant", "tau": 0.001}


def test_a_problem_is_one_python_file_and_one_yaml_file(cli):
    save("mine/own_problem.py", PROBLEM)
    save("mine/problem/own.yaml", "_target_: own_problem.shifted\ncenter: 4\nsd: 2\n")
    cli("run", "--config-dir", "mine", "problem=own", *OFFLINE)
    marginal = wpcg.load(only(run_folders())).marginals["x"]
    assert (marginal.mean.item(), marginal.cov.item()) == pytest.approx((4, 4), rel=2e-3)
    assert "identical" in cli("verify", only(run_folders()))


def test_data_is_found_beside_the_yaml_file_by_a_windows_path(cli):
    save("mine/tables/é 1.csv", "x,No\n1.5,no\n2,yes\n3,no\n0.5,yes\n")
    text = "defaults: [glm]\ndata: tables\\é 1.csv\ntarget: No\npositive: no\n"
    save("mine/problem/p.yaml", text)
    cli("run", "--config-dir", "mine", "problem=p", "iterations=1", "reference=none", *OFFLINE)
    config = yaml.safe_load((only(run_folders()) / "config.yaml").read_bytes())
    assert (config["problem"]["target"], config["problem"]["positive"]) == ("No", "no")


@pytest.mark.parametrize("name", ["é ü", "a=b", "x [1] (2)", "it's", "50% #1?"])
@pytest.mark.parametrize("sweep", [[], ["-m"]])
def test_a_folder_may_have_any_name(cli, name, sweep):
    cli("run", *SDE, *OFFLINE, f"output_dir={name}", *sweep)
    assert wpcg.load(only(run_folders(name))).iterations == 6


@given(st.text("aé /[]()=%<>$_+\\'", min_size=1).map("ü{}.csv".format))
def test_typed_text_reaches_hydra_unchanged(value):
    assert OverridesParser.create().parse_override(prepare(f"k={value}", False)).value() == value


def read(override, multirun=False):
    parsed = OverridesParser.create().parse_override(prepare(override, multirun))
    if parsed.is_sweep_override():
        return [getattr(value, "text", value) for value in parsed.sweep_iterator()]
    return parsed.value()


NAME = st.from_regex(r"[+-]?[0-9_]{1,3}(\.[0-9]{0,3})?([eE]-?[0-9])?", fullmatch=True)
NAME |= st.sampled_from(["TRUE", "false", "inf", "NaN", "größe", "a b", "x (cm)", "1.10 m"])


@given(st.lists(NAME, min_size=2, max_size=3))
def test_an_override_never_alters_a_name(names):
    assert str(read(f"problem.target={names[0]}")) == names[0]
    assert list(map(str, read(f"problem.drop=[{', '.join(names)}]"))) == names
    assert list(map(str, read(f"++problem.positive={','.join(names)}", True))) == names


@pytest.mark.parametrize(
    ("override", "multirun", "value"),
    [
        ("problem={drop:[1.10,a],level:0.90}", False, {"drop": ["1.10", "a"], "level": 0.9}),
        ("problem.target=3", False, 3),
        ("problem.target=null", False, None),
        ("problem.target=range(1,3)", True, [1, 2]),
        ("problem.prior_sd=1.10", False, 1.1),
        ("output_dir=2024.10", False, "2024.10"),
        ("problem.decimal=,", True, ","),
        ("problem.decimal=,", False, ","),
        ("problem.formula=p(a, n) ~ `x,y`", False, "p(a, n) ~ `x,y`"),
        ("problem.formula=p(a, n) ~ x, y ~ (1|g)", True, ["p(a, n) ~ x", "y ~ (1|g)"]),
        ("problem.formula='y ~ x'", True, "y ~ x"),
    ],
)
def test_an_override_means_what_was_typed(override, multirun, value):
    assert read(override, multirun) == value


@pytest.mark.parametrize(
    "overrides",
    [
        ["step.tau=2", "step=constant", "+tags.a=${seed}", "seed=4", "hydra.job.name=x"],
        ["solver=sde", "solver={particles:7}", "~problem.prior_sd", "++problem.test_size=1"],
    ],
)
def test_a_jobs_config_is_the_one_that_hydra_composes(overrides):
    GlobalHydra.instance().clear()
    hydra = create_hydra()
    master, loader = compose(hydra, "config", []), SweepLoader(hydra.config_loader)
    loader.load_sweep_config(master, [*overrides, "iterations=3"])  # must leave no trace
    ours, theirs = (x.load_sweep_config(master, overrides) for x in (loader, hydra.config_loader))
    assert OmegaConf.to_container(ours) == OmegaConf.to_container(theirs)


def test_the_references_examples_run(cli):
    page = (ROOT / "docs/extending.md").read_text(encoding="utf-8")
    for text, name in re.findall(r"```yaml\n(# (mine/\S+?\.yaml).*?)```", page, re.DOTALL):
        save(name, text)
    save("mine/own_problem.py", re.search(r"# own_problem.py\n(.*?)```", page, re.DOTALL)[1])
    save("mine/trial.csv", "x,outcome\n1.5,no\n2,yes\n3,no\n0.5,yes\n")
    for choice in ("problem=trial", "problem=own", "experiment=steps"):
        cli("run", "--config-dir", "mine", choice, "iterations=1", *OFFLINE)
    assert len(run_folders()) == 4
