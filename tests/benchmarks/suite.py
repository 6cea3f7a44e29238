"""``infer`` on the posteriors with independent answers: ``python -m tests.benchmarks.suite``.

Each is run once, with the defaults. The CPU time leaves out imports and building the problem.
"""

import statistics
import time
import warnings

import wpcg
from tests.applications.posteriors.inference.suite import CASES, error

TARGET_SECONDS = 2.0


def main() -> None:
    import arviz_stats.base  # noqa: F401

    print("| Posterior | Numbers | Last stage | Error | Reliable | CPU s |\n" + "| --- " * 6 + "|")
    times = []
    for name, case in CASES.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", wpcg.WpcgWarning)
            problem, answer = case()
            started = time.process_time()
            posterior = wpcg.infer(problem, progress=False)
        times.append(time.process_time() - started)
        print(
            f"| `{name}` | {len(problem.blocks)} | {posterior.method.split(' + ')[-1]} |",
            f"{error(posterior, answer):.3f} | {'yes' if posterior.reliable else 'NO'} |",
            f"{times[-1]:.2g} |",
            flush=True,
        )
    median = statistics.median(times)
    verdict = "met   " if median < TARGET_SECONDS else "MISSED"
    print(f"{verdict} the suite's median is under {TARGET_SECONDS:g} CPU s ({median:.2g} s)")


if __name__ == "__main__":
    main()
