"""``evolve.times`` makes a run follow the flow, with the same record as any other."""

import math
from pathlib import Path

import pandas as pd
import pytest
from PIL import Image

import wpcg

FLOW = ("problem=barenblatt", "tracking.enabled=false", "figures=false")


def only_run():
    (folder,) = Path("outputs/runs").glob("[!.]*")
    return folder


def test_a_flow_is_stored_skipped_and_verified(cli):
    cli("run", *FLOW, "evolve.times=[0.1,0.4]")
    flow = wpcg.load(folder := only_run()).flow
    assert (flow.status, flow.times, flow.reached) == ("finished", [0.1, 0.4], 0.4)
    for time, laws, row in zip(flow.times, flow.marginals, (0, 1), strict=True):
        exact = wpcg.Barenblatt(0.1 + time)
        assert exact.distance(laws["density"]) < 1e-3
        stored = pd.read_csv(folder / "flow.csv").loc[row]
        assert stored["sd/density"] == pytest.approx(math.sqrt(exact.variance[0]), rel=1e-3)
    assert pd.read_csv(folder / "barenblatt.csv").w2_error[0] < 1e-3
    assert "Skipped" in cli("run", *FLOW, "evolve.times=[0.1,0.4]", "checkpoint_seconds=1")
    assert "Verified" in cli("verify", str(folder))


def test_a_sweep_over_flows(cli, store):
    cli("run", "-m", *FLOW[:1], "figures=false", "evolve.times=0.1,0.4")
    runs = wpcg.load_runs("outputs").sort_values("time")
    assert runs.time_by_variance.tolist() == pytest.approx([0.2, 0.5], rel=3e-3)


@pytest.mark.parametrize("times", ["-1", "[0.2,0.1]", "[]", "soon"])
def test_bad_times_leave_no_folder(cli, times):
    assert "times must be" in cli("run", *FLOW, f"evolve.times={times}", status=2)
    assert not list(Path("outputs").glob("runs/[!.]*"))


@pytest.mark.slow
def test_a_blow_up_is_named_and_filmed(cli):
    cells = ("problem=keller_segel", f"problem.mass={16 * math.pi}", "problem.stiffness=0")
    words = ("evolve.times=1", "evolve.accuracy=0.01", "animate=true", "tracking.enabled=false")
    assert "blow_up: Blow-up at t = 0.3" in cli("run", *cells, *words, status=1)
    result = wpcg.load(folder := only_run())
    assert (result.status, result.flow.status) == ("diverged", "blow_up")
    with Image.open(folder / "figures/animation.gif") as film:
        assert film.n_frames == len(result.flow.times) + 1 > 10
    assert "Verified" in cli("verify", str(folder))
