"""Workers change no number, and whatever happens to one of them ends the run properly."""

import os
import socket
import threading
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import wpcg
from tests.driver import noisy
from tests.pipeline import support
from wpcg.applications.paper.logistic import logistic
from wpcg.core.sampling import seeded
from wpcg.driver.workers import step as shared
from wpcg.driver.workers.launch import Launch, launch
from wpcg.driver.workers.pickling import Codec
from wpcg.driver.workers.team import LocalTeam, Team

pytestmark = pytest.mark.filterwarnings("ignore::wpcg.WpcgWarning")
linux = pytest.mark.skipif(not Path("/proc/net").exists(), reason="it reads /proc")
SMALL = wpcg.NeuralPaper(particles=32, width=8, training_steps=2)


class Pairs(wpcg.Scheme):
    """Its later groups see an average that was updated in place of rebuilt."""

    name = "pairs"

    def choose(self, view):
        yield from [(1,), (0, 2), (3, 1, 0), (3, 1, 0)]


def numbers(result):
    arrays = [a.tobytes() for m in result.marginals.values() for a in m.to_arrays().values()]
    return result.status, result.message, result.history.drop(columns="seconds").to_csv(), arrays


def steppers(folder):
    return {int(path.name.partition("-")[2]) for path in Path(folder).glob("stepped-*")}


def alive(pids):
    def running(pid):
        with suppress(OSError):
            return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"

    return list(filter(running, pids))


def addresses(pid):
    """Of a process's TCP sockets, as Linux writes them."""
    own = {str(link.readlink()) for link in Path(f"/proc/{pid}/fd").iterdir()}
    rows = [
        line.split()
        for table in Path("/proc/net").glob("tcp*")
        for line in table.read_text().splitlines()
    ]
    return {row[1].partition(":")[0] for row in rows if f"socket:[{row[9]}]" in own}


@pytest.fixture(scope="module")
def processes():
    team = LocalTeam(3)
    yield team
    team.close()


@pytest.fixture
def borrowed(processes, monkeypatch):
    """Real workers, which serve many runs so that each need not wait for new ones."""
    team = Team.__new__(Team)
    vars(team).update(vars(processes))
    monkeypatch.setattr(shared.Workers, "_local_team", lambda _: team)


def species():
    wells = [lambda x: (x[..., 0] - 1) ** 2, lambda x: (x[..., 0] + 1) ** 2]
    blocks = [wpcg.Block(name, mass=mass) for name, mass in (("a", 1.0), ("b", 2.0))]
    return wpcg.Problem(blocks, lambda a, b: wells[0](a) + wells[1](b) + (a * b)[..., 0] / 4)


