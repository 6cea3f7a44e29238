"""The ways in which a fixed point can still be a wrong answer, checked one by one."""

from dataclasses import dataclass

import numpy as np

from wpcg.core.errors import DivergenceError
from wpcg.core.marginals import Marginal, QuantileMarginal
from wpcg.core.marginals.quantile import in_cells
from wpcg.core.solver import Checks, Verdict
from wpcg.core.state import State
from wpcg.core.translation import solve_shift
from wpcg.diagnostics.improper import endless_ridge
from wpcg.solvers import checks as shared
from wpcg.solvers.quantile.acceleration import displaced
from wpcg.solvers.quantile.basins import other_modes
from wpcg.solvers.quantile.energy import objective, quietly
from wpcg.solvers.quantile.linearization import Linearization, sweep
from wpcg.solvers.quantile.memory import QuantileState, forget
from wpcg.solvers.quantile.wells import better_well, imbalance

QUADRATURE = 2e-3  # in sds: a finer integration rule that changes less than this is not taken up
TRUST = 0.02  # an estimated error above this is not called converged

MANY = 12  # blocks, beyond which the next rule is so costly that the last change has to serve
OFF_SADDLE = (1.0, -1.0, 0.2, -0.2)  # sds along negative curvature; the short suit a shallow saddle


@dataclass(frozen=True)
class QuantileChecks(Checks):
    accuracy: float

    @quietly
    def verdict(self, state: QuantileState, tolerance: float) -> Verdict:
        model = Linearization.of(state, self.accuracy)
        if doubt := _unresolved(model) or shared.improper(state) or _flat(model):
            return Verdict(doubt=doubt)
        if better := better_well(model, self.accuracy):
            doubt = "F is lower with mass in another well, which step=auto would move there"
            return Verdict(doubt=doubt, lower=forget(better))
        if better := _below_saddle(model, self.accuracy):
            return shared.saddle(forget(better))
        change = state.memory.quadrature
        enough = state.level > 0 and change <= TRUST and len(state.marginals) > MANY
        if not enough and state.average.finer() is not None:
            finer = state.at_level(state.level + 1)
            change = Linearization.of(finer, self.accuracy).error
            # Each rule costs several times the last, so it must make more of a difference.
            if change > max(tolerance, min(QUADRATURE * 3**state.level, TRUST)):
                return Verdict(resume=forget(finer).remembering(quadrature=change, saddle=np.inf))
        elif change > max(tolerance, 2 * TRUST):
            return shared.rough_quadrature(change)
        doubt = imbalance(model) or _endless(state)
        return Verdict(doubt=doubt, warnings=tuple(_warnings(state, model, change)))


def _unresolved(model: Linearization) -> str | None:
    for name, response in zip(model.state.problem.names, model.responses, strict=True):
        if not response.error <= TRUST:
            return f"block {name!r} could not be resolved in floating point"
    return None


def _flat(model: Linearization) -> str | None:
    if model.state.problem.is_posterior and model.flat:
        return (
            "F is flat along a combination of the parameters, so the posterior is improper or "
            "too ill-conditioned to locate; tighten the priors or remove the redundant parameter"
        )
    return None


def _endless(state: State) -> str | None:
    if not state.problem.is_posterior or (name := endless_ridge(state.average)) is None:
        return None
    return (
        f"the posterior is improper, or nearly so: its mass does not die away as {name!r} moves "
        "far out and the other parameters follow; give it a proper prior"
    )


def _below_saddle(model: Linearization, accuracy: float) -> State | None:
    """A state of lower F along a direction of negative curvature, if there is one."""
    state = model.state
    if state.problem.potential.convex or len(state.marginals) == 1:
        return None
    matrix = model.matrix(exact=True)
    if (downhill := solve_shift(matrix, np.zeros(len(matrix))).downhill) is None:
        return None
    downhill /= np.abs(downhill / model.scale).max()
    noise = sum(r.error * w for r, w in zip(model.responses, model.weights, strict=True))
    for length in OFF_SADDLE:
        parts = zip(state.problem.blocks, state.marginals, length * downhill, strict=True)
        try:
            trial = sweep(state.moved(dict(enumerate(displaced(*p) for p in parts))), accuracy)
        except DivergenceError:
            continue
        margin = 10 * noise + 1e-9 * abs(objective(state))
        if objective(trial) < objective(state) - margin:
            return trial.remembering(saddle=(objective(state) + objective(trial)) / 2)
    return None


def _warnings(state: State, model: Linearization, change: float) -> list[str]:
    names, found = state.problem.names, []
    if heavy := [n for n, m in zip(names, state.marginals, strict=True) if _heavy_tailed(m)]:
        found.append(
            f"The tails of {shared.listed(heavy)} are so heavy that a mean or sd may "
            "not exist. Use the quantiles."
        )
    if change > 5 * QUADRATURE:
        found.append(f"Integrating V over the other blocks may err by about {change:.1g} sd.")
    if state.problem.is_posterior and len(names) > 1:
        found += shared.narrowness(state) + other_modes(state)
    elif model.flat:
        found.append("F is flat along a joint shift of the blocks: the minimiser is not unique.")
    return found


def _heavy_tailed(marginal: Marginal) -> bool:
    """Whether the outermost 10⁻⁷ of the mass holds a tenth of the variance."""
    if not isinstance(marginal, QuantileMarginal):
        return False
    mean, variance, _, fourth = marginal.cumulants
    if fourth < 100 * variance * variance:
        return False
    squares = marginal.weights * (marginal.link(marginal.inner) - mean) ** 2
    return not squares[np.abs(in_cells(marginal.scores)) > 5.3].sum() < 0.1 * variance
