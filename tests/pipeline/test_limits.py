"""Configs that explode, streams that nobody reads, and installs."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.pipeline.support import ENVIRONMENT, OFFLINE, ROOT, SDE, only, run_folders, summary
from wpcg.pipeline.config.size import check_yaml


def chain(line, length=12):
    return "k0: &k0 1\n" + "".join(f"k{i + 1}: {line(i)}\n" for i in range(length))


def tenfold(item):
    return ", ".join([item] * 10)


MANY, DEEP, LOOP = "more than 100,000 values", "more than 32 levels", "refers to itself"
DOCUMENTS = {
    "aliases": (chain(lambda i: f"&k{i + 1} [{tenfold(f'*k{i}')}]"), MANY),
    "an alias of itself": ("a: &a [1, *a]", LOOP),
    "a merge of itself": ("a: &a {<<: *a}", LOOP),
    "brackets": ("a: " + "[" * 3000 + "]" * 3000, DEEP),
    "indents": ("".join(f"{' ' * i}a:\n" for i in range(3000)), DEEP),
    "nested aliases": (chain(lambda i: f"&k{i + 1} [*k{i}]", 3000), DEEP),
    "references": (chain(lambda i: f"[{tenfold(repr(f'${{problem.k{i}}}'))}]"), MANY),
    "references in text": (chain(lambda i: tenfold(f"${{.k{i}}}")), MANY),
    "mutual references": ("a: ['${problem.b}']\nb: ['${problem.a}']", LOOP),
    "a long number": ("a: " + "9" * 5000, "not a valid config"),
}


@pytest.fixture
def problems():
    (folder := Path("mine/problem")).mkdir(parents=True)
    return folder


@pytest.mark.parametrize("flags", [[], ["--cfg", "job", "--resolve"]])
@pytest.mark.parametrize("kind", DOCUMENTS)
def test_a_file_that_explodes(kind, flags, problems, cli):
    text, reason = DOCUMENTS[kind]
    (problems / "p.yaml").write_text(text)
    assert reason in cli("run", "--config-dir", "mine", "problem=p", *flags, status=2)


def test_sound_aliases_and_references_are_followed(problems, cli, monkeypatch):
    monkeypatch.setenv("seed", "7")
    (problems / "p.yaml").write_text("a: &a [1, '${seed}']\nb: *a\nc: ${.b}\nd: ${problem.c[1]}")
    words = ["problem=p", "seed=${oc.env:seed}", "--cfg", "job", "--resolve"]
    shown = yaml.safe_load(cli("run", "--config-dir", "mine", *words))["problem"]
    assert shown == dict.fromkeys("abc", [1, "7"]) | {"d": "7"}  # noqa: RUF024


def test_defaults_lists_that_multiply_or_loop(problems, cli):
    for i in range(25):
        (problems / f"p{i}.yaml").write_text(f"defaults: [p{i + 1}@a, /problem@b: p{i + 1}]")
    (problems / "p25.yaml").write_text("a: 1")
    assert MANY in cli("run", "--config-dir", "mine", "problem=p0", status=2)
    (problems / "q.yaml").write_text("defaults: [r]")
    (problems / "r.yaml").write_text("defaults: [q]")
    assert LOOP in cli("run", "--config-dir", "mine", "problem=q", status=2)


@pytest.mark.parametrize(
    ("override", "reason"),
    [
        ("+tags.a=" + "[" * 3000 + "]" * 3000, DEEP),
        ("+tags" + ".a" * 3000 + "=1", DEEP),
        (f"evolve.times={list(range(10**6))}", MANY),
        ("+tags={a:['${tags.b}'],b:['${tags.a}']}", LOOP),
    ],
    ids=["brackets", "keys", "times", "references"],
)
def test_an_override_that_explodes(override, reason, cli):
    assert reason in cli("run", override, status=2)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.recursive(st.integers(), lambda inner: st.lists(inner).map(lambda x: x * 2), max_leaves=8)
)
def test_an_alias_counts_as_what_it_repeats(tree):
    def count(value):
        return 1 + (sum(map(count, value)) if isinstance(value, list) else 0)

    assert check_yaml(yaml.safe_dump(tree), "file") == count(tree)


def test_too_many_draws_are_refused_before_any_run(cli):
    assert "draws × parameters" in cli("run", *OFFLINE, "draws=10000000", status=2)
    assert not run_folders()


def test_optuna_is_refused_a_database(cli):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    words = ["hydra/sweeper=optuna", "hydra.sweeper.storage=sqlite:///trials.db", "seed=0,1"]
    assert "cannot be a database" in cli("run", "-m", *SDE, *OFFLINE, *words, status=2)


def unread(how, *words):
    """The exit status and errors of a command whose output has no reader, or no descriptor."""
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        ["sh", "-c", f'exec "$@" {how}', "sh", sys.executable, "-m", "wpcg", *words],
        stdout=writer,
        stderr=subprocess.PIPE,
        env=os.environ | ENVIRONMENT,
    )
    os.close(writer)
    return done.returncode, done.stderr


@pytest.mark.parametrize("how", ["", ">&-"])
@pytest.mark.parametrize("words", [["--help"], ["run", "--cfg", "job"]])
def test_a_closed_stdout_is_no_error(how, words):
    assert unread(how, *words) == (0, b"")


@pytest.mark.slow
@pytest.mark.parametrize("how", ["2>&1", ">&- 2>&-"])
def test_a_closed_stdout_loses_no_run(how):
    Path("loud.py").write_text(
        "from wpcg.applications.paper.gaussian import gaussian\n"
        "def make(**keys):\n    print('x' * 10**5)\n    return gaussian(**keys)\n"
    )
    assert unread(how, "run", *SDE, *OFFLINE, "problem._target_=loud.make") == (0, b"")
    assert summary(only(run_folders()))["iterations"] == 6


def test_torch_comes_from_its_own_index_only_if_asked(tmp_path):
    def planned(*words):
        command = ["make", "-n", "-C", ROOT, "install", f"VENV={tmp_path / 'venv'}", *words]
        plain = {"PATH": os.environ["PATH"]}  # without the flags of a make that runs the tests
        lines = subprocess.check_output(command, text=True, env=plain).splitlines()
        return [line for line in lines if "pip install" in line]

    torch, rest = planned("TORCH=cpu")
    assert torch.endswith('/whl/cpu" torch') and "-c requirements.lock" in torch
    assert planned() == [rest] and "index" not in rest