CASES = {
    "own solver": (noisy.problem, {"solver": noisy.Noisy()}),
    "own solver, own groups": (noisy.problem, {"solver": noisy.Noisy(), "scheme": Pairs()}),
    "neural_paper": (logistic, {"solver": SMALL, "dtype": "float32"}),
    "incremental": (logistic, {"scheme": Pairs()}),
    "incremental clouds": (logistic, {"scheme": Pairs(), "solver": SMALL}),
    "backtracking": (logistic, {"step": wpcg.Backtracking()}),
    "inexact": (logistic, {"inexact": wpcg.Inexact(0.1), "scheme": Pairs()}),
    "forward-backward": (logistic, {"splitting": "forward_backward"}),
    "minibatches": (lambda: logistic(batch_size=25), {}),
    "kernel, accelerated": (logistic, {"solver": wpcg.Kernel(particles=64), "step": "auto"}),
    "neural": (logistic, {"solver": wpcg.Neural(particles=64, width=4, training_steps=2)}),
    "particles": (
        lambda: wpcg.species([lambda x: x.square().sum(-1)] * 2, internal=None, dim=2),
        {"solver": wpcg.Particles(particles=32)},
    ),
    "masses": (species, {}),
    "grid": (
        lambda: wpcg.species(
            [lambda x: x.square().sum(-1)] * 2,
            {(0, 1): lambda y: torch.exp(-y.square().sum(-1))},
            dim=1,
        ),
        {"solver": wpcg.Grid()},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_one_two_and_three_workers_give_equal_results(case, borrowed):
    build, options = CASES[case]
    options = {"step": 0.02, "iterations": 3, "tolerance": 0, "diagnostics": 0} | options
    one, two, three = (wpcg.minimize(build(), workers=n, **options) for n in (1, 2, 3))
    assert one.iterations == 3
    assert numbers(one) == numbers(two) == numbers(three)
    assert one.warnings == two.warnings == three.warnings  # none says that they gained nothing


@pytest.mark.slow
def test_workers_take_the_callers_threads(borrowed):
    class Counting(noisy.Noisy):
        def step(self, state, move):
            threads = torch.full((8, 1), torch.get_num_threads(), dtype=torch.float64)
            return [wpcg.Update(wpcg.Cloud(threads)) for _ in move.blocks]

    torch.set_num_threads(2)
    try:
        result = wpcg.minimize(noisy.problem(), None, Counting(), 0.1, 1, diagnostics=0, workers=3)
    finally:
        torch.set_num_threads(1)
    assert [float(m.mean) for m in result.marginals.values()] == [2.0] * 4


@pytest.mark.slow
def test_what_a_worker_raises_or_warns_of_reaches_the_caller(borrowed):
    one, three = (noisy.solve(n, fault="diverge") for n in (1, 3))
    assert (one.status, one.iterations) == ("diverged", 2)
    assert numbers(one) == numbers(three)
    with pytest.raises(KeyError, match="block 3"):
        noisy.solve(3, fault="raise")
    with pytest.warns(RuntimeWarning, match="block 3 is odd"):
        noisy.solve(3, fault="warn")


@linux
@pytest.mark.slow
def test_workers_talk_over_loopback_alone(borrowed, processes):
    noisy.solve(3)
    for process in processes._processes.values():
        assert addresses(process.pid) == {"0100007F"}  # 127.0.0.1


@linux
@pytest.mark.slow
def test_a_killed_worker_ends_the_run_which_then_resumes(tmp_path):
    solver = noisy.Noisy(f"{tmp_path}/stepped", "die")
    options = {"solver": solver, "step": 0.1, "iterations": 5}
    with pytest.raises(wpcg.WorkerError, match="Worker 2 died") as lost:
        wpcg.minimize(noisy.problem(), workers=3, **options)
    assert len(steppers(tmp_path)) == 3 and alive(steppers(tmp_path)) == [os.getpid()]
    assert lost.value.checkpoint.iteration == 2
    resumed = wpcg.minimize(noisy.problem(), resume=lost.value.checkpoint, **options)
    assert numbers(resumed) == numbers(noisy.solve(1))


def torchrun(*words):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    place = ["--master-addr=127.0.0.1", f"--master-port={port}", "--nproc-per-node=2"]
    return support.command(*place, "-m", *words, module="torch.distributed.run")


RUN = [
    *("run", "problem=logistic", "solver._target_=tests.driver.noisy.Noisy", "+solver.log=stepped"),
    *("step=constant", "iterations=5", *support.OFFLINE),
]


def alone():
    from wpcg.cli.main import main

    assert main([*RUN, "output_dir=alone", "solver.log=alone"]) == 0
    return support.numbers(support.only(support.run_folders("alone")))


@pytest.mark.slow
def test_two_ranks_of_torchrun_keep_one_record(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    output = torchrun("wpcg", *RUN)
    assert output.count("Run folder") == 1 and len(steppers(tmp_path)) == 2
    assert support.numbers(support.only(support.run_folders())) == alone()


@pytest.mark.slow
def test_every_task_of_srun_returns_the_result(tmp_path):
    """Two processes with the variables that srun sets."""
    env = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_NUM_NODES": "1", "SLURM_JOB_ID": "7"}
    tasks = [
        support.start(
            tmp_path, module="tests.driver.noisy", env=env | {"SLURM_PROCID": rank}, cwd=tmp_path
        )
        for rank in "01"
    ]
    for task in tasks:
        support.finish(task)
    answers = [path.read_text() for path in tmp_path.glob("answer-*")]
    assert answers == [repr(noisy.solve(1).objective)] * 2
    assert steppers(tmp_path) == {task.pid for task in tasks}
    assert not list(tmp_path.glob(".wpcg*"))


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "status"), [("die", 1), ("kill the leader", -9)])
def test_a_command_continues_after_a_kill(fault, status, tmp_path, monkeypatch, capsys):
    from wpcg.cli.main import main

    monkeypatch.chdir(tmp_path)
    words = [*RUN, f"+solver.fault={fault}", f"checkpoint_seconds={1000 * (fault == 'die')}"]
    output = support.command(*words, "workers=2", status=status)
    assert ("Worker 1 died" in output) == (fault == "die")
    support.wait_for(lambda: not alive(steppers(tmp_path)))
    assert main(words) == 0  # with one worker, it is the same run
    assert "from iteration 2" in capsys.readouterr().out
    assert support.numbers(support.only(support.run_folders())) == alone()


def test_verify_repeats_a_run_that_drew_from_one_stream(tmp_path, monkeypatch, capsys):
    from wpcg.cli.main import main

    monkeypatch.chdir(tmp_path)
    with monkeypatch.context() as older:
        older.setattr(shared.Workers, "around", lambda _, step, batched: step)
        older.setattr(shared.Workers, "remark", lambda *_: None)
        assert main(RUN) == 0
    old = support.only(support.run_folders())
    assert support.numbers(old) != alone()
    for folder in (old, support.only(support.run_folders("alone"))):
        capsys.readouterr()
        assert main(["verify", str(folder)]) == 0
        output = capsys.readouterr().out
        assert "identical" in output and ("one stream" in output) == (folder == old)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.permutations(range(4)), st.integers(2, 4))
