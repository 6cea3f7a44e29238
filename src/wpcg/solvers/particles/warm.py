"""Where ``step=auto`` starts the ``sde`` solver, whose own steps are too short to travel far."""

import copy

from wpcg.core.errors import DivergenceError
from wpcg.core.marginals import Cloud
from wpcg.core.sampling import seeded
from wpcg.core.schemes import Parallel
from wpcg.core.state import State
from wpcg.core.steps import Auto
from wpcg.driver.method import Method
from wpcg.solvers.particles.bounds import Link
from wpcg.solvers.particles.density import covariance_root, whiten
from wpcg.solvers.transport.kernel import Kernel

PARTICLES = 256
ITERATIONS = 8
CLOSE = 0.05  # sds


def onto_gaussians(state: State) -> State:
    """The clouds, moved by affine maps onto the best product of Gaussians.

    A start of the user's own is kept where it may decide which wells are found.
    """
    problem, blocks = state.problem, state.problem.blocks
    fitter = Kernel(particles=max(PARTICLES, 4 * max(b.dim for b in blocks)), centers=0)
    convex = problem.potential.convex and all(b.interaction is None for b in blocks)
    free = all(b.internal is not None and (convex or b.init is None) for b in blocks)
    if not free or fitter.refusal(problem):
        return state
    problem = copy.copy(problem)
    problem.potential = problem.potential.unbatched()
    like = state.marginals[0].mean
    fit = fitter.init(problem, seeded(0), like.device, like.dtype)
    method = Method(fit, Parallel(), fitter, Auto())
    try:
        for k in range(1, ITERATIONS + 1):
            fit = method.advance(fit, k)[0]
            if fitter.optimality(fit) < CLOSE:
                break
    except DivergenceError:
        return state
    clouds = {}
    for j, block in enumerate(blocks):
        link = Link(*block.interval)
        source, target = (link.inverse(s.marginals[j].nodes()[0]) for s in (state, fit))
        white = whiten(source, source.mean(0), covariance_root(source))
        clouds[j] = Cloud(link(target.mean(0) + white @ covariance_root(target).T))
    return state.moved(clouds)
