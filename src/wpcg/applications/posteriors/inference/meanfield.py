"""WPCG in rotated coordinates. Each mean-field fit becomes one layer of a transport map."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch

from wpcg.applications.posteriors.inference.fit import MapFit, batch, measure
from wpcg.applications.posteriors.inference.splines import PulledBack, SplineSolver, average_of
from wpcg.applications.posteriors.inference.transport import Affine
from wpcg.applications.posteriors.inference.work import Evaluator
from wpcg.core.limits import MAX_BLOCKS
from wpcg.core.schemes import Parallel
from wpcg.core.state import State
from wpcg.driver.iteration import Plain
from wpcg.numerics.newton import backtrack


@dataclass(frozen=True)
class MeanField:
    """The driver's parallel iteration, with τ halved until F falls. Gains are nats of the ELBO.

    Attributes:
        iterations: The most in one set of coordinates.
        rotations: The most further sets of coordinates.
        tolerance: A smaller gain, made or predicted, ends the iteration.
        rotation_gain: What a rotation must gain on fresh points.
        close_fit: The misfit below which more importance points cost less than another rotation.
    """

    iterations: int
    rotations: int
    tolerance: float = 0.005
    rotation_gain: float = 0.03
    close_fit: float = 0.15
    solver: SplineSolver = field(default_factory=SplineSolver)

    def descend(self, density: Evaluator, fit: MapFit) -> MapFit:
        """The mean-field fit in the coordinates of ``fit``, as one more layer of its map."""
        if not np.isfinite(fit.elbo) or density.dim > MAX_BLOCKS:
            return fit
        problem, generator = PulledBack(density, fit).problem(), torch.Generator()
        state, scale = self.solver.init(problem, generator, torch.device("cpu"), torch.float64), 1.0
        for k in range(1, self.iterations + 1):
            before, trial = self.solver.objective(state), partial(self._step, state, k, generator)
            found = backtrack(trial, partial(self._ends_search, before), scale, tries=10)
            if found.point is None or not found.accepted:
                break
            state, scale = found.point, found.length
            if before - self.solver.objective(state) < self.tolerance:
                break
        return average_of(state).fit

    def _step(self, state: State, k: int, generator: torch.Generator, scale: float) -> State | None:
        """One iteration at ``scale`` times the solver's τ; None if it promises too little."""
        taus = (scale * self.solver.taus(state)).tolist()
        iterate = Plain(Parallel(), self.solver.step, lambda _: taus, lambda: math.inf, self.solver)
        moved = iterate(state, k, generator).state
        old, new = average_of(state), average_of(moved)
        predicted = np.vdot(old.descent, old.coefficients - new.coefficients) / 2
        return moved if predicted > self.tolerance else None

    def _ends_search(self, before: float, state: State | None, _: float) -> bool:
        return state is None or self.solver.objective(state) < before

    def rotate(self, density: Evaluator, fit: MapFit, rng: np.random.Generator) -> MapFit:
        """WPCG again in further rotations of the coordinates of ``fit``, while they help.

        Each is to the eigenvectors of the mean Hessian left (Chen and Liu, arXiv 2510.07732).
        """
        for _ in range(self.rotations):
            if fit.misfit < self.close_fit or not 1 < density.dim <= len(fit.u) / 2:
                break
            hessian = fit.u.T @ fit.slopes
            if not np.isfinite(hessian).all():
                break
            axes = np.linalg.eigh(hessian + hessian.T)[1]
            turned = fit.map.then(Affine(np.zeros(density.dim), axes))
            start = MapFit(turned, fit.u @ axes, fit.ratios, fit.slopes @ axes, fit.rotations + 1)
            better = self.descend(density, start)
            fresh = batch(density, rng)  # a fit flatters itself on its own points
            fit = measure(density, fit.map, fresh @ axes.T, fit.rotations)
            better = measure(density, better.map, fresh, better.rotations)
            if not better.elbo > fit.elbo + self.rotation_gain:
                break
            fit = better
        return fit
