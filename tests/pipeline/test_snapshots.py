"""Chains, flows and posteriors outlive their process, and go on to the undisturbed result."""

import os
import signal
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import wpcg
from tests.pipeline.faults import before_write
from tests.pipeline.support import OFFLINE, SDE, only, run_folders, summary
from tests.soak.compare import differences
from wpcg.applications.posteriors.inference.infer import sample, target_of
from wpcg.applications.posteriors.inference.work import Limits
from wpcg.core.snapshots import Snapshots
from wpcg.pipeline import console, context, sweep
from wpcg.pipeline.record import folders, snapshots
from wpcg.pipeline.snapshots import RunSnapshots

FLOW = ["run", "problem=barenblatt", "evolve.times=[0.1,0.4]", *OFFLINE]
FIT = ["fit", "t.csv", "y ~ x", "draws=200", *OFFLINE, "uncertainty=true"]
MIXED = ["fit", "t.csv", "y ~ x + (1 | g)", "draws=200", *OFFLINE]


@pytest.fixture(autouse=True)
def table(empty_folder):
    x, noise = np.random.default_rng(0).normal(size=(2, 60))
    rows = [f"{x[i]},{x[i] + i % 6 + noise[i]},{int(x[i] > noise[i])},g{i % 6}" for i in range(60)]
    Path("t.csv").write_text("\n".join(["x,y,b,g", *rows]))


class Tape(Snapshots):
    """Counts the offers, keeps those whose numbers are ``wanted``, and gives back ``saved``."""

    def __init__(self, wanted=lambda number: False, saved=None):
        self.wanted, self.saved, self.offers, self.kept = wanted, saved, 0, {}

    def load(self, name):
        return self.saved and snapshots.read(self.saved)

    def offer(self, name, make):
        self.offers += 1
        if self.wanted(self.offers):
            self.kept[self.offers] = path = Path(f"{self.offers}.npz")
            path.write_bytes(snapshots.pack(make()))


