"""Schemes and step rules written outside the package, in Python and from the command line."""

import importlib
import re
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wpcg
from tests.pipeline.support import OFFLINE, ROOT, numbers, only, run_folders

GUIDE = (ROOT / "docs/own-study.md").read_text("utf-8")
MODULE = '''
import numpy
import torch

import wpcg


class Steepest(wpcg.Scheme):
    name = "steepest"

    def choose(self, view):
        for _ in range(view.blocks):
            yield (int(numpy.argmax(view.slopes())),)


class Growing(wpcg.StepRule):
    name = "growing"

    def taus(self, view):
        return 0.1 * 1.2**view.iteration


class Rarest(wpcg.Scheme):
    """Draws blocks at random, and favours those that it has drawn least."""

    def choose(self, view):
        counts = view.memory.setdefault("counts", numpy.zeros(view.blocks))
        for _ in range(view.blocks):
            j = int(torch.multinomial(torch.tensor(0.1**counts), 1, generator=view.generator))
            counts[j] += 1
            yield (j,)


class Adagrad(wpcg.StepRule):
    def taus(self, view):
        view.memory["sum"] = view.memory.get("sum", 1.0) + view.slopes() ** 2
        return view.memory["sum"] ** -0.5


def pair(entropy: bool = True):
    """The means solve 2a + b/2 = 1 and a/2 + b = 2, so they are 0 and 2."""
    wells = [lambda x: (1.25 * x**2 - x).sum(-1), lambda x: (0.75 * x**2 - 2 * x).sum(-1)]
    starts = [torch.distributions.Normal(mean, 0.5) for mean in (1.0, -1.0)]
    if not entropy:
        starts = [torch.linspace(-1, 1, 16)[:, None] + mean for mean in (1.0, -1.0)]
    kernels = {(0, 1): lambda y: y.square().sum(-1) / 4}
    return wpcg.species(wells, kernels, wpcg.Entropy() if entropy else None, dim=1, init=starts)
'''
FILES = {
    "mine/own_methods.py": MODULE,
    "mine/problem/pair.yaml": "_target_: own_methods.pair\nentropy: true",
    **{
        f"mine/scheme/{n.lower()}.yaml": f"_target_: own_methods.{n}"
        for n in ("Steepest", "Rarest")
    },
    **{f"mine/step/{n.lower()}.yaml": f"_target_: own_methods.{n}" for n in ("Growing", "Adagrad")},
}
RUN = ["run", "--config-dir", "mine", "problem=pair", *OFFLINE, "reference=none"]
FEW = {"particles": 128}
WITH_ENTROPY = [wpcg.Quantile(), wpcg.Grid(), wpcg.Kernel(**FEW), wpcg.Neural(**FEW)]
CLOUDS = [wpcg.Langevin(), wpcg.NeuralPaper(**FEW, width=16)]
WITHOUT = [wpcg.Quantile(), wpcg.Particles(**FEW), *WITH_ENTROPY[2:], *CLOUDS]


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text, encoding="utf-8")
    importlib.invalidate_caches()


