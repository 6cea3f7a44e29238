"""Item 2 of section 6: product measures against coordinate descent, as minimisers of V."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from scipy.stats import binomtest

from wpcg.applications.paper.ripples import ORIENTATIONS, Ripples
from wpcg.core.marginals import Array, Cloud
from wpcg.core.problem import Block, Problem
from wpcg.core.schemes import Sequential
from wpcg.core.steps import Decay
from wpcg.driver.minimize import minimize
from wpcg.plots import style
from wpcg.solvers.sde import Langevin

TITLE = "Do product measures escape local minima?"
TEXT = (
    "Item 2 of section 6. Each method minimises Rastrigin's function of 6 variables with at most "
    "7,680 evaluations, at the setting that did best on other instances. A run succeeds if "
    "gradient descent from its answer ends at the global minimum."
)
CAPTION = "The share of instances solved, with Wilson's 95% intervals."
BLOCKS, ATOMS, SWEEPS, REACH = 6, 32, 39, 3.0  # one more sweep's worth picks the answer
BUDGET = BLOCKS * ATOMS * (SWEEPS + 1)
Search = Callable[[Ripples, np.random.Generator], Array]


def _steps(potential: Ripples, first: float, sweeps: int) -> Decay:
    """From ``first`` / curvature, decaying to 1 / curvature if that is too long to be stable."""
    return Decay(first / potential.curvature, math.log(first, sweeps) if first >= 2 else 0.0)


def product(
    potential: Ripples, random: np.random.Generator, first: float, sweeps: int = SWEEPS
) -> Array:
    """WPCG-S on atoms. Then each block in turn collapses to its atom of the lowest field."""
    starts = torch.from_numpy(random.uniform(-REACH, REACH, (ATOMS, BLOCKS)))
    blocks = [Block(f"x{j}", internal=None, init=x) for j, x in enumerate(starts.T)]
    result = minimize(
        Problem(blocks, potential),
        Sequential(),
        Langevin(ATOMS),
        _steps(potential, first, SWEEPS),
        sweeps,
        diagnostics=0,
        progress=False,
    )
    marginals = list(result.marginals.values())
    for j in range(BLOCKS):
        atoms = marginals[j].nodes()[0]
        best = atoms[potential.average(blocks, marginals).field(j)(atoms).argmin()]
        marginals[j] = Cloud(best.expand_as(atoms))
    return np.array([float(m.mean) for m in marginals])


def descent(potential: Ripples, random: np.random.Generator, first: float, starts: int) -> Array:
    """The best end of cyclic coordinate gradient descent from independent starts."""
    x, sweeps = random.uniform(-REACH, REACH, (starts, BLOCKS)), BUDGET // (BLOCKS * starts) - 1
    steps = _steps(potential, first, sweeps)
    for k, j in itertools.product(range(1, sweeps + 1), range(BLOCKS)):
        x[:, j] -= steps.at(k) * potential.partials(x, j)
    return np.asarray(x[potential.values(x).argmin()])


def scan(potential: Ripples, random: np.random.Generator, points: int, sweeps: int) -> Array:
    """Coordinate descent whose line search is global: a shifted grid across all the starts."""
    starts = BUDGET // (BLOCKS * sweeps * points + 1)
    x = random.uniform(-REACH, REACH, (starts, BLOCKS))
    values, each = potential.values(x), np.arange(starts)
    for _, j in itertools.product(range(sweeps), range(BLOCKS)):
        tried = np.repeat(x[:, None], points, 1)
        tried[..., j] = REACH * (2 * (np.arange(points) + random.random((starts, 1))) / points - 1)
        found = potential.values(tried)
        best = found.argmin(1)
        x = np.where((found[each, best] < values)[:, None], tried[each, best], x)
        values = np.minimum(values, found[each, best])
    return np.asarray(x[values.argmin()])


FIRSTS = (0.5, 1, 1.8, 4, 8, 16, 32, 64, 128)
SAME = [partial(descent, first=first, starts=ATOMS) for first in FIRSTS]
METHODS: dict[str, list[partial[Array]]] = {
    "product measure": [partial(product, first=first) for first in FIRSTS if first <= 32],
    "its choice of atoms alone": [partial(product, first=1, sweeps=0)],  # a control
    "descent, as many starts": SAME,
    "descent, any starts or line search": [
        *SAME,
        *(partial(descent, first=first, starts=n) for first in FIRSTS for n in (2, 8, 128)),
        *(partial(scan, points=n, sweeps=k) for n in (16, 32, 64) for k in (3, 8, 19)),
    ],
}


def trial(search: Search, orientation: str, height: float, seed: int) -> tuple[float, int]:
    """V at the local minimum under the search's answer, and the search's evaluations."""
    random = np.random.default_rng(seed)
    potential = Ripples.drawn(orientation, height, BLOCKS, random)
    x, spent = search(potential, random), potential.evaluations
    for _ in range(60):
        x = x - potential.partials(x, slice(None)) / potential.curvature
    return float(potential.values(x)), spent


def _solved(values: Array) -> int:
    return int(np.sum(values < 1e-6))  # every other local minimum is above 0.4


def measure(
    heights: Sequence[float] = (0.25, 1.0), tuning: int = 12, instances: int = 60
) -> pd.DataFrame:
    """A row a method and instance. Settings are chosen by successes, and then by mean V."""
    rows = []
    for orientation, height, name in itertools.product(ORIENTATIONS, heights, METHODS):
        scores = []
        for search in METHODS[name]:
            values = np.array([trial(search, orientation, height, s)[0] for s in range(tuning)])
            scores.append((-_solved(values), values.mean()))
        best = METHODS[name][scores.index(min(scores))]
        setting = " ".join([best.func.__name__, *(f"{k}={v}" for k, v in best.keywords.items())])
        rows += [
            (orientation, height, name, setting, seed, *trial(best, orientation, height, seed))
            for seed in range(tuning, tuning + instances)
        ]
    columns = ["orientation", "height", "method", "setting", "seed", "value", "evaluations"]
    return pd.DataFrame(rows, columns=columns)


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    rows, keys = [], ["orientation", "height", "method", "setting"]
    for key, own in runs.groupby(keys, sort=False):
        test = binomtest(_solved(own.value.to_numpy()), len(own))
        interval = test.proportion_ci(method="wilson")
        rows.append((*key, test.statistic, *interval, own.value.mean(), own.evaluations.max()))
    return pd.DataFrame(rows, columns=[*keys, "solved", "low", "high", "mean V", "evaluations"])


def draw(runs: pd.DataFrame) -> Figure:
    heights = summary(runs).groupby("height")
    figure, panels = style.panels(len(heights), size=(4.8, 3.2))
    places = np.arange(len(ORIENTATIONS))
    for axes, (height, shown) in zip(panels, heights, strict=True):
        for k, (name, own) in enumerate(shown.groupby("method", sort=False)):
            bars = np.abs([own.solved - own.low, own.high - own.solved])
            x = places + 0.15 * (k - 1.5)
            axes.errorbar(x, own.solved, bars, fmt=style.MARKERS[k], capsize=3, label=name)
        axes.set_xticks(places, ORIENTATIONS, fontsize=10)
        axes.set(ylim=(-0.04, 1.04), ylabel="share solved", title=f"ripples of height {height:g}")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    return figure
