"""Sweeps: isolation, order, and reading one back."""

import base64
import html
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import wpcg
from tests.pipeline.support import (
    FAULTY,
    OFFLINE,
    ROOT,
    SDE,
    Dashboard,
    command,
    only,
    run_folders,
    sweep_numbers,
)
from wpcg.pipeline.record import folders

SWEEP = ["run", "-m", *SDE, *OFFLINE]


def test_failing_jobs_stop_no_other(cli):
    words = [*FAULTY, "+problem.fault=raises,exits,none", "step.tau=1e100,0.1"]
    output = cli(*SWEEP, *words, status=1)
    runs = wpcg.load_runs(only(Path("outputs/sweeps").glob("[!.]*")))
    assert list(runs.status) == [*["failed"] * 4, "diverged", "max_iterations"]
    assert "6 jobs: 4 failed, 1 diverged, 1 max_iterations" in output
    logs = [Path(folder, "run.log").read_text() for folder in runs.run_dir]
    assert "RuntimeError: a fault in the user's code" in logs[0]
    assert "faults.py" in logs[0]
    assert "gave up" in logs[2]
    assert "1e+100" in logs[4]
    assert "Skipped 2 already finished" in cli(*SWEEP, *words, status=1)


def test_results_do_not_depend_on_the_order_of_jobs(cli):
    cli(*SWEEP, "scheme=random,parallel", "seed=1,2", "output_dir=a")
    cli(*SWEEP, "scheme=parallel,random", "seed=2,1", "output_dir=b")
    assert sweep_numbers("a") == sweep_numbers("b")
    assert len(set(sweep_numbers("a").values())) == 4


