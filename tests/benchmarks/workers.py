"""``workers=2`` against one worker, each on one thread: ``neural_paper`` on the logistic model.

It is conf/experiment/logistic.yaml with half the width and fewer iterations, to fit in a minute.
"""

import time
import warnings

import torch

import wpcg
from wpcg.applications.paper.logistic import logistic

TARGET, ITERATIONS = 1.5, 18


def _run(workers, iterations):
    problem, solver = logistic(init_sd=1.0), wpcg.NeuralPaper(width=256, depth=3)
    options = {"iterations": iterations, "dtype": "float32", "diagnostics": 0, "progress": False}
    started = time.perf_counter()
    result = wpcg.minimize(problem, solver=solver, step=0.025, workers=workers, **options)
    return time.perf_counter() - started, result


def main():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wpcg.WpcgWarning)
        _run(1, 1)  # so that neither pays for imports that the other is spared
        runs = {workers: _run(workers, ITERATIONS) for workers in (1, 2)}
    torch.set_num_threads(threads)
    print(f"| Workers | Seconds for {ITERATIONS} iterations | The first | Each later one |")
    print("| --- | --- | --- | --- |")
    later = {}
    for workers, (whole, result) in runs.items():
        steps = result.history.seconds.diff().to_numpy()
        later[workers] = steps[2:].mean()
        print(f"| {workers} | {whole:.1f} | {steps[1]:.2f} | {later[workers]:.2f} |")
    (alone, one), (shared, two) = runs.values()
    same = all(torch.equal(m.points, two.marginals[k].points) for k, m in one.marginals.items())
    whole, steady = alone / shared, later[1] / later[2]
    print(f"{'met   ' if same else 'MISSED'} the two results are equal, bit for bit")
    for what, ratio in (("the whole call", whole), ("an iteration, once started", steady)):
        verdict = "met   " if ratio >= TARGET else "MISSED"
        print(f"{verdict} workers=2 at least {TARGET}× as fast for {what} ({ratio:.2f}×)")


if __name__ == "__main__":
    main()
