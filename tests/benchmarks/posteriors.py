"""Seconds to an error of 0.05, to the posterior and to the mean-field solution, beside peers."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from tests.benchmarks import cases, table
from tests.benchmarks.effort import Judge
from tests.benchmarks.memory import peak_mb

FOLDER = Path("outputs/bench")
OURS = ["infer", "accelerated", "plain"]  # each has a process of its own, for its peak memory


def _child(name, who, cap):
    case = cases.load(name)
    answers = cases.answers(case, FOLDER)
    goals = {m: goal for goal, methods in table.METHODS.items() for m in methods}
    judges = {
        method: Judge(answers, goal, float(cap))
        for method, goal in goals.items()
        if not np.isnan(answers[goal]).any()
    }
    if who in OURS:
        from tests.benchmarks import ours

        fit = getattr(ours, who)(case, judges[who]) if who in judges else None
        print(json.dumps({who: fit and fit | {"megabytes": peak_mb()}}))
    else:
        from tests.benchmarks.peers import Peers

        at_mode = Peers(case, at_mode=True)
        best = Peers(case, at_mode=False) if case.X is None else at_mode
        fits = {
            method: getattr(at_mode if "laplace" in method else best, method)(judge)
            for method, judge in judges.items()
            if method not in OURS
        }
        print(json.dumps(fits))


def main(names=cases.NAMES, cap=10.0):
    FOLDER.mkdir(parents=True, exist_ok=True)
    results = {}
    for name in names:
        cases.answers(cases.load(name), FOLDER)
        row = results[name] = {}
        for who in [*OURS, "peers"]:
            command = [sys.executable, "-m", __spec__.name, name, who, str(cap)]
            fits = json.loads(subprocess.check_output(command, text=True).splitlines()[-1])
            row |= {method: fit for method, fit in fits.items() if fit}
        print(f"{name}: done", flush=True)
        (FOLDER / "posteriors.json").write_text(json.dumps(results), encoding="utf-8")
    print(table.markdown(results), *table.verdicts(results), sep="\n")
    table.plot(results, FOLDER / "posteriors.png")


if __name__ == "__main__":
    _child(*sys.argv[1:])
