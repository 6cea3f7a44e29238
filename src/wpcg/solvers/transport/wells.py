"""Looking beyond a block's particles for a well that they have missed."""

import math

import torch
from torch import Tensor

from wpcg.core.energies import Entropy
from wpcg.core.fields import Field, SumField
from wpcg.core.marginals import Array, as_array
from wpcg.core.sampling import even_normal
from wpcg.numerics import multistart
from wpcg.numerics.clouds.density import whiten
from wpcg.solvers.transport.system import System

STARTS = 64  # of the search; each costs as much as one more particle
REACH = (3.0, 100.0)  # the nearest and farthest of them at the start, in sds of the cloud
CALLS = 25  # of each descent: enough to find a well, not its very bottom
APART = 1.0  # sds beyond the last particle in its direction, at which a point is outside
CANDIDATES = 8  # the lowest points whose mass is estimated, at 2·dim gradients each
GAP = 1e-3  # sds, over which gradients are differenced for a curvature
MISSED = 0.01  # the mass of another well, relative to the cloud's, that counts


def missed_well(system: System, j: int) -> Tensor | None:
    """A point outside the cloud at which the minimiser would have mass, if descent finds one.

    At the minimiser, a block's density is a falling function of the field that it feels.
    """
    local, now = system.local(j), system.map(j)
    if system.state.problem.potential.convex and now.block.interaction is None:
        return None
    x, forces = now.points.to(system.dtype), system.forces(j)
    field = SumField([term for term in (forces.field, forces.own(x)) if term is not None])
    latent, felt = now.placement.latent, system.felt(j)
    centre, dim = latent.mean(0), latent.shape[1]
    root = local.root
    if now.block.internal is None:  # the cloud may be a point, which gives no unit
        root = torch.eye(dim).to(root) * system.state.memory.units[j] / math.sqrt(dim) / REACH[0]
    search = _Whitened(field, system, j, centre, root)
    try:
        white, values = search.descend()
        radius = white.norm(dim=1)
        outside = radius - (white @ whiten(latent, centre, root).T).amax(1) / radius > APART
        if not (outside := outside & values.isfinite()).any():
            return None
        lowest = values[outside].argsort()[:CANDIDATES]
        white, values = white[outside][lowest], values[outside][lowest]
        if isinstance(internal := now.block.internal, Entropy):
            # The logs of a Laplace estimate of the well's mass, and of the cloud's.
            depths = search.log_volume(white, internal.weight) - values / internal.weight
            margin = depths + system.first_variation(j).mean() / internal.weight - 1
            margin = margin - math.log(MISSED)
        else:
            level = felt.median() if internal else felt.min() - felt.std()
            margin = level - values - 1e-6 * (1 + level.abs())
    except (ValueError, RuntimeError, OverflowError):  # a user's V may refuse far points
        return None
    best = int(margin.nan_to_num(-math.inf).argmax())
    return now.link(centre + root @ white[best]) if margin[best] > 0 else None


class _Whitened:
    """The field in the cloud's own units, with a bounded block's link folded in."""

    def __init__(self, field: Field, system: System, j: int, centre: Tensor, root: Tensor) -> None:
        self.field, self.dtype, self.centre, self.root = field, system.dtype, centre, root
        self.link, internal = system.map(j).link, system.map(j).block.internal
        self.temperature = internal.weight if isinstance(internal, Entropy) else 0.0

    def at(self, white: Tensor) -> tuple[Tensor, Tensor]:
        """Values, infinite where they are undefined, and gradients."""
        latent = self.centre + white @ self.root.T
        value, gradient = self.field.derivatives(self.link(latent).to(self.dtype), 1)
        log_slope, bend = self.link.log_slope(latent), self.link.bend(latent)[0]
        value = value.double() - self.temperature * log_slope.sum(1)
        gradient = (gradient * log_slope.exp() - self.temperature * bend) @ self.root
        return torch.where(value.isfinite() & gradient.isfinite().all(1), value, math.inf), gradient

    def descend(self) -> tuple[Tensor, Tensor]:
        """The ends of descents from starts in all directions, and the values there."""

        def function(white: Array) -> tuple[Array, Array]:
            values, gradient = self.at(torch.from_numpy(white).to(self.centre))
            return as_array(values), as_array(gradient)

        dim, reach = len(self.centre), multistart.radii(STARTS, *REACH)
        headings = as_array(torch.nn.functional.normalize(even_normal(STARTS, dim)))
        starts = headings * reach * math.sqrt(dim)
        found = multistart.lbfgs(
            function, starts, CALLS, strides=reach / 4, restrict=multistart.shortened
        )
        return self.centre.new_tensor(found.points), self.centre.new_tensor(found.values)

    def log_volume(self, white: Tensor, temperature: float) -> Tensor:
        """Of a Gaussian with the field's curvature at each point, at most a few sds wide."""
        steps = GAP * torch.eye(white.shape[1]).to(white)
        rises = [self.at(white + step)[1] - self.at(white - step)[1] for step in steps]
        hessian = torch.stack(rises, 1).nan_to_num(0.0, 0.0, 0.0) / (2 * GAP * temperature)
        curvature = torch.linalg.eigvalsh((hessian + hessian.mT) / 2)
        volume: Tensor = (2 * math.pi / curvature.clamp(min=REACH[0] ** -2)).log().sum(1) / 2
        # On a slope, as in a heavy tail, there is no well to speak of.
        well = curvature[:, 0] > -1e-6
        return torch.where(well, volume + self.root.diag().abs().log().sum(), -math.inf)
