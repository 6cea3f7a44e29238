"""How long a method takes to the target error: the same rule for wpcg and for its peers."""

import statistics
from dataclasses import dataclass

from tests.benchmarks import cases

SEEDS = 5  # behind each median; fewer where a run is slow


@dataclass
class Judge:
    """``goal`` names the answer that the method aims at. ``cap`` is its time, in seconds."""

    answers: dict
    goal: str
    cap: float

    def score(self, seconds, found):
        errors = {name: cases.error(found, answer) for name, answer in self.answers.items()}
        return {"seconds": seconds, **errors}

    def median(self, run, first):
        """Over seeds, so that one lucky run does not decide. ``first`` is that of seed 0."""
        count = SEEDS if first["seconds"] < self.cap / 50 else 3
        count = count if first["seconds"] < self.cap / 5 else 1
        scores = [first, *(self.score(*run(seed)) for seed in range(1, count))]
        return {key: statistics.median(score[key] for score in scores) for key in first}

    def climb(self, run, ladder):
        """The least effort that reaches the target or, failing that, nearly the best error seen.

        Each rung of ``ladder`` lists the settings to try at one effort, which is at most four
        times the last. ``run(setting, seed)`` gives seconds and quantiles. Searching is free.
        """
        rungs = []
        for settings in ladder:
            tried = [(self.score(*run(setting, 0)), setting) for setting in settings]
            first, best = min(tried, key=lambda pair: pair[0][self.goal])
            rungs.append(self.median(lambda seed, best=best: run(best, seed), first))
            rungs[-1]["setting"] = best
            if rungs[-1][self.goal] <= cases.TARGET or first["seconds"] > self.cap / 3:
                break
        enough = max(cases.TARGET, 1.1 * min(rung[self.goal] for rung in rungs))
        return next(rung for rung in rungs if rung[self.goal] <= enough)
