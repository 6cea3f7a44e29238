"""A state seen as maps, with F and its derivatives there."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from wpcg.core.marginals import Cloud
from wpcg.core.state import State
from wpcg.numerics.clouds.density import covariance_root, kde
from wpcg.solvers.transport.forces import Forces
from wpcg.solvers.transport.maps import Map
from wpcg.solvers.transport.memory import Maps
from wpcg.solvers.transport.objective import Local, Objective, pressures

COLLAPSE = 1e-4  # without diffusion, spreads below this share of the start's count as a point
FLAT = 1e-6  # a field's rate, relative to that of diffusion, below which it confines nothing


@dataclass(frozen=True)
class System:
    """Every block's map, in float64 whatever the dtype of the particles."""

    state: State[Maps]
    smoothed: bool  # densities come from a KDE
    bandwidth: float | None

    @property
    def indices(self) -> range:
        return range(len(self.state.problem.blocks))

    @property
    def dtype(self) -> torch.dtype:
        return self.state.marginals[0].mean.dtype

    @property
    def device(self) -> torch.device:
        return self.state.marginals[0].mean.device

    def map(self, j: int) -> Map:
        return self.state.memory.maps[j]

    def cloud(self, new: Map, dtype: torch.dtype | None = None) -> Cloud:
        dtype = dtype or self.dtype
        density = None if new.block.internal is None else self._log_density(new).to(dtype)
        return Cloud(new.points.to(dtype), density)

    def _log_density(self, new: Map) -> Tensor:
        if not self.smoothed:
            return new.log_density
        latent = new.placement.latent
        return kde(latent, latent, self.bandwidth) - new.link.log_slope(latent).sum(1)

    def moved(self, maps: Mapping[int, Map]) -> "System":
        state = self.state.moved({j: self.cloud(new) for j, new in maps.items()})
        merged = tuple(maps.get(j, self.map(j)) for j in self.indices)
        return replace(self, state=state.remembering(maps=merged).settled())

    def carried(self) -> "System":
        """The same maps with their own densities, not estimated ones."""
        return replace(self, smoothed=False).moved({j: self.map(j) for j in self.indices})

    def log_density(self, j: int) -> Tensor:
        """log ρ_j at the particles, carried or estimated."""
        cloud = self.state.marginals[j]
        assert isinstance(cloud, Cloud) and cloud.log_density is not None
        return cloud.log_density.double()

    def objective(self, j: int) -> Objective:
        """F as a function of block j's map."""
        now = self.map(j)
        internal, log_density = now.block.internal, now.base.log_density
        if internal is None:
            floor = COLLAPSE * self.state.memory.units[j]
            return Objective(None, now.link, log_density, now.points, floor=floor)
        if self.smoothed:
            log_density = self.log_density(j) + now.placement.log_stretch(now.link)
        return Objective(internal, now.link, log_density, now.points)

    def forces(self, j: int) -> Forces:
        interaction = self.state.problem.blocks[j].interaction
        return Forces(self.state.average.kept_field(j), interaction, self.dtype)

    def local(self, j: int) -> Local:
        """F and its derivatives in block j, here."""
        now = self.map(j)
        return self.state.cached(
            ("local", j),
            lambda: Local(self.objective(j), now.placement, self.forces(j).at(now.points)),
        )

    def _own(self, j: int) -> Tensor:
        """The first variation of W_j at the particles."""

        def compute() -> Tensor:
            x = self.state.marginals[j].nodes()[0]
            field = Forces(None, self.state.problem.blocks[j].interaction, self.dtype).own(x)
            return (x.new_zeros(len(x)) if field is None else field(x)).double()

        return self.state.cached(("own", j), compute)

    def energy(self) -> float:
        """F."""

        def compute() -> float:
            total = self.state.average.energy()
            for j, block in enumerate(self.state.problem.blocks):
                total += float(self._own(j).mean()) / 2
                if block.internal is not None:
                    total += float(block.internal.per_mass(self.log_density(j)).mean())
            return total

        return self.state.cached("energy", compute)

    def felt(self, j: int) -> Tensor:
        """V_j and the first variation of W_j at the particles."""
        x, field = self.state.marginals[j].nodes()[0], self.state.average.kept_field(j)
        return self.state.cached(("felt", j), lambda: field(x).double() + self._own(j))

    def first_variation(self, j: int) -> Tensor:
        """δF/δρ_j at the particles, up to a constant."""
        value = self.felt(j)
        if (internal := self.state.problem.blocks[j].internal) is None:
            return value
        log_density = self.log_density(j)  # h' = e + e', which cannot underflow
        return value + internal.per_mass(log_density) + pressures(internal, log_density)[0]

    def relaxation_time(self, j: int) -> float:
        """How long the flow takes to settle the block's slowest direction."""
        local = self.local(j)
        curvature = float(torch.linalg.matrix_norm(local.forces.convex.hessian.mean(0), -2))
        if local.objective.internal is None:
            return 1 / curvature if curvature > 1e-12 else 1.0
        variance = float(torch.linalg.matrix_norm(covariance_root(self.map(j).points), 2)) ** 2
        diffusion = max(local.temperature, 1e-100) / variance
        return 1 / (min(diffusion, curvature) if curvature > FLAT * diffusion else diffusion)
