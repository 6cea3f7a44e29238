"""The rates that follow from errors of a set size in each step."""

from matplotlib.figure import Figure

from wpcg.core.marginals import Array
from wpcg.driver.inexact import Inexact
from wpcg.plots import style
from wpcg.report import criteria, curves
from wpcg.report.baselines import ROUNDING
from wpcg.report.criteria import Finding
from wpcg.report.paper.study import Evidence, Study, bounds
from wpcg.report.runs import Run, Runs

study = Study(
    "inexact",
    "Inexact steps (section 4.3)",
    "Every setting is ours. The problems are a Gaussian in three blocks and the flat problem of "
    "the 1/k rate. A linear term added to V leaves ‖η‖ at exactly the stated size, in one "
    "direction throughout, so that errors never cancel. The bound is the recursion of the proof, "
    "on F − F*, since the theorem leaves its constants unnamed.",
    {"inexact": "iterations=40", "inexact_convex": "iterations=40"},
)


def errors(run: Run) -> Inexact:
    return Inexact(**run.record["config"]["inexact"])


def decaying(runs: Runs, decay: str) -> list[Run]:
    return [run for run in runs if errors(run).size and errors(run).decay == decay]


def name(run: Run) -> str:
    error = errors(run)
    if not error.size:
        return "exact"
    return f"{'κ' if error.decay == 'geometric' else 'α'} = {error.rate:g}"


def bound(run: Run) -> Array:
    sizes = [errors(run).at(k + 1) for k in range(run["iterations"])]
    return bounds(run).inexact_gap(run.curve("gap").iloc[0], sizes)


def under_bound(run: Run) -> Finding:
    return criteria.under_bound(run.curve("gap"), bound(run)).named(name(run))


@study.claim(
    "Errors that fall as κ^k keep the rate exponential",
    "Section 4.3, with quadratic growth, part 1",
    criteria.UNDER_BOUND,
    criteria.EXPONENTIAL,
)
def geometric(evidence: Evidence) -> Finding:
    return criteria.every(
        finding
        for run in decaying(evidence["inexact"], "geometric")
        for finding in (under_bound(run), criteria.exponential(run.curve("gap"), ROUNDING))
    )


@study.claim(
    "Errors that fall as k^−α give the rate k^−2α",
    "Section 4.3, with quadratic growth, part 2",
    criteria.UNDER_BOUND,
    criteria.POWER_LAW,
)
def polynomial(evidence: Evidence) -> Finding:
    return criteria.every(
        finding
        for run in decaying(evidence["inexact"], "polynomial")
        for finding in (
            under_bound(run),
            criteria.power_law(run.curve("gap"), 2 * errors(run).rate),
        )
    )


@study.claim(
    "Without quadratic growth, errors of k^−α give the rate k^−min(1, α)",
    "Section 4.3, without quadratic growth",
    "Geometric errors count as α > 1.",
    criteria.POWER_LAW,
)
def without_growth(evidence: Evidence) -> Finding:
    runs = evidence["inexact_convex"]
    powers = [(run, min(1, errors(run).rate)) for run in decaying(runs, "polynomial")]
    powers += [(run, 1) for run in decaying(runs, "geometric")]
    return criteria.every(
        criteria.power_law(run.curve("gap"), power).named(name(run)) for run, power in powers
    )


@study.plot(
    "inexact",
    "F − F* under errors of size ε·κ^k or ε·k^−α, with F* in closed form. On the right, where the "
    "theorem names no constant, dotted lines have its slopes.",
)
def inexact(evidence: Evidence) -> Figure:
    figure, panels = style.panels(3, size=(3.7, 4.2))
    curves.label(panels[0], curves.GAP, "Geometric errors")
    curves.label(panels[1], curves.GAP, "Polynomial errors", log="xy")
    curves.label(panels[2], curves.GAP, "Without quadratic growth", log="xy")
    for axes, decay in zip(panels, ("geometric", "polynomial"), strict=False):
        runs = evidence["inexact"]
        for index, run in enumerate([*runs.where("inexact.size", 0), *decaying(runs, decay)]):
            gap = run.curve("gap")
            shown = gap[gap > ROUNDING].to_frame()
            if index:
                curves.band(axes, shown, index, name(run))
            else:  # wide, since small errors leave a curve on top of it
                axes.plot(shown.iloc[1:], color=style.color(0), lw=4, alpha=0.5, label=name(run))
            curves.bound(axes, bound(run), index)
        curves.legend(axes, bound="--")
    for index, run in enumerate(runs := evidence["inexact_convex"]):
        gap = run.curve("gap")
        curves.band(panels[2], gap.to_frame(), index, name(run))
        if run in decaying(runs, "polynomial"):
            guide = 2 * gap.iloc[1] * gap.index[1:].to_series() ** -min(1.0, errors(run).rate)
            curves.band(panels[2], guide.to_frame(), index, None, ":")
    curves.legend(panels[2], slope_of_the_bound=":")
    return figure