@pytest.fixture(autouse=True)
def forgotten_modules(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for name in ("own_methods", "methods", "chain"):
        sys.modules.pop(name, None)


@pytest.fixture
def own(empty_folder):
    write(FILES)
    return runpy.run_path("mine/own_methods.py")


def means(result):
    return [float(m.mean) for m in result.marginals.values()]


@pytest.mark.parametrize(
    ("solver", "entropy"),
    [*((s, True) for s in WITH_ENTROPY), *((s, False) for s in WITHOUT)],
    ids=lambda value: getattr(value, "name", "entropy" if value else "atoms"),
)
def test_they_reach_the_minimiser_with_every_solver_that_has_slopes(own, solver, entropy):
    # Euler's step is unstable once τ has grown to 1.
    iterations = 11 if solver.name == "sde" else 16
    result = wpcg.minimize(
        own["pair"](entropy), own["Steepest"](), solver, own["Growing"](), iterations, 0
    )
    assert means(result) == pytest.approx([0, 2], abs=0.1 if solver.name == "sde" else 0.03)
    np.testing.assert_allclose(result.history.tau[1:], 0.1 * 1.2 ** np.arange(1, iterations + 1))
    assert (result.info["scheme"], result.info["step"]) == ("steepest", "growing")


@pytest.mark.parametrize("solver", CLOUDS, ids=lambda solver: solver.name)
def test_the_others_refuse_the_scheme_and_take_the_rule(own, solver):
    with pytest.raises(wpcg.InputError, match=f"slope.*{solver.name} solver"):
        wpcg.minimize(own["pair"](), own["Steepest"](), solver, own["Growing"]())
    result = wpcg.minimize(own["pair"](), solver=solver, step=own["Growing"](), iterations=2)
    assert list(result.history.tau[1:]) == pytest.approx([0.12, 0.144])


@pytest.mark.slow
@pytest.mark.parametrize("entropy", [True, False])
def test_a_sweep_refuses_those_jobs_and_runs_the_rest(own, cli, entropy):
    solvers = "solver=quantile,grid,particles,kernel,neural,sde,neural_paper"
    words = [*RUN, "-m", "scheme=steepest", "step=growing", solvers, "solver.particles=64"]
    output = cli(*words, "iterations=2", f"problem.entropy={entropy}", status=int(entropy))
    runs = wpcg.load_runs("outputs").set_index("solver")
    ran = set(runs.index[runs.status == "max_iterations"])
    assert ran == {solver.name for solver in (WITH_ENTROPY if entropy else WITHOUT)}
    for solver in CLOUDS if entropy else ():
        assert re.search(f"slope.*{solver.name} solver", output)
    direct = wpcg.minimize(
        own["pair"](entropy), own["Steepest"](), wpcg.Quantile(), own["Growing"](), 2
    )
    assert means(wpcg.load(runs.run_dir["quantile"])) == means(direct)


@pytest.mark.parametrize(
    "solver",
    [
        "quantile",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("grid", "kernel", "neural", "particles", "sde")
        ),
    ],
)
def test_a_scheme_and_a_rule_with_memory_resume_bit_for_bit(own, cli, solver):
    words = [*RUN, "scheme=rarest", "step=adagrad", f"solver={solver}"]
    words += [] if solver in ("quantile", "grid") else ["solver.particles=64"]
    words += ["problem.entropy=false"] if solver in ("particles", "sde") else []
    cli(*words, "iterations=5", "output_dir=whole")
    cli(*words, "iterations=2")
    assert "from iteration 2" in cli(*words, "iterations=5")
    assert numbers(only(run_folders())) == numbers(only(run_folders("whole")))


@pytest.mark.slow
def test_the_guide_runs_as_printed(cli):
    write(dict(re.findall(r"```\w+\n# (\S+)\n(.*?)```", GUIDE, re.S)))
    command = re.search(r"```sh\nwpcg (.*?)```", GUIDE, re.S)[1].replace("\\\n", "")
    cli(*shlex.split(command), *OFFLINE)
    ranking = pd.read_csv(only(Path("outputs/sweeps").glob("*/ranking.csv")))
    printed = re.findall(r"^\| `(\w+)` \| `(\w+)` \| (\d+) ", GUIDE, re.M)
    found = {(row.scheme, row.step): row.iterations_median for row in ranking.itertuples()}
    assert found == {(scheme, step): int(count) for scheme, step, count in printed}

    sys.path.insert(0, "study")
    result = runpy.run_path("study/first.py")["result"]
    assert result.status == "converged" and result.history.worst_mean.iloc[-1] < 1e-3
    assert len(runpy.run_path("study/figure.py")["axes"].lines) == 6
    assert Path("own-study.png").exists()
