"""The ``neural`` solver: maps given by a small network (section 3.4.2)."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch

from wpcg.core.errors import check_choice, check_count
from wpcg.core.marginals import Array
from wpcg.core.solver import Move
from wpcg.solvers.transport import step
from wpcg.solvers.transport.forces import Forces
from wpcg.solvers.transport.maps import Map
from wpcg.solvers.transport.network import ACTIVATIONS, Network
from wpcg.solvers.transport.objective import Local
from wpcg.solvers.transport.solver import TransportSolver
from wpcg.solvers.transport.step import Fit
from wpcg.solvers.transport.system import System

MARGIN = 1e-5  # the gain, in units of the temperature, for which new hidden weights are kept
WALL = 1.0  # the loss of a map that folds or overflows, from which the line search backs off
MOST_WEIGHTS = 20_000_000  # 160 MB for each copy
HISTORY = (3, 20)  # the fewest and most steps that L-BFGS keeps, as memory allows


@dataclass(frozen=True, kw_only=True)
class Neural(TransportSolver):
    """Transport maps that are affine plus a multilayer perceptron.

    The output layer is fitted to the particles by Newton's method. The hidden layers learn by
    L-BFGS on a second sample, and are kept only if the particles then do better: a network
    trained on the particles themselves would inflate its Jacobian just where they sit.

    Args:
        width: Units in each hidden layer.
        depth: Hidden layers.
        activation: ``tanh``, ``softplus`` or ``relu``.
        training_steps: Gradient evaluations in one round of training the hidden layers.
        train_every: Iterations between rounds; by default rounds are at 1, 2, 4, 8, ...

    The other settings are those of ``TransportSolver``.
    """

    name: ClassVar[str] = "neural"

    width: int = 32
    depth: int = 2
    activation: str = "tanh"
    training_steps: int = 30
    train_every: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("width", self.width, most=4096)
        check_count("depth", self.depth, most=100)
        check_count("The number of weights", self.depth * self.width**2, most=MOST_WEIGHTS)
        check_choice("activation", self.activation, tuple(ACTIVATIONS))
        check_count("training_steps", self.training_steps, least=0)
        if self.train_every is not None:
            check_count("train_every", self.train_every)

    @property
    def features(self) -> Network:
        return Network(self.width, self.depth, self.activation)

    def _width(self, dim: int) -> int:
        return self.width * self.depth

    def _adapt(self, system: System, j: int, fit: Fit, forces: Forces, move: Move) -> Fit:
        k = move.iteration
        due = (k - 1) % self.train_every == 0 if self.train_every else k & (k - 1) == 0
        if not (due and self.training_steps and fit.map.practice):
            return fit
        practice = replace(fit.map, base=fit.map.practice)
        anchor = replace(system.map(j), base=practice.base).points
        if move.explicit:
            push = move.potential.kept_field(j).gradient(anchor.to(system.dtype)).double()
            anchor = anchor - fit.local.objective.tau * push
        objective = replace(
            fit.local.objective, log_density=practice.base.log_density, anchor=anchor
        )
        local = Local(objective, practice.placement, forces.at(practice.points))
        if not math.isfinite(local.value):
            return fit
        trained = replace(_trained(practice, local, self.training_steps), base=fit.map.base)
        objective = fit.local.objective
        if not objective.allows(trained.placement):
            return fit
        local = Local(objective, trained.placement, forces.at(trained.points))
        if not math.isfinite(local.value):
            return fit
        tolerance = self._inner_tolerance(k)
        refitted, solved = step.solve(Fit(trained, local), forces, self.inner_iterations, tolerance)
        gain = fit.local.value - refitted.local.value
        return refitted if solved and gain > MARGIN * fit.local.temperature else fit


def _trained(start: Map, local: Local, steps: int) -> Map:
    """All of the network's weights after L-BFGS, with the fields as quadratics about each point."""
    from scipy.optimize import minimize  # torch.optim takes seconds to load

    model, unit = local.forces.convex, local.unit or 1.0
    lift, count, dim = start.basis.lift, len(start.weights), len(local.root)
    best, calls = (local.value, start), 0

    def loss(vector: Array) -> tuple[float, Array]:
        nonlocal best, calls
        if (calls := calls + 1) > steps:
            raise StopIteration
        with torch.enable_grad():
            unknowns = torch.tensor(vector, device=lift.device, requires_grad=True)
            change = lift @ unknowns[count:].view(-1, dim) @ local.root.T
            trial = replace(
                start, weights=unknowns[:count], coefficients=start.coefficients + change
            )
            internal = local.objective.transport_and_internal(trial.placement)
            value = model.predict(trial.points)[0] + internal
        if not (value.isfinite() and local.objective.allows(trial.placement)):
            return WALL, np.zeros_like(vector)
        if value.item() < best[0]:
            weights, coefficients = trial.weights.detach().clone(), trial.coefficients.detach()
            best = (value.item(), replace(start, weights=weights, coefficients=coefficients))
        gradient = torch.autograd.grad(value, unknowns)[0]
        return (value.item() - local.value) / unit, gradient.cpu().numpy() / unit

    first = np.append(start.weights.cpu().numpy(), np.zeros(lift.shape[1] * dim))
    history = int(np.clip(MOST_WEIGHTS // count // 4, *HISTORY))
    with suppress(StopIteration):
        minimize(loss, first, jac=True, method="L-BFGS-B", options={"maxcor": history})
    return best[1]
