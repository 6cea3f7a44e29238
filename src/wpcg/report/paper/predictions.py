"""The W2² to ρ* that exact WPCG should have at each iteration, from a run's config and data alone.

They tell whether a run is the paper's algorithm at the stated step. The theorems' bounds cannot:
they are loose enough to hold for another scheme, or for half the step.
"""

import math

import numpy as np
import pandas as pd
from scipy import special

from wpcg.core.marginals import Array
from wpcg.report import baselines
from wpcg.report.runs import Run

SCORES, WEIGHTS = special.roots_hermitenorm(24)
SWEEPS = 30  # of the Newton iteration inside one step


def step_of(run: Run) -> float:
    """τ as the config sets it; under ``step=theory``, as the run logged it."""
    return float(run.settings.get("step.tau") or run.curve("tau").iloc[0])


def precision(run: Run) -> Array:
    """The matrix of a Gaussian problem in blocks of one dimension."""
    if run["problem.precision"] is not None:
        return np.array(run["problem.precision"], float)
    correlation = run["problem.correlation"]
    return np.asarray(correlation + (1 - correlation) * np.eye(run["problem.blocks"]))


def gaussian(run: Run) -> pd.Series:
    """Exact, since every iterate is Gaussian: recursions for each block's mean and sd."""
    matrix, tau = precision(run), step_of(run)
    offset = run["problem.init_mean"] - np.zeros(len(matrix)) - (run["problem.mean"] or 0)
    own, sd = matrix.diagonal(), np.full(len(matrix), float(run["problem.init_sd"]))
    explicit = run["splitting"] == "forward_backward"
    damping = np.ones_like(own) if explicit else 1 + tau * own
    errors = []
    for _ in run.history.index:
        errors.append(offset @ offset + np.square(sd - own**-0.5).sum())
        seen = offset.copy() if run["scheme"] == "parallel" else offset
        for j, row in enumerate(matrix):
            offset[j] -= tau * (row @ seen) / damping[j]
        sd = abs(1 - tau * own) * sd if explicit else sd
        sd = (sd + np.sqrt(sd**2 + 4 * tau * damping)) / (2 * damping)
    return pd.Series(errors, run.history.index)


def langevin_bias(run: Run) -> float:
    """Where the SDE settles on a Gaussian: a precision a gets the variance 1/(a(1 − τa/2))."""
    own = precision(run).diagonal()
    return float((((1 - step_of(run) * own / 2) ** -0.5 - 1) ** 2 / own).sum())


def logistic(run: Run) -> pd.Series:
    """Parallel steps among Gaussians, which the marginals of a logistic model nearly are."""
    problem, tau = baselines.regression(run), step_of(run)
    X, y, prior = problem.X.numpy(), problem.y.numpy(), run["problem.prior_sd"] ** -2
    target = np.array([(float(m.mean), float(m.sd)) for m in run.reference.marginals]).T
    mean, sd = np.zeros(X.shape[1]), np.full(X.shape[1], float(run["problem.init_sd"]))
    errors = []
    for _ in run.history.index:
        errors.append(np.square([mean, sd] - target).sum())
        # Each row's predictor without block j's term, by row and block.
        centre = (X @ mean)[:, None] - X * mean
        variance = (X**2 @ sd**2)[:, None] - (X * sd) ** 2
        old_mean, old_sd = mean, sd
        for _ in range(SWEEPS):
            spread = np.sqrt(variance + (X * sd) ** 2)
            p = special.expit((centre + X * mean)[..., None] + spread[..., None] * SCORES)
            p, slope = (values @ WEIGHTS / math.sqrt(2 * math.pi) for values in (p, p * (1 - p)))
            force = (X * (p - y[:, None])).sum(0) + prior * mean
            damping = 1 + tau * ((X**2 * slope).sum(0) + prior)
            change = (mean - old_mean + tau * force) / damping
            mean = mean - change
            sd = (old_sd + np.sqrt(old_sd**2 + 4 * tau * damping)) / (2 * damping)
            if abs(change).max() < 1e-4 * sd.min():
                break
    return pd.Series(errors, run.history.index)


def species(run: Run) -> pd.Series:
    """The means' share, without interaction: a step divides each one's offset by 1 + ταr_j."""
    offsets = np.square(np.subtract(run["problem.centers"], run["problem.init_mean"])).sum(1)
    damping = 1 + step_of(run) * run["problem.alpha"] * np.array(run["problem.stiffness"])
    return pd.Series(
        [offsets @ damping ** (-2.0 * k) for k in run.history.index], run.history.index
    )