def test_a_sweep_reads_back_as_one_frame(cli):
    cli(*SWEEP, "step.tau=0.1,0.2", "iterations=4,2", "figures=null", "+tags.batch=first")
    sweep = only(Path("outputs/sweeps").glob("[!.]*"))
    runs = wpcg.load_runs(sweep)
    assert list(runs["step.tau"]) == [0.1, 0.2, 0.1, 0.2]
    assert list(runs.iterations) == [4, 4, 2, 2]
    assert runs.name[0] == "iterations=4 step.tau=0.1"
    assert set(runs["tags.batch"]) == {"first"}
    assert list(runs.objective) == [wpcg.load(folder).objective for folder in runs.run_dir]
    assert len(wpcg.load_runs(sweep, history=True)) == 2 * (5 + 3)
    assert len(wpcg.load_runs("outputs")) == len(pd.read_csv(sweep / "comparison.csv")) == 4
    assert (sweep / "figures/comparison.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_page_stands_alone_and_each_winner_has_figures_in_mlflow(cli):
    words = ["problem=gaussian,tightness", "step=constant", "step.tau=0.01,0.1", "iterations=5"]
    cli("run", "-m", *words, "uncertainty=false")
    sweep = only(Path("outputs/sweeps").glob("[!.]*"))
    links = re.findall('(?:src|href)="(.*?)"', (sweep / "index.html").read_text(encoding="utf-8"))
    assert all(link.startswith("data:") for link in links)
    embedded = {base64.b64decode(link.partition(",")[2]) for link in links} - {b""}
    assert embedded and embedded == {path.read_bytes() for path in sweep.glob("figures/*.png")}

    board = Dashboard()
    drawn = [r for r in board.runs if "figures/marginals.png" in board.files(r, "figures")]
    # At such short steps, the longer gains more in each iteration.
    assert [float(run.data.params["step.tau"]) for run in drawn] == [0.1, 0.1]
    assert not any(folders.changed_files(folder) for folder in run_folders())


def test_a_damaged_run_is_left_out_with_a_warning(cli):
    cli(*SWEEP, "seed=0,1")
    (run_folders()[0] / "summary.json").write_text("{")
    with pytest.warns(wpcg.WpcgWarning, match="damaged"):
        assert len(wpcg.load_runs("outputs/runs")) == 1
    assert "Skipped 1" in cli(*SWEEP, "seed=0,1")
    assert len(wpcg.load_runs("outputs")) == 2


def ranking():
    return pd.read_csv(only(Path().rglob("ranking.csv")))


def crossing(precision, error, tau, sequential, target):
    """Iterations until the blocks' means are within ``target``, by the exact proximal steps."""
    error, count = np.array(error, float), 0
    while error @ error > target and count < 1000:
        seen, count = error if sequential else error.copy(), count + 1
        for j, row in enumerate(precision):
            error[j] = (error[j] - tau * (row @ seen - row[j] * seen[j])) / (1 + tau * row[j])
    return count


def test_a_sweep_ends_with_its_settings_ranked_over_the_seeds(cli):
    words = ["problem=tightness", "problem.blocks=4", "problem.alpha=0.5", "step=constant"]
    words += ["scheme=parallel,sequential", "step.tau=0.5,9", "seed=0,1", "iterations=8"]
    output = cli("run", "-m", *words, *OFFLINE, "+hydra.sweep.allow_diverged=true")
    table = ranking()
    assert len(table) == 4 and set(table.runs) == {2}
    precision, start = (1 + np.eye(4)) / 2, np.linspace(0, 2, 4)
    for row in table.dropna(subset="rank").to_dict("records"):
        sequential = row["scheme"] == "sequential"
        exact = crossing(precision, start, row["step.tau"], sequential, row["target"])
        assert row["iterations_median"] == exact
    assert table.iloc[0][["rank", "scheme", "step.tau"]].tolist() == [1, "sequential", 9]
    assert table.iloc[-1][["scheme", "step.tau", "reached"]].tolist() == ["parallel", 9, 0]
    assert "Fewest iterations: scheme=sequential step.tau=9" in output
    page = Path(re.search("Page: (.*)", output)[1]).read_text(encoding="utf-8")
    assert "Fewest iterations: scheme=sequential step.tau=9" in page


def test_the_winner_of_make_sweep_is_no_accident_of_its_start():
    recipe = re.search(r"^SCHEMES :=(.*?)\n(?!\t)", (ROOT / "Makefile").read_text(), re.M | re.S)[1]
    keys = dict(word.partition("=")[::2] for word in shlex.split(recipe.replace("\\\n", "")))
    blocks, taus = int(keys["problem.blocks"]), sorted(map(float, keys["step.tau"].split(",")))
    precision = (np.ones((blocks, blocks)) + np.eye(blocks)) / 2
    for start in np.random.default_rng(0).normal(size=(20, blocks)):
        with np.errstate(all="ignore"):
            counts = {
                (sequential, tau): crossing(precision, start, tau, sequential, 1e-6)
                for sequential in (False, True)
                for tau in taus[:-1] + taus[-1:] * sequential
            }
        assert min(counts, key=counts.get) == (True, taus[-1])
    assert taus[-1] > 2 / ((blocks - 1) / 2 - 1) > taus[-2]  # the parallel scheme's threshold


@pytest.mark.parametrize(
    ("taus", "names"),
    [
        ("0.1,0.5", ["step=constant step.tau=0.1", "step=constant step.tau=0.5"]),
        ("0.5", ["step=constant"]),
    ],
)
def test_a_key_applies_to_the_options_that_have_it(cli, taus, names):
    words = ["problem=tightness", "problem.blocks=2", "iterations=2", "step=auto,constant"]
    cli("run", "-m", *words, f"step.tau={taus}", *OFFLINE)
    runs = wpcg.load_runs(only(Path("outputs/sweeps").glob("[!.]*")))
    assert list(runs.name) == ["step=auto", *names] and len(run_folders()) == len(runs)
    assert list(runs["step.tau"][1:]) == [float(tau) for tau in taus.split(",")]


@pytest.mark.parametrize("key", ["step.tua=0.1,0.5", "step.tua=0.1", "step.power=0.3"])
def test_a_key_that_no_swept_option_has_is_refused(cli, key):
    assert key.partition("=")[0] in cli("run", "-m", "step=auto,constant", key, *OFFLINE, status=2)
    assert not run_folders()


def test_impossible_pairs_are_found_before_the_first_job(cli):
    words = [*SWEEP[:2], "problem=gaussian", "step=constant", "iterations=1", *OFFLINE]
    assert "cannot take" in cli(*words, "solver=quantile", "problem.dim=2,3", status=2)
    assert not run_folders() and not list(Path().rglob("sweep.json"))
    output = cli(*words, "solver=quantile,sde", "solver.particles=20", "problem.dim=1,2")
    assert re.search(r"Left out: The quantile .*\(solver=quantile problem.dim=2\)", output)
    assert "3 jobs: 3 max_iterations. 1 left out." in output


@pytest.mark.parametrize(
    ("words", "count"),
    [
        (["seed=range(1000000)"], "1,000,000"),
        (["seed=range(1000)", "step.tau=range(1,1001)"], "1,000,000"),
        (["seed=range(1000000000000)"], "1,000,000,000,000"),
        (["seed=range(0)"], "0"),
    ],
)
def test_a_sweep_of_a_hopeless_size_is_refused(cli, words, count):
    assert f"has {count} jobs" in cli(*SWEEP, *words, status=2)


def test_a_long_check_is_announced_and_seeds_share_one(cli, monkeypatch):
    from wpcg.pipeline import plan

    checked = []
    monkeypatch.setattr(
        plan, "settings_of", lambda c, f=plan.settings_of: checked.append(c) or f(c)
    )
    output = cli(*SWEEP, "seed=range(500)", "step.tau=0.1,-1", status=2)
    assert "Checking 1,000 jobs" in output and "positive" in output
    checked.clear()
    cli(*SWEEP, "seed=0,1,2", "iterations=1")
    assert len(checked) == 1


def test_callbacks_are_called_and_change_no_number(cli):
    cli(*SWEEP, "seed=1,2", "+hydra.callbacks.log._target_=tests.pipeline.test_sweep.Calls")
    jobs = ["on_job_start", "on_job_end"] * 2
    assert Path("calls").read_text().split() == ["on_multirun_start", *jobs, "on_multirun_end"]
    cli(*SWEEP, "seed=1,2", "output_dir=plain")
    assert sweep_numbers("outputs") == sweep_numbers("plain")


class Calls:
    def __getattr__(self, name):
        def note(**_):
            with Path("calls").open("a") as file:
                print(name, file=file)

        return note


def test_a_job_can_refer_to_its_number_and_its_own_values(cli):
    cli(*SWEEP, "step.tau=0.1,0.2", "seed=${hydra:job.num}", "problem.init_sd=${step.tau}")
    runs = wpcg.load_runs("outputs").sort_values("seed")
    assert runs[["seed", "problem.init_sd"]].to_numpy().tolist() == [[0, 0.1], [1, 0.2]]


def test_the_sweeps_folder_can_be_chosen_but_never_taken_from_another(cli):
    assert "Sweep folder: mine" in cli(*SWEEP, "seed=0,1", "hydra.sweep.dir=mine")
    assert len(wpcg.load_runs("mine")) == 2 and Path("mine/ranking.csv").exists()
    assert "Skipped 2" in cli(*SWEEP, "seed=0,1", "hydra.sweep.dir=mine")
    Path("notes/jobs").mkdir(parents=True)
    for place in ("mine", "notes", ".", "outputs/runs"):
        assert "hydra.sweep.dir" in cli(*SWEEP, "seed=3", f"hydra.sweep.dir={place}", status=2)
    assert Path("notes/jobs").exists() and len(wpcg.load_runs("mine")) == 2
    for key in ("hydra.sweep.subdir", "hydra.run.dir"):
        assert key in cli(*SWEEP, "seed=3", f"{key}=x", status=2)


@pytest.mark.slow
def test_the_pages_rerun_command_works_with_a_config_dir(cli):
    Path("my conf/step").mkdir(parents=True)
    Path("my conf/step/mine.yaml").write_text("_target_: wpcg.Constant\ntau: 0.3\n")
    cli(*SWEEP, "--config-dir", "my conf", "step=mine", "seed=0,1")
    cli("report")
    for page in ("report/index.html", "sweeps/*/index.html"):
        text = html.unescape(only(Path("outputs").glob(page)).read_text(encoding="utf-8"))
        assert "Skipped 2" in cli(
            *shlex.split(re.search("<code>wpcg (run -m .*?)</code>", text)[1])
        )


@pytest.mark.slow
@pytest.mark.parametrize("direction", ["minimize", "maximize"])
def test_optuna_outlives_trials_that_diverge(direction):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    words = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=14", "hydra.sweeper.sampler.seed=0"]
    words += [f"hydra.sweeper.direction={direction}", "step.tau=choice(0.1,0.2,1e100)"]
    assert "diverged" in command(*SWEEP, *words)
    best = yaml.safe_load(only(Path().rglob("optimization_results.yaml")).read_text())
    usable = wpcg.load_runs("outputs").query("status != 'diverged'")
    assert best["best_value"] == getattr(usable.objective, direction[:3])()
