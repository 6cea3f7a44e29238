"""A sweep's figures show its numbers."""

import itertools

import numpy as np
import pytest

from tests.diagnostics.test_ranking import geometric, trial
from wpcg.diagnostics.ranking import rank
from wpcg.plots import style, sweep


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_two_numbers_give_a_heat_map_that_marks_divergence():
    trials = [
        trial(
            geometric(a * b) if a * b < 1 else [1, 9],
            "converged" if a * b < 1 else "diverged",
            a=a,
            b=b,
        )
        for a, b in itertools.product((0.2, 0.4, 0.8), (1, 2))
    ]
    (ranking,) = rank(trials)
    axes = sweep.figures([ranking])["heatmap"]().axes[0]
    exact = np.ceil(np.log(ranking.target) / np.log(np.outer((1, 2), (0.2, 0.4, 0.8))))
    exact[1, 2] = np.nan
    np.testing.assert_array_equal(axes.images[0].get_array().filled(np.nan), exact)
    assert [(line.get_marker(), *line.get_xydata()[0]) for line in axes.lines] == [("x", 2, 1)]


def test_one_number_gives_the_problems_metrics_against_it():
    trials = [trial(geometric(0.5), problem__coupling=k) for k in (3, 1, 10, 2)]
    for one in trials:
        one.metrics = {"$order$": float(one.values["problem.coupling"]) ** 2}
    figure = sweep.figures(rank(trials))["metrics"]()
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[1, 1], [2, 4], [3, 9], [10, 100]]
    assert figure.axes[0].get_ylabel() == r"\$order\$"


def test_a_problems_number_leads_with_tracked_metrics_and_marks_what_missed_the_target():
    ends = {1: 1e-9, 2: 1e-9, 4: 1e-9, 8: 0.1}
    trials = [trial(geometric(0.4 ** (1 / m), end), problem__m=m) for m, end in ends.items()]
    for one in trials:
        one.tracked = ["_$k$"]
        for row in one.rows:
            row["_$k$"] = -row["iteration"]
    rankings = rank(trials, 1e-6)
    drawn = sweep.figures(rankings)
    assert sweep.leading(rankings) == ["metrics"]
    figure = drawn["metrics"]()
    assert figure.axes[0].lines[0].get_ydata().tolist() == [1 - len(t.rows) for t in trials]
    assert "slope 0.97" in legend(figure)[0]  # of 16, 31 and 61 iterations
    marks = [line for line in figure.axes[1].lines if line.get_marker() == "^"]
    assert [list(line.get_xdata()) for line in marks] == [[8]]
    x, y = drawn["tracked"]().axes[0].lines[0].get_data()
    np.testing.assert_array_equal(y, -x)


def test_a_large_sweep_keeps_a_legend_of_its_best():
    rates = np.linspace(0.1, 0.7, 30)
    trials = [
        trial(geometric(rate), solver=f"s{k}", seed=s)
        for k, rate in enumerate(rates)
        for s in (0, 1)
    ]
    figure = sweep.figures(rank(trials))["comparison"]()
    assert legend(figure)[0] == "1. solver=s0" and len(legend(figure)) == sweep.MOST_SETTINGS + 1
    assert "24 of 30" in figure.get_suptitle()


@pytest.mark.parametrize("steps", [2, 6])
def test_a_scheme_has_one_colour_whatever_else_is_swept(steps):
    schemes, taus = ("random", "sequential"), np.linspace(0.2, 0.6, steps)
    trials = [trial(geometric(tau), tau=tau, scheme=s) for tau in taus for s in schemes]
    drawn = sweep.figures(rank(trials))
    for name in ("comparison", "metrics"):
        lines = [line for line in drawn[name]().axes[0].lines if "scheme" in line.get_label()]
        first = {line.get_label().rpartition("=")[2]: line.get_color() for line in lines[::-1]}
        assert first == {"sequential": style.PALETTE[1], "random": style.PALETTE[2]}
    assert len(set(style.looks([one.values for one in trials]))) == len(trials)


def test_scattered_draws_and_a_sweep_that_only_diverged_are_drawn():
    draws = np.random.default_rng(0).uniform(0.1, 0.9, (6, 2))
    scattered = rank([trial(geometric(a), a=a, b=b) for a, b in draws])
    assert len(sweep.figures(scattered)["heatmap"]().axes[0].collections[0].get_offsets()) == 6
    lost = sweep.figures(rank([trial([1, 1e300, np.inf], "diverged", tau=k) for k in (1, 2)]))
    assert [style.png(draw())[1:4] for draw in lost.values()] == [b"PNG"] * 2
