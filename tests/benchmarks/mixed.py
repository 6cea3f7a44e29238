"""Mixed models beside lme4, and their growth with size: ``python -m tests.benchmarks.mixed``.

Our time is that of ``glm`` and ``infer``, from a frame to the whole posterior; lme4's is that of
``lmer`` or ``glmer``, from a frame to its point estimate. Both are CPU seconds on one thread, each
in a fresh process, without imports. Name families to fit them at a million rows, as in
``python -m tests.benchmarks.mixed linear logistic``; each takes minutes.
"""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

from tests.benchmarks.memory import peak_mb
from tests.reference import mixed

INSTEVAL = {"formula": "y ~ service + (1 | s) + (1 | d) + (1 | dept)", "family": "linear"}
# lme4's call, and the share of its time that we aim for.
PEERS = {
    "sleepstudy": ("lmer(Reaction ~ Days + (Days | Subject), sleepstudy)", None),
    "cbpp": (
        "glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial)",
        None,
    ),
    "VerbAgg": (
        "glmer(r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item), VerbAgg, binomial)",
        1.0,
    ),
    "InstEval": (f"lmer({INSTEVAL['formula']}, InstEval)", 1 / 3),
}
ROWS_AN_EFFECT = 10
MOST_GROWTH, MOST_MEGABYTES = 15, 3000


def crossed(family: str, rows: int) -> pd.DataFrame:
    """Two factors crossed at random, which would fill a Cholesky factor in completely."""
    rng, effects = np.random.default_rng(0), rows // ROWS_AN_EFFECT
    table = pd.DataFrame({"x": rng.normal(size=rows)})
    eta = 0.5 * table["x"].to_numpy() - 0.3
    for name, groups, sd in ("a", effects * 4 // 5, 0.8), ("b", effects // 5, 0.5):
        table[name] = codes = rng.permutation(rows) % groups
        eta = eta + sd * rng.normal(size=groups)[codes]
    return table.assign(y=mixed.outcomes(family, eta, rng, 1.0), n=mixed.TRIALS)


def _fit(table: pd.DataFrame, settings: dict) -> dict:
    from threadpoolctl import threadpool_limits

    import wpcg

    with threadpool_limits(1):
        small = crossed("linear", 100)  # loads every module
        wpcg.infer(wpcg.glm(small, formula="y ~ x + (1 | a)"), draws=1, effort=0.01)
        start = time.process_time()
        posterior = wpcg.infer(wpcg.glm(table, **settings))
        seconds = time.process_time() - start
    figures = {"seconds": seconds, "megabytes": peak_mb(), "reliable": posterior.reliable}
    figures["draws"] = len(posterior.draws["intercept"])
    return figures | {"ess": posterior.diagnostics["least_ess"], "summary": posterior.summary()}


def fit(table: pd.DataFrame, settings: dict) -> dict:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_fit, table, settings).result()


def _line(name: str, ours: dict) -> str:
    return (
        f"{name}: {ours['seconds']:.3g} s, {ours['megabytes']:.0f} MB, {ours['draws']} draws, "
        f"least ESS {ours['ess']:.0f}{'' if ours['reliable'] else ', NOT RELIABLE'}"
    )


def _verdict(met: bool, what: str) -> None:
    print(f"  {'met   ' if met else 'MISSED'} {what}", flush=True)


def beside_lme4(name: str) -> None:
    if (table := mixed.lme4_table(name)) is None:
        print(f"{name}: skipped, since {mixed.NO_LME4}")
        return
    call, share = PEERS[name]
    settings, exact = (INSTEVAL, None) if name == "InstEval" else mixed.nuts(name)
    ours = fit(table, settings)
    theirs = float(mixed.run_r(f"library(lme4); cat(sum(system.time({call})[1:2]))"))
    print(f"{_line(name, ours)}; lme4 {theirs:.3g} s", flush=True)
    if exact is not None:
        mean, sd = mixed.errors(ours["summary"], exact)
        _verdict(max(mean, sd) < 0.1, f"near NUTS (means {mean:.3f} sd, sds {sd:.1%})")
    if share is not None:
        ratio = ours["seconds"] / theirs
        met = ours["reliable"] and ratio <= share
        _verdict(met, f"at most {share:.2g} of lme4's time ({ratio:.2f})")


def growth(family: str, sizes: list[int]) -> None:
    left, before = "p(y, n)" if family == "binomial" else "y", None
    for rows in sizes:
        settings = {"formula": f"{left} ~ x + (1 | a) + (1 | b)", "family": family}
        ours = fit(crossed(family, rows), settings)
        print(
            _line(f"{family}, {rows:,} rows, {rows // ROWS_AN_EFFECT:,} effects", ours), flush=True
        )
        if before is not None:
            ratio = ours["seconds"] / before["seconds"]
            met = ours["reliable"] and ratio <= MOST_GROWTH
            _verdict(met, f"10× the size in at most {MOST_GROWTH}× the time ({ratio:.3g}×)")
        if rows >= 10**6:
            _verdict(ours["megabytes"] <= MOST_MEGABYTES, f"within {MOST_MEGABYTES} MB")
        before = ours


def main() -> None:
    for name in PEERS:
        beside_lme4(name)
    growth("linear", [10**4, 10**5])


if __name__ == "__main__":
    for chosen in sys.argv[1:]:
        growth(chosen, [10**4, 10**5, 10**6])
    if not sys.argv[1:]:
        main()
