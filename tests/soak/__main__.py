"""Kill commands that share an ``output_dir``, repeat them, and compare with undisturbed ones."""

import argparse
import gc
import importlib
import io
import itertools
import os
import random
import shutil
import signal
import sys
import tempfile
from collections import Counter
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

# Threads do not survive a fork. These are read when the libraries load.
os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
os.environ |= importlib.import_module("wpcg.pipeline.tracking.tracker").ENVIRONMENT

import numpy as np

from tests.soak.compare import differences, store_differences, sweep_differences
from tests.soak.victims import CLOCKS, Moment, Victim
from wpcg.cli.main import main as wpcg
from wpcg.pipeline.record import folders
from wpcg.pipeline.tracking.store import Store

SWEEP = ["run", "-m", "problem=gaussian", "solver=sde", "solver.particles=200", "step=constant"]
SWEEP += ["iterations=20", "figures=false"]
COMMANDS = {
    "fit": ["fit", "t.csv", "b ~ x", "draws=500"],
    "gibbs": ["fit", "t.csv", "y ~ x + (1 | g)", "figures=false"],
    "hmc": ["run", "problem=model", "problem.file=m.py", "problem.function=density"],
    "flow": ["run", "problem=barenblatt", "evolve.times=[0.1,0.4]", "evolve.accuracy=3e-4"],
    "sweep": [*SWEEP, "seed=0,1,2"],
    "overlapping sweep": [*SWEEP, "seed=2,3"],
}
COMMANDS["hmc"] += ["effort=0.05", "draws=500", "iterations=5", "reference=none", "figures=false"]
COMMANDS["flow"] += ["figures=false"]
MODEL = "def density(a, b):\n    return -(a**2) / 2 - (1 + (b - a**2) ** 2).log()\n"
SIGNALS = (signal.SIGKILL, signal.SIGTERM, signal.SIGINT)
SHARES = (3, 2, 1)  # of the clocks among the moments
WIDTHS = (16, 2, 4, 2, 8, 2)  # processes at once, round after round
PATIENCE = 900  # seconds in which no process ends


class Soak:
    def __init__(self, seed):
        self.rng, self.numbers = random.Random(seed), itertools.count()
        self.running, self.faults, self.places, self.signals = {}, [], Counter(), Counter()
        self.lengths, self.posteriors = {}, {}

    def start(self, name, root, moment=None):
        if not root.exists():
            root.mkdir()
            shutil.copy(Path("empty", folders.DATABASE), root)  # making one takes seconds
        words = [*COMMANDS[name], f"output_dir={root}", "checkpoint_seconds=0.02"]
        victim = Victim(words, Path("logs", f"{root}-{next(self.numbers)}.log"), moment)
        self.running[victim.pid] = name, root, victim

    def reap(self):
        """Wait for any command, and check how it ended. Returns its name, and it."""
        signal.alarm(PATIENCE)
        pid, code = os.wait()
        signal.alarm(0)
        name, root, victim = self.running.pop(pid)
        status, output, allowed = os.waitstatus_to_exitcode(code), victim.log.read_text(), {0}
        if place := victim.place():
            allowed |= {-victim.moment.signal, 128 + victim.moment.signal}
            self.places[place] += 1
            self.signals[victim.moment.signal.name] += 1
        if status not in allowed or "Traceback" in output or "could not be" in output:
            self.faults.append(f"{victim.log}: exit status {status}, or an error in its output")
        if "Posterior, by" in output and name in self.posteriors:
            kept = (Path(folders.SNAPSHOTS, "posterior.npz"), Path("posterior.npz"))
            if not any((root / self.posteriors[name] / file).exists() for file in kept):
                self.faults.append(f"{victim.log}: the posterior that it printed is lost")
        return name, victim

    def calm(self):
        """Run each command undisturbed, and note how long it is on each clock."""
        for name in COMMANDS:
            known = set(Path("calm").glob("runs/*/posterior.npz"))
            self.start(name, Path("calm"))
            _, victim = self.reap()
            self.lengths[name] = {clock: victim.count(clock) for clock in CLOCKS}
            for path in set(Path("calm").glob("runs/*/posterior.npz")) - known:
                self.posteriors[name] = path.parent.relative_to("calm")

    def round(self, root, width, kills):
        """Kill commands until each has got through, or ``kills`` have landed in all."""
        unfinished = list(COMMANDS)
        while True:
            room = min(width, kills - self.places.total()) - len(self.running)
            if unfinished and room > 0:
                busy = Counter(name for name, *_ in self.running.values())
                name = min(self.rng.sample(unfinished, len(unfinished)), key=busy.__getitem__)
                (clock,) = self.rng.choices(CLOCKS, SHARES)
                # Early moments are likelier, since a command that continues has less to do.
                at = 0.001 + self.rng.random() ** 2 * self.lengths[name][clock]
                self.start(name, root, Moment(clock, at, self.rng.choice(SIGNALS)))
            elif self.running:
                name, victim = self.reap()
                if not victim.place() and name in unfinished:
                    unfinished.remove(name)
            else:
                break
        for name in COMMANDS:
            self.start(name, root)
        while self.running:
            self.reap()
        self.compare(root, Path("calm"))

    def compare(self, root, calm):
        for kind, compare in (("runs", differences), ("sweeps", sweep_differences)):
            found, expected = ({p.name for p in r.glob(f"{kind}/[!.]*")} for r in (root, calm))
            self.faults += [f"{root}/{kind}/{name} is lost or doubled" for name in found ^ expected]
            for name in sorted(found & expected):
                faults = compare(root / kind / name, calm / kind / name)
                self.faults += [f"{root}/{kind}/{name}: {fault}" for fault in faults]
        self.faults += [f"{root}: {fault}" for fault in store_differences(root, calm)]


