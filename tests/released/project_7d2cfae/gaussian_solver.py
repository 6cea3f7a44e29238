"""The solver of the manual of 7d2cfae. It must run unchanged, so never edit it."""

from dataclasses import dataclass

import torch

import wpcg


def normal(mean, sd):
    return wpcg.Gaussian(mean.reshape(1), sd.square().reshape(1, 1))


@dataclass(frozen=True)
class GaussianSolver(wpcg.Solver):
    name = "gaussian"
    newton_steps: int = 10

    def refusal(self, problem):
        lines = all(block.dim == 1 and block.bounds is None for block in problem.blocks)
        return None if lines and problem.is_posterior else "it needs a posterior on whole lines"

    def init(self, problem, generator, device, dtype):
        one = torch.ones(1, device=device, dtype=dtype)
        return wpcg.State(problem, tuple(normal(0 * one, one) for _ in problem.blocks))

    def step(self, state, move):
        return [
            wpcg.Update(self.proximal(state.marginals[j], move.potential.field(j), tau))
            for j, tau in zip(move.blocks, move.taus, strict=True)
        ]

    def proximal(self, old, field, tau):
        """Minimise E V_j − log s + ((m − m₀)² + (s − s₀)²) / 2τ."""
        new, pull = old, old.sd / (2 * tau)
        for _ in range(self.newton_steps):
            points, weights = new.nodes()
            _, slope, curvature = field.derivatives(points, 2)
            stiffness = weights @ curvature[:, 0] + 1 / tau
            mean = new.mean - (weights @ slope + (new.mean - old.mean) / tau) / stiffness
            new = normal(mean, (pull + (pull**2 + stiffness).sqrt()) / stiffness)
        return new

    def objective(self, state):
        entropy = sum(torch.distributions.Normal(0, m.sd).entropy() for m in state.marginals)
        return state.average.energy() - float(entropy)

    def optimality(self, state):
        """The largest norm of s·∇(V_j + log ρ_j), which is zero only at the minimiser."""
        norms = []
        for j, marginal in enumerate(state.marginals):
            points, weights = marginal.nodes()
            force = state.average.field(j).gradient(points) * marginal.sd
            norms.append(weights @ (force - (points - marginal.mean) / marginal.sd) ** 2)
        return float(max(norms).sqrt())
