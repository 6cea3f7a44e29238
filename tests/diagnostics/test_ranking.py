"""The ranking, on curves whose crossings are known in closed form."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from wpcg.diagnostics.ranking import Trial, rank


def trial(errors, status="converged", pace=1.0, column="w2_sq", **values):
    rows = [
        {"iteration": k, "seconds": pace * k, "objective": 5 + error, column: error}
        for k, error in enumerate(errors)
    ]
    values = {key.replace("__", "."): str(value) for key, value in values.items()}
    return Trial(values, status, status in ("converged", "max_iterations"), rows)


def geometric(rate, end=1e-9):
    return [rate**k for k in range(math.ceil(math.log(end) / math.log(rate)) + 1)]


@given(st.lists(st.floats(0.1, 0.95), min_size=1, max_size=6, unique=True))
def test_geometric_curves_cross_where_the_logarithm_says(rates):
    (ranking,) = rank([trial(geometric(rate), rate=rate) for rate in rates])
    assert 1e-9 <= ranking.target < 1e-6
    for setting in ranking.settings:
        rate = float(setting.values["rate"])
        exact = math.log(ranking.target) / math.log(rate)
        assert exact - 1e-9 <= setting.iterations.median < exact + 1 + 1e-9
        assert setting.rate == pytest.approx(rate)
        assert setting.rank == 1 + sum(
            other.iterations.median < setting.iterations.median for other in ranking.settings
        )


def test_seeds_are_grouped_and_an_overlap_is_no_clear_win():
    rates = {"a": (0.3, 0.4, 0.6), "b": (0.5, 0.5, 0.5)}
    trials = [
        trial(geometric(rate), pace=1 if name == "b" else 9, solver=name, seed=seed)
        for name, own in rates.items()
        for seed, rate in enumerate(own)
    ]
    (ranking,) = rank(trials)
    first, second = ranking.records()
    crossings = [math.ceil(math.log(ranking.target) / math.log(rate)) for rate in rates["a"]]
    assert [first[f"iterations_{part}"] for part in ("min", "median", "max")] == crossings
    assert (first["solver"], first["runs"], first["seconds_rank"]) == ("a", 3, 2)
    assert "seed" not in second
    by_iterations, by_seconds = ranking.verdict()
    assert "solver=a" in by_iterations and "not clear of solver=b" in by_iterations
    assert "solver=b" in by_seconds and "not clear" not in by_seconds


def test_a_dip_a_stall_and_a_divergence_win_nothing():
    trials = [
        trial([1, 1e-20, *geometric(0.8)], case="dips"),
        trial([1, 1e-20, 1e10, math.inf], "diverged", case="diverges"),
        trial([1, *[0.5] * 50], "max_iterations", case="stalls"),
        trial([], "failed", case="fails"),
        trial(geometric(0.5), case="steady"),
    ]
    (ranking,) = rank(trials)
    places = [(s.values["case"], s.rank) for s in ranking.settings]
    assert places[:3] == [("steady", 1), ("dips", 2), ("stalls", None)]
    assert {place for _, place in places[3:]} == {None}
    assert ranking.target < 1e-6


def test_one_seed_that_diverges_costs_a_setting_its_rank():
    fates = ["converged", "converged", "diverged"]
    trials = [trial(geometric(0.1), fate, tau=9, seed=k) for k, fate in enumerate(fates)]
    (ranking,) = rank([*trials, trial(geometric(0.9), tau=1, seed=0)])
    assert [(s.name, s.rank, s.reached) for s in ranking.settings] == [
        ("tau=1", 1, 1),
        ("tau=9", None, 2),
    ]


def test_a_noise_floor_sets_the_target_and_each_problem_has_its_own():
    noisy = [max(0.5**k, 1e-5 * (1 + k % 3)) for k in range(100)]
    trials = [
        trial(noisy, "max_iterations", problem="p", solver="sde"),
        trial(geometric(0.1), problem="p", solver="quantile"),
        trial(geometric(0.1, 1e-11), column="optimality", problem="q", solver="grid"),
    ]
    p, q = rank(trials)
    assert (p.problem, p.target, p.metric) == ("problem=p", 1e-4, "w2_sq")
    assert [s.rank for s in p.settings] == [1, 2]
    assert q.metric == "optimality" and q.target < 1e-8


@given(st.lists(st.lists(st.floats(0) | st.just(math.nan), max_size=5), min_size=1, max_size=4))
def test_any_curves_give_a_table(curves):
    (ranking,) = rank([trial(curve, k=k) for k, curve in enumerate(curves)])
    header, rows = ranking.table()
    assert [len(row) for row in rows] == [len(header)] * len(curves)
    assert all(s.trials[0].curve[-1][2] <= ranking.target for s in ranking.settings if s.rank)
