"""The error that a block's map and sample leave, from a solve at a higher resolution."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from wpcg.core.errors import DivergenceError
from wpcg.core.marginals import Array
from wpcg.core.sampling import seeded
from wpcg.solvers.transport import step
from wpcg.solvers.transport.acceleration import UNLIMITED
from wpcg.solvers.transport.base import Base
from wpcg.solvers.transport.maps import Map, Multiquadrics, affordable
from wpcg.solvers.transport.objective import Local
from wpcg.solvers.transport.system import System

FINER = 2  # times the particles, with as many functions as those can determine
NEWTON_STEPS = 4  # from the coarse map's shape; the first makes most of the change
FREE_STEPS = 30  # of L-BFGS on released particles: enough to leave a map's shape, if not to settle


def error(system: System, j: int) -> float:
    """The error in a mean or an sd of block j, as a share of its widest sd.

    It is twice the change that a finer solve makes with the other blocks held, as for a method
    of first order; and infinite if that solve fails.
    """
    points = system.map(j).points
    try:
        finer = _released(system, j) if system.map(j).block.internal is None else _refit(system, j)
    except DivergenceError:
        return math.inf
    sds = [x.std(0, correction=0) for x in (points, finer)]
    change = torch.cat([finer.mean(0) - points.mean(0), sds[1] - sds[0]]).abs().max()
    unit = max(float(sds[0].max()), system.objective(j).floor)
    return 2 * float(change.nan_to_num(math.inf)) / unit


def _refit(system: System, j: int) -> Tensor:
    """The particles of a richer map on a new and larger sample."""
    old, generator = system.map(j), seeded(0)
    n, dim = old.points.shape
    base = Base.standard(FINER * n, dim, generator)
    count = affordable(FINER * n, dim)
    latent, linear = old.placement.latent, old.placement.linear
    if not old.base.normal:
        linear = torch.linalg.cholesky(latent.T.cov(correction=0).view(dim, dim)).T
    matrix = torch.cat([latent.mean(0)[None], linear])
    new = Map.affine(old.block, [base], Multiquadrics(count, None), matrix, generator)
    objective = replace(system.objective(j), log_density=new.base.log_density)
    if old.base.normal:  # then the old map can place the new points, which saves Newton's steps
        gap = replace(old, base=new.base).placement.latent - new.placement.latent
        shaped = new.moved(new.basis, new.basis.values.T @ gap / len(gap))
        new = shaped if objective.allows(shaped.placement) else new
    objective = replace(objective, anchor=new.points, tau=UNLIMITED * system.relaxation_time(j))
    forces = system.forces(j)
    fit = step.Fit(new, Local(objective, new.placement, forces.at(new.points)))
    steps = NEWTON_STEPS * (1 if old.base.normal and new is shaped else 5)
    return step.solve(fit, forces, steps, None)[0].map.points


def _released(system: System, j: int) -> Tensor:
    """Without diffusion no density has to be carried, so the finest map is none at all."""
    from scipy.optimize import minimize

    forces, points = system.forces(j), system.map(j).points
    unit = max(float(points.std(0).max()), system.objective(j).floor)

    def energy(flat: Array) -> tuple[float, Array]:
        x = (unit * torch.tensor(flat).to(points).view_as(points)).to(system.dtype)
        total, gradient = 0.0, torch.zeros_like(points)
        for field, share in ((forces.field, 1.0), (forces.own(x), 0.5)):
            if field is not None:
                value, slope = field.derivatives(x, 1)
                total, gradient = total + share * float(value.double().sum()), gradient + slope
        return total, (unit * gradient).flatten().cpu().numpy()

    start = (points / unit).flatten().cpu().numpy()
    options = {"maxfun": FREE_STEPS, "ftol": 0.0, "gtol": 0.0}
    found = minimize(energy, start, jac=True, method="L-BFGS-B", options=options)
    return unit * torch.tensor(found.x).to(points).view_as(points)