def prepare():
    """Write the inputs, and load all that the commands need by running them here once."""
    x, noise = np.random.default_rng(0).normal(size=(2, 60))
    rows = [f"{x[i]},{x[i] + i % 6 + noise[i]},{int(x[i] > noise[i])},g{i % 6}" for i in range(60)]
    Path("t.csv").write_text("\n".join(["x,y,b,g", *rows]))
    Path("m.py").write_text(MODEL)
    for name in ("logs", "empty"):
        Path(name).mkdir()
    importlib.import_module("wpcg.pipeline.tracking.mirror")
    with redirect_stdout(output := io.StringIO()), redirect_stderr(output):
        with Store(Path("empty").resolve(), None).session():
            pass
        statuses = [wpcg([*words, "tracking.enabled=false"]) for words in COMMANDS.values()]
    assert not any(statuses), output.getvalue()
    gc.freeze()  # or each child would copy the memory that it scans


def main():
    parser = argparse.ArgumentParser("make soak", description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    os.chdir(scratch := tempfile.mkdtemp(prefix="wpcg-soak-"))
    prepare()
    soak, rounds = Soak(args.seed), enumerate(itertools.cycle(WIDTHS))
    signal.signal(signal.SIGALRM, lambda *_: sys.exit(f"A command hangs: see {scratch}/logs."))
    try:
        soak.calm()
        while soak.places.total() < args.kills:
            (number, width), known = next(rounds), len(soak.faults)
            soak.round(Path(f"round{number}"), width, args.kills)
            print(f"{soak.places.total()} kills", *soak.faults[known:], sep="\n", flush=True)
    finally:
        for pid in soak.running:
            os.kill(pid, signal.SIGKILL)
    for title, counts in (("By", soak.signals), ("During", soak.places)):
        print(f"{title}:", ", ".join(f"{name} {count}" for name, count in counts.most_common()))
    print(f"CPU time: {sum(os.times()[:4]):.0f} s")
    if soak.faults:
        sys.exit(f"{len(soak.faults)} faults. The folders and logs are in {scratch}.")
    shutil.rmtree(scratch)
    print("Nothing was lost, doubled or different.")


if __name__ == "__main__":
    main()