def test_neural_paper_draws_the_same_whole_or_divided(seed, order, count):
    problem, solver = logistic(), replace(SMALL, training_steps=1)
    state = solver.init(problem, seeded(0), torch.device("cpu"), torch.float64)
    divided = shared.Workers(1, state, solver).around(solver.step, batched=False)
    made = []
    for step in (solver.step, divided):
        move = wpcg.Move(tuple(order[:count]), (0.02,) * count, state.average, 1, seeded(seed))
        points = [update.marginal.points for update in step(state, move)]
        made.append(torch.cat([*points, torch.rand(1, 1, generator=move.generator)]))
    assert torch.equal(*made)


def test_no_two_steps_of_a_solver_draw_the_same_numbers():
    drawn = []

    class Drawing(noisy.Noisy):
        def step(self, state, move):
            drawn.append(float(torch.rand(1, generator=move.generator, dtype=torch.float64)))
            return [wpcg.Update(state.marginals[j]) for j in move.blocks]

    wpcg.minimize(noisy.problem(), Pairs(), Drawing(), step=0.1, iterations=3)
    assert len(set(drawn)) == len(drawn) >= 27


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"scheme": wpcg.Sequential(), "step": 0.02}, "no two blocks"),
        ({"solver": wpcg.Langevin(16), "step": 0.02}, "the sde solver moves its blocks together"),
        ({}, "the quantile solver moves its blocks together"),
    ],
)
def test_workers_that_would_gain_nothing_are_not_started(options, reason, monkeypatch):
    monkeypatch.setattr(shared, "LocalTeam", type("Unused", (), {}))
    with pytest.warns(wpcg.WpcgWarning, match=f"gained nothing, since {reason}"):
        result = wpcg.minimize(logistic(), iterations=1, workers=2, **options)
    assert any(reason in warning for warning in result.warnings)


@pytest.mark.parametrize("workers", [0, 1.5, True, "2", 10**6])
def test_a_bad_count_is_refused(workers):
    with pytest.raises(wpcg.InputError, match="workers"):
        noisy.solve(workers)


def test_a_problem_that_cannot_be_sent_is_refused_and_leaves_no_process(monkeypatch):
    lock, team = threading.Lock(), LocalTeam(2)
    monkeypatch.setattr(shared.Workers, "_local_team", lambda _: team)
    problem = noisy.problem()
    problem.evaluate = lambda _: {"locked": lock.locked()}
    with pytest.raises(wpcg.InputError, match=r"cannot be sent to a worker .*lock"):
        wpcg.minimize(problem, solver=noisy.Noisy(), step=0.1, workers=2)
    assert team._processes[1].returncode is not None


def test_the_problem_is_sent_only_once():
    table = np.zeros(100_000)
    codec, first = Codec.of(lambda: table)
    later = codec.dumps({"again": table})
    assert len(first) > table.nbytes > 1000 * len(later)
    assert codec.loads(later)["again"] is table


SRUN = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_STEP_NUM_NODES": "2", "SLURM_PROCID": "3"}


@pytest.mark.parametrize(
    ("env", "expected"),
    [
        (SRUN, Launch("srun", 3, 4, one_machine=False)),
        (SRUN | {"SUBMITIT_EXECUTOR": "slurm"}, None),
        (SRUN | {"SLURM_STEP_NUM_TASKS": "1", "SLURM_ARRAY_TASK_ID": "5"}, None),
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, None),
    ],
)
def test_only_the_tasks_of_one_step_are_ranks(env, expected, monkeypatch):
    monkeypatch.setattr(os, "environ", env)
    assert launch() == expected
