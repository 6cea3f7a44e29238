"""Seeded randomness and evenly spread points. Nothing here touches torch's global state."""

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution


def seeded(seed: int, *stream: int) -> torch.Generator:
    """A CPU generator that depends only on its arguments.

    Iteration k draws from ``seeded(seed, k)``, so the seed and k are a run's whole random state.
    """
    state = np.random.SeedSequence([seed, *stream]).generate_state(1, np.uint64)[0]
    return torch.Generator().manual_seed(int(state))


def copied(generator: torch.Generator) -> torch.Generator:
    """A generator that will draw what this one would."""
    return torch.Generator().set_state(generator.get_state())


def child_seed(generator: torch.Generator) -> int:
    """A seed for code that takes no generator."""
    return int(torch.randint(2**31 - 1, (), generator=generator))


def draw(distribution: Distribution, n: int, generator: torch.Generator) -> Tensor:
    """Draws of shape (n, dim) from a torch distribution, which itself takes no generator."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(child_seed(generator))
        return distribution.sample(torch.Size([n])).reshape(n, -1).double()


def sobol(n: int, dim: int, seed: int = 0) -> Tensor:
    """Scrambled Sobol points strictly inside the unit cube, shape (n, dim)."""
    engine = torch.quasirandom.SobolEngine(dim, scramble=True, seed=seed)
    return engine.draw(n, dtype=torch.float64).clamp(1e-10, 1 - 1e-10)


def even_normal(n: int, dim: int, seed: int = 0) -> Tensor:
    """Evenly spread standard normal points; mean and covariance are exact when n > dim."""
    scores = torch.special.ndtri(sobol(n, dim, seed))
    if n <= dim:
        return scores
    scores = scores - scores.mean(0)
    values, vectors = torch.linalg.eigh(scores.T @ scores / n)
    return scores @ (vectors * values.rsqrt()) @ vectors.T
