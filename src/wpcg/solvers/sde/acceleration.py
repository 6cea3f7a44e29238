"""What ``step=auto`` adds: a τ short enough for a small bias, and a start near the answer."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch

from wpcg.core.errors import DivergenceError
from wpcg.core.marginals import Cloud
from wpcg.core.sampling import seeded
from wpcg.core.solver import Acceleration, Move
from wpcg.core.state import State
from wpcg.numerics.clouds.density import covariance_root, whiten
from wpcg.solvers.sde.step import View, points_of, weight_of
from wpcg.solvers.transport.kernel import Kernel

CAUTION = 0.05  # automatic τ times the largest curvature; half of it is the bias of a variance
PROBES = 32  # particles, and as many extreme ones, at which the curvature is taken
PARTICLES, ITERATIONS, CLOSE = 256, 8, 0.05  # of the rough Gaussian fit; the last is in sds


@dataclass(frozen=True)
class LangevinAcceleration(Acceleration):
    best_responses = False

    view: Callable[[State], View]

    def taus(self, state: State, simultaneous: bool) -> list[float]:
        blocks, view, taus = state.problem.blocks, self.view(state), []
        # Coupling can multiply the largest curvature by the number of blocks.
        caution = min(CAUTION, 1 / len(blocks)) if simultaneous else CAUTION
        for j, (block, x) in enumerate(zip(blocks, points_of(state), strict=True)):
            extremes = torch.cat([x.argmin(0), x.argmax(0)])[:PROBES]
            at = torch.cat([x[:PROBES], x[extremes]])
            _, gradient, hessian = view.field(j).derivatives(at, 2)
            curvature = float(torch.linalg.matrix_norm(hessian.nan_to_num(0, 0, 0), 2).max())
            if (variance := float(x.var(0).min())) > 0 and block.internal is not None:
                # Where V is flat or kinked, neither noise nor drift may outrun the cloud's width.
                speed = float(gradient.norm(dim=1).nan_to_num(0, 0, 0).median())
                curvature = max(
                    curvature, weight_of(block) / variance, caution * speed / math.sqrt(variance)
                )
            taus.append(caution / (curvature or 1.0))
        return taus

    def start(self, state: State) -> State:
        return onto_gaussians(state)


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
    part, everyone = fitter.acceleration, tuple(range(len(blocks)))
    try:
        fit = part.start(fit)
        for k in range(1, ITERATIONS + 1):
            move = Move(everyone, tuple(part.taus(fit, True)), fit.average, k, seeded(0, k))
            fit = part.improve(fit, move.applied(fit, fitter.step(fit, move)).settled(), True)
            if fitter.optimality(fit) < CLOSE:
                break
    except DivergenceError:
        return state
    clouds = {}
    for j, block in enumerate(blocks):
        link = block.domain.link
        source, target = (link.latent(s.marginals[j].nodes()[0]) for s in (state, fit))
        white = whiten(source, source.mean(0), covariance_root(source))
        clouds[j] = Cloud(link(target.mean(0) + white @ covariance_root(target).T))
    return state.moved(clouds)
