"""The ways in which a fixed point can still be a wrong answer, checked one by one."""

import numpy as np

from wpcg.core.errors import DivergenceError
from wpcg.core.marginals import Marginal, QuantileMarginal
from wpcg.core.marginals.quantile import in_cells
from wpcg.core.solver import Verdict
from wpcg.core.state import State
from wpcg.core.translation import solve_shift
from wpcg.diagnostics.improper import improper_blocks
from wpcg.diagnostics.narrowness import linear_response, narrowness_warning
from wpcg.diagnostics.ridges import endless_ridge
from wpcg.solvers.quantile.accelerate import displaced, forget
from wpcg.solvers.quantile.basins import other_modes
from wpcg.solvers.quantile.energy import descent, objective
from wpcg.solvers.quantile.outlook import Outlook
from wpcg.solvers.quantile.steps import sweep
from wpcg.solvers.quantile.wells import better_well, imbalance

QUADRATURE = 2e-3  # in sds: a finer integration rule that changes less than this is not taken up
TRUST = 0.02  # an estimated error above this is not called converged


def certify(state: State, tolerance: float, accuracy: float) -> Verdict:
    """Go on, give up or accept. Only ``step=auto`` may jump to a better state."""
    outlook = Outlook.of(state, accuracy)
    if (doubt := _unresolved(outlook) or _improper(outlook)) is not None:
        return Verdict(doubt=doubt)
    for search, doubt in (
        (better_well, "F is lower with mass in another well, which step=auto would move there"),
        (_below_saddle, "this is a saddle point of F; use step=auto, or an init off the symmetry"),
    ):
        if (better := search(outlook, accuracy)) is not None:
            automatic = "history" in state.memory
            return Verdict(resume=forget(better)) if automatic else Verdict(doubt=doubt)
    change = float(state.memory.get("quadrature", 0.0))  # made by the last refinement
    # With many blocks the next rule is very costly; the last one's change then has to serve.
    enough = state.level > 0 and change <= TRUST and len(state.marginals) > 12
    if not enough and state.average.finer() is not None:
        finer = state.at_level(state.level + 1)
        change = Outlook.of(finer, accuracy).error
        # Each rule costs several times the last, so it must make more of a difference.
        if change > max(tolerance, min(QUADRATURE * 3**state.level, TRUST)):
            finer = forget(finer) if "history" in state.memory else finer
            return Verdict(
                resume=finer.remembering(
                    {"quadrature": np.array(change), "saddle": np.array(np.inf)}
                )
            )
    elif change > max(tolerance, 2 * TRUST):
        return Verdict(
            doubt=f"the finest rule for integrating V still moved the answer by {change:.2g} sd"
        )
    doubt = imbalance(outlook) or _endless(state)
    return Verdict(doubt=doubt, warnings=tuple(_warnings(state, outlook, change)))


def _unresolved(outlook: Outlook) -> str | None:
    for name, response in zip(outlook.state.problem.names, outlook.responses, strict=True):
        if not response.error <= TRUST:
            return f"block {name!r} could not be resolved in floating point"
    return None


def _improper(outlook: Outlook) -> str | None:
    state = outlook.state
    if not state.problem.is_posterior:
        return None
    if names := improper_blocks(state):
        return (
            f"the posterior is improper, since {', '.join(map(repr, names[:6]))} can move without "
            "changing it; add proper priors or remove the redundant parameter"
        )
    if outlook.flat:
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


def _below_saddle(outlook: Outlook, accuracy: float) -> State | None:
    """A state of lower F along a direction of negative curvature, if there is one."""
    state = outlook.state
    if state.problem.potential.convex or len(state.marginals) == 1:
        return None
    matrix = outlook.matrix(exact=True)
    if (downhill := solve_shift(matrix, np.zeros(len(matrix))).downhill) is None:
        return None
    downhill /= np.abs(downhill / outlook.scale).max()
    noise = sum(r.error * w for r, w in zip(outlook.responses, outlook.weights, strict=True))
    for length in (1.0, -1.0, 0.2, -0.2):
        parts = zip(state.problem.blocks, state.marginals, length * downhill, strict=True)
        try:
            trial = sweep(state.moved(dict(enumerate(displaced(*p) for p in parts))), accuracy)
        except DivergenceError:
            continue
        margin = 10 * noise + 1e-9 * abs(objective(state))
        if objective(trial) < objective(state) - margin and descent(state, trial) > margin:
            return trial.remembering(
                {"saddle": np.array((objective(state) + objective(trial)) / 2)}
            )
    return None


def _warnings(state: State, outlook: Outlook, change: float) -> list[str]:
    names, found = state.problem.names, []
    if heavy := [n for n, m in zip(names, state.marginals, strict=True) if _heavy_tailed(m)]:
        found.append(
            f"The tails of {', '.join(map(repr, heavy[:6]))} are so heavy that a mean or sd may "
            "not exist. Use the quantiles."
        )
    if change > 5 * QUADRATURE:
        found.append(f"Integrating V over the other blocks may err by about {change:.1g} sd.")
    if state.problem.is_posterior and len(names) > 1:
        found += narrowness_warning(names, linear_response(state.average)) + other_modes(state)
    elif outlook.flat:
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
