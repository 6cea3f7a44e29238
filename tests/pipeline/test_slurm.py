"""Sweeps on a real Slurm, which has no accounting database."""

import signal
from pathlib import Path

import pytest

import wpcg
from tests.pipeline.slurm import cluster
from tests.pipeline.support import HELD, OFFLINE, SDE, finish, numbers, only, start, wait_for

pytestmark = pytest.mark.slow
SWEEP = ["run", "-m", *SDE, *OFFLINE, "threads=1", "scheme=random", "iterations=20"]


@pytest.fixture
def slurm():
    with cluster() as running:
        yield running


def submit(slurm, *words):
    return start(*SWEEP, *words, "hydra/launcher=slurm", within=slurm.within, env=slurm.env)


def held(seed, process):
    """Waits until that job is held in mid-solve, and returns its id in Slurm."""
    mark = Path(f"held-{seed}")
    job = wait_for(lambda: mark.exists() and mark.read_text(), process)
    mark.unlink()
    return job


def release(slurm, job, process):
    """Spares the wait that Slurm puts before a requeued job."""
    wait_for(lambda: "PENDING" in slurm("squeue", "-h", "-o", "%T", "-j", job), process)
    slurm("scontrol", "update", f"JobId={job}", "StartTime=now")


def log(job):
    return only(Path("outputs").rglob(f"{job}_0_log.out")).read_text()


def assert_as_if_undisturbed(cli, *seeds):
    runs = wpcg.load_runs(only(Path("outputs/sweeps").glob("[!.]*"))).set_index("seed")
    cli(*SWEEP, f"seed={','.join(map(str, seeds))}", "output_dir=whole")
    for run in wpcg.load_runs("whole").itertuples():
        assert numbers(runs.run_dir[run.seed]) == numbers(run.run_dir)


def test_a_sweep_outlives_a_requeue_a_termination_and_cancelled_jobs(cli, slurm):
    """Three jobs run and a fourth is queued; each meets another fate."""
    process = submit(slurm, *HELD, "+problem.mark=${seed}", "seed=0,1,2,3")
    cancelled, requeued, terminated = (held(seed, process) for seed in range(3))
    array = cancelled.partition("_")[0]
    slurm("scancel", f"{array}_3")
    slurm("scancel", cancelled)
    slurm("scontrol", "requeue", requeued)  # as pre-emption does
    slurm("scancel", "--signal=TERM", terminated)  # as its grace time does
    for job in (requeued, terminated):
        release(slurm, job, process)
    output = finish(process, 1)
    assert "cancelled before it began" in output
    assert all("from iteration" in log(job) for job in (requeued, terminated))
    assert "from iteration" not in log(cancelled)
    wait_for(lambda: not slurm("squeue", "-h"))  # a job outlives its result by a moment
    jobs = slurm("squeue", "-h", "--array", "--states=all", "-o", "%i %T").splitlines()
    states = ["CANCELLED", "COMPLETED", "COMPLETED", "CANCELLED"]
    assert sorted(jobs) == [f"{array}_{k} {state}" for k, state in enumerate(states)]
    assert_as_if_undisturbed(cli, 1, 2)


def test_a_job_at_its_time_limit_is_queued_again_and_continues(cli, slurm):
    """Slurm looks at its limits twice a minute, and may warn up to a minute early."""
    limit = ["hydra.launcher.timeout_min=2", "hydra.launcher.signal_delay_s=50"]
    process = submit(slurm, *HELD, "+problem.mark=0", "seed=0", *limit)
    release(slurm, job := held(0, process), process)
    assert "1 job: 1 max_iterations" in finish(process)
    assert "timed-out" in log(job) and "from iteration" in log(job)
    assert_as_if_undisturbed(cli, 0)


def test_ctrl_c_withdraws_the_jobs_that_are_still_queued(slurm):
    process = submit(slurm, "seed=0,1", "+hydra.launcher.additional_parameters.begin=now+1hour")
    wait_for(lambda: slurm("squeue", "-h"), process)
    process.send_signal(signal.SIGINT)
    assert "2 not started" in finish(process, 130)
    assert not slurm("squeue", "-h")