def assert_continues(work):
    """From early, middle and late snapshots: the same numbers, for only the steps that are left."""
    with (whole := Tape(lambda number: number.bit_count() <= 2)).in_use():
        expected = work()
    numbers = list(whole.kept)
    assert len(numbers) > 5
    for number in (numbers[1], numbers[len(numbers) * 2 // 3], numbers[-1]):
        with (rest := Tape(saved=whole.kept[number])).in_use():
            np.testing.assert_equal(work(), expected)
        assert rest.offers == whole.offers - number


def draws_of(posterior):
    return {k: v.numpy() for k, v in posterior.draws.items()}, posterior.diagnostics


@pytest.mark.filterwarnings("ignore::wpcg.WpcgWarning")
def test_hamiltonian_chains_continue():
    def funnel(v, x):
        return -(v**2) / 8 - (x**2 * torch.exp(-v) + v) / 2 - x.abs() / 3

    def work():
        limits = Limits(points=64, warmup=3, transitions=60, rotations=0)
        posterior = sample(target_of(wpcg.model(funnel)), 4000, 0, limits)
        assert posterior.method.endswith("HMC")
        return draws_of(posterior)

    assert_continues(work)


@pytest.mark.filterwarnings("ignore::wpcg.WpcgWarning")
@pytest.mark.parametrize("outcome", ["y", "b"])
def test_gibbs_chains_continue(outcome):
    problem = wpcg.glm(pd.read_csv("t.csv"), formula=f"{outcome} ~ x + (1 | g)")
    assert_continues(lambda: draws_of(wpcg.infer(problem, 400, effort=0.2)))


def wall(x):
    return torch.where((x[..., 0] > 1) & (x[..., 0] < 2), torch.inf, -x[..., 0])


FLOWS = {
    "a moving lattice": lambda: wpcg.barenblatt(start_time=0.01),
    "particles": lambda: wpcg.species([lambda x: (x**4).sum(-1) / 4], None, None, dim=1),
    "an obstacle, which particles give way to": lambda: wpcg.species([wall], None, None, dim=1),
    "a hard limit": lambda: wpcg.species(
        [lambda x: (x**2).sum(-1)], None, wpcg.Congestion(0.5), dim=1
    ),
}


@pytest.mark.filterwarnings("ignore::wpcg.WpcgWarning")
@pytest.mark.parametrize("name", FLOWS)
def test_flows_continue(name):
    def work():
        flow = wpcg.evolve(FLOWS[name](), [0, 0.2, 0.21, 1], accuracy=0.05, max_cells=4096)
        laws = [law.to_arrays() for frame in flow.marginals for law in frame.values()]
        return flow.message, flow.errors, laws, flow.history.drop(columns="seconds").to_numpy()

    assert_continues(work)


LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.text()
LEAVES |= st.floats().map(np.float64) | st.lists(st.floats(), max_size=3).map(np.array)
TREES = st.recursive(
    LEAVES, lambda t: st.lists(t) | st.tuples(t, t) | st.dictionaries(st.text(), t), max_leaves=8
)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(TREES)
def test_a_snapshot_reads_back_with_its_types(tree):
    Path("s.npz").write_bytes(snapshots.pack({"tree": tree}))
    assert repr(snapshots.read(Path("s.npz"))["tree"]) == repr(tree)


def assert_ends_undisturbed(cli, words):
    output = cli(*words)
    cli(*words, "output_dir=calm")
    assert differences(only(run_folders()), only(run_folders("calm"))) == []
    return output


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("moment", ["preview", "iterating", "answer"])
def test_a_signal_keeps_a_posterior_that_was_printed(cli, monkeypatch, moment, number):
    say, minimize = console.say, context.minimize

    def saying(text, **options):
        say(text, **options)
        if {"preview": "Posterior, by", "answer": "Mean-field solution"}.get(moment, "\0") in text:
            os.kill(os.getpid(), number)

    def solving(problem, **options):
        if moment == "iterating" and "callback" in options:
            options["callback"] = lambda _: os.kill(os.getpid(), number)
        return minimize(problem, **options)

    with monkeypatch.context() as patch:
        patch.setattr(console, "say", saying)
        patch.setattr(context, "minimize", solving)
        assert "Repeat the command to continue." in cli(*FIT, status=128 + number)
    assert len(wpcg.load(folder := only(run_folders())).posterior.draws["x"]) == 200
    assert (folder / "posterior.csv").exists()
    assert "Verified" in cli("verify", folder)
    assert "from its saved posterior" in assert_ends_undisturbed(cli, FIT)


class Death(BaseException):
    """Like SIGKILL, it lets nothing more be written."""


def test_the_posterior_is_on_disk_before_it_is_printed(cli, monkeypatch):
    def die(*_):
        raise Death

    with monkeypatch.context() as patch, pytest.raises(Death):
        patch.setattr(context.RunContext, "preview", die)
        cli(*FIT)
    with monkeypatch.context() as patch:
        patch.setattr(context.RunContext, "resumable", die)  # it is not computed again
        cli(*FIT)
    assert_ends_undisturbed(cli, FIT)


def interrupt(cli, monkeypatch, words, offers):
    """Send SIGTERM after so many steps of the chains or the flow."""
    offer, count = RunSnapshots.offer, iter(range(1, 10**6))

    def counted(self, name, make):
        offer(self, name, make)
        if next(count) == offers:
            os.kill(os.getpid(), signal.SIGTERM)

    with monkeypatch.context() as patch:
        patch.setattr(RunSnapshots, "offer", counted)
        return cli(*words, status=143)


@pytest.mark.parametrize(("words", "name"), [(MIXED, "chains"), (FLOW, "flow")])
def test_a_repeated_command_continues(cli, monkeypatch, words, name):
    words = [*words, "checkpoint_seconds=0"]
    assert "Repeat the command to continue." in interrupt(cli, monkeypatch, words, 5)
    assert wpcg.load_runs("outputs").status.item() == "interrupted"
    assert f"from its saved {name}" in assert_ends_undisturbed(cli, words)


def test_no_message_promises_to_continue_what_will_start_again(cli, monkeypatch):
    assert "continue" not in interrupt(cli, monkeypatch, [*FLOW, "checkpoint_seconds=1000"], 5)
    forced = [*FLOW, "checkpoint_seconds=0", "force=true"]
    assert "without force=true to continue" in interrupt(cli, monkeypatch, forced, 5)
    assert "Continuing" not in cli(*forced)


def test_a_damaged_snapshot_costs_only_its_work(cli, monkeypatch):
    interrupt(cli, monkeypatch, [*FLOW, "checkpoint_seconds=0"], 5)
    path = only(Path("outputs").rglob(".snapshots/flow.npz"))
    path.write_bytes(path.read_bytes()[:-100])
    assert "flow.npz is damaged" in assert_ends_undisturbed(cli, FLOW)


def test_a_snapshot_that_cannot_be_written_does_not_end_the_run(cli, monkeypatch):
    def full():
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "replace", before_write(".snapshots/*", 1, full))
    assert "could not be saved" in assert_ends_undisturbed(cli, FIT)


def test_an_interrupted_flow_is_verified_as_far_as_it_got(cli, monkeypatch):
    with (tape := Tape()).in_use():
        wpcg.evolve(wpcg.barenblatt(), [0.1, 0.4])
    interrupt(cli, monkeypatch, FLOW, tape.offers - 2)
    assert summary(folder := only(run_folders()))["status"] == "interrupted"
    assert "identical" in cli("verify", folder)
    assert_ends_undisturbed(cli, FLOW)


def test_a_sweep_that_waits_for_its_twin_neither_doubles_nor_stops_it(cli, monkeypatch):
    words, locked = ["run", "-m", *SDE, *OFFLINE, "seed=0,1"], sweep.locked

    @contextmanager
    def after_the_twin(folder, tell):
        folders.write_versioned(folder / folders.SWEEP, {"attempt": "the twin's"})
        with locked(folder, tell):
            yield

    monkeypatch.setattr(sweep, "locked", after_the_twin)
    cli(*words)
    folder = only(Path("outputs").glob("sweeps/[!.]*"))
    assert folders.read_record(folder)["attempt"] == "the twin's"

    def interrupted(*arguments):
        os.kill(os.getpid(), signal.SIGINT)
        return locked(*arguments)

    monkeypatch.setattr(sweep, "locked", interrupted)
    cli(*words, status=130)
    assert not (folder / sweep.STOP).exists()


def test_only_a_run_that_has_ended_sends_its_own_figures_to_mlflow():
    from wpcg.pipeline.tracking import entries

    record = {"files": {}, "started": 0, "metrics": {"posterior_reliable": 1}}
    rows = [{"iteration": 0, "seconds": 0.0, "objective": 1.0}]
    for status, sent in (("interrupted", False), ("converged", True)):
        names = {m.key for m in entries.metrics(record | {"status": status}, rows, 0)}
        assert ("posterior_reliable" in names) == sent
