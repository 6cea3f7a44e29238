"""Checks before ``converged`` that do not depend on how a solver holds its marginals."""

from wpcg.core.solver import Verdict
from wpcg.core.state import State
from wpcg.diagnostics.improper import improper_blocks
from wpcg.diagnostics.narrowness import linear_response, narrowness_warning

NAMED = 6  # the most blocks that a message lists


def listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:NAMED]))


def improper(state: State) -> str | None:
    """A doubt if some shift or stretch leaves the posterior unchanged."""
    if not (state.problem.is_posterior and (names := improper_blocks(state))):
        return None
    return (
        f"the posterior is improper, since {listed(names)} can move without changing it; add "
        "proper priors or remove the redundant parameter"
    )


def saddle(lower: State) -> Verdict:
    doubt = "this is a saddle point of F; use step=auto, or an init off the symmetry"
    return Verdict(doubt=doubt, lower=lower)


def rough_quadrature(change: float) -> Verdict:
    doubt = f"the finest rule for integrating V still moved the answer by {change:.2g} sd"
    return Verdict(doubt=doubt)


def narrowness(state: State) -> list[str]:
    """A warning if mean field understates some sd of a posterior."""
    blocks = state.problem.blocks
    if not state.problem.is_posterior or len(blocks) == 1:
        return []
    names = [b.name if b.dim == 1 else f"{b.name}[{i}]" for b in blocks for i in range(b.dim)]
    return narrowness_warning(names, linear_response(state.average))
