"""A regression's posterior as ``infer`` needs it, in the fewest coordinates that are exact."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from wpcg.applications.posteriors.inference.target import Target
from wpcg.applications.regression.families.linear import LinearGLM
from wpcg.applications.regression.potential.design_matrix import PIECE
from wpcg.applications.regression.potential.model import GLM
from wpcg.applications.regression.potential.priors import Priors
from wpcg.applications.regression.specification import Specification
from wpcg.core.sampling import child_seed, even_normal

POINTS = 64  # evaluated together at least, so that a pass over a large table serves them all
EVEN = 200  # coefficients, up to which quasi-random draws beat random ones
SIGMAS = np.linspace(-16, 12, 561)  # where log σ is sought, about that of a fit without predictors
MINOR = 20.0  # log density below the highest mode, at which another no longer matters


def posterior_target(spec: Specification) -> Target:
    model = spec.model
    if isinstance(model, LinearGLM) and model.unknown and model.priors.normal:
        return NoiseTarget(spec)
    wide = model.size == model.design.m > model.design.n and model.priors.normal
    return WideTarget(spec) if wide else RegressionTarget(spec, model)


class _Named(Target):
    """Names the draws, which are on the predictors' own scale."""

    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        self.names = spec.names + spec.auxiliary_names

    def named(self, theta: Tensor, links: Tensor) -> dict[str, Tensor]:
        original = torch.from_numpy(self.spec.original(theta.numpy()))
        columns = [*original.T.contiguous(), *self.spec.model.natural(links).T.contiguous()]
        return dict(zip(self.names, columns, strict=True))


class RegressionTarget(_Named):
    """The coefficients as fitted, then the auxiliary parameters' link coordinates."""

    batch = POINTS

    def __init__(self, spec: Specification, model: GLM) -> None:
        super().__init__(spec)
        self.model, self.dim, self.cost = model, model.size + len(model.unknown), model.cost
        self.unimodal = model.convex and not (model.unknown and model.family.outcome == "real")

    def _chunks(self, z: Tensor) -> tuple[Tensor, ...]:
        return z.detach().split(max(POINTS, PIECE // 2 // self.model.design.n))

    def log_density(self, z: Tensor) -> Tensor:
        return -torch.cat([self.model.linked(chunk)[0] for chunk in self._chunks(z)])

    def value_and_gradient(self, z: Tensor) -> tuple[Tensor, Tensor]:
        values, slopes = zip(*(self.model.linked(c, True) for c in self._chunks(z)), strict=True)
        return -torch.cat(values), -torch.cat(slopes)

    def curvature(self, z: Tensor) -> Tensor:
        return torch.from_numpy(self.model.linked_hessian(z.detach().numpy()))

    def start(self) -> tuple[Tensor, Tensor]:
        centre, spread = self.model.mode
        return torch.tensor(centre), torch.tensor(spread)

    def constrain(self, z: Tensor, generator: torch.Generator) -> dict[str, Tensor]:
        return self.named(z[:, : self.model.size], z[:, self.model.size :])

    def coordinate(self, index: int) -> str:
        return self.names[index]


class WideTarget(RegressionTarget):
    """With more columns than rows, only the rows' span meets the data; the rest keeps its prior."""

    def __init__(self, spec: Specification) -> None:
        full = spec.model
        loc, scale = torch.from_numpy(full.priors.loc), torch.from_numpy(full.priors.scale)
        self.basis, sizes, rows = torch.linalg.svd(full.design.columns * scale[:, None], False)
        model = full.family.potential(
            rows.T * sizes,
            full.y,
            full.family,
            Priors(np.zeros(len(sizes)), np.ones(len(sizes))),
            offset=full.eta(loc),
            weights=full.weights,
            extra=full.extra,
            noise_sd=full.noise_sd,
            noise_prior=full.noise_prior,
        )
        super().__init__(spec, model)

    def constrain(self, z: Tensor, generator: torch.Generator) -> dict[str, Tensor]:
        seen, links = z[:, : self.model.size], z[:, self.model.size :]
        theta = _coefficients(self.spec.priors, self.basis, lambda _: seen, len(z), generator)
        return self.named(theta, links)

    def coordinate(self, index: int) -> str:
        own = index >= self.model.size
        return self.names[index - self.dim] if own else "a combination of the coefficients"


class NoiseTarget(_Named):
    """A linear model's log σ. Given σ the coefficients are Gaussian, so they are integrated out.

    With X scaled by the prior's sds, its singular values s and the outcome's components b along
    them, −log p(y | σ) = normaliser + RSS/2σ² + ½ Σ b²/(σ² + s²) + ½ Σ log(1 + s²/σ²).
    """

    dim = 1

    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        model = self.model = spec.model
        loc, scale = torch.from_numpy(model.priors.loc), torch.from_numpy(model.priors.scale)
        # QR keeps the digits that the Gram matrix of correlated columns would lose.
        reduced = model.y.new_zeros(0, model.size + 1)
        for rows, y, weights in model.pieces(max(PIECE // model.size, 8 * model.size)):
            part = torch.cat(
                [model.design.columns[:, rows].T * scale, (y - model.eta(loc, rows))[:, None]], 1
            )
            part = part if weights is None else part * weights.sqrt()[:, None]
            reduced = torch.linalg.qr(torch.cat([reduced, part]), mode="r")[1]
        left, self.sizes, right = torch.linalg.svd(reduced[:, :-1], False)
        self.basis, self.along = right.T, reduced[:, -1] @ left
        self.squares = (reduced[:, -1] - left @ self.along).square().sum()
        self.cost = len(self.sizes)
        rough = (reduced[:, -1].square().sum() / model.count + model.noise_prior[1]).log() / 2
        self._grid = rough + torch.from_numpy(SIGMAS)
        logs = self.log_density(self._grid[:, None])
        peaks = (
            (logs[1:-1] > logs[:-2]) & (logs[1:-1] >= logs[2:]) & (logs[1:-1] > logs.max() - MINOR)
        )
        self.unimodal, self._peak = int(peaks.sum()) == 1, self._grid[logs.argmax()]

    def log_density(self, z: Tensor) -> Tensor:
        variance, model = (2 * z).exp(), self.model
        fit = self.along**2 / (variance + self.sizes**2) + (self.sizes**2 / variance).log1p()
        rest = model.rest([z.exp()]) - model.priors.constant
        return z[:, 0] - rest - (fit.sum(1) + self.squares / variance[:, 0]) / 2

    def start(self) -> tuple[Tensor, Tensor]:
        spare = max(self.model.count - self.model.size, 2.0)
        return self._peak[None], self._peak.new_full((1,), (2 * spare) ** -0.5)

    def constrain(self, z: Tensor, generator: torch.Generator) -> dict[str, Tensor]:
        total = (2 * z).exp() + self.sizes**2

        def given_data(prior: Tensor) -> Tensor:
            return self.sizes * self.along / total + prior * z.exp() / total.sqrt()

        return self.named(
            _coefficients(self.spec.priors, self.basis, given_data, len(z), generator), z
        )

    def coordinate(self, index: int) -> str:
        return self.names[-1]


def _coefficients(
    priors: Priors,
    basis: Tensor,
    change: Callable[[Tensor], Tensor],
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """Draws from a normal prior, with ``change`` made to their components along ``basis``."""
    size = len(basis)
    if size <= EVEN and count > 2 * size:
        scores = even_normal(count, size, child_seed(generator))
        scores = scores[torch.randperm(count, generator=generator)]
    else:
        scores = torch.randn(count, size, generator=generator, dtype=torch.float32).double()
    along = scores @ basis
    if basis.shape[1] == size:  # nothing is left over, and a tiny posterior would drown in rounding
        scores = change(along) @ basis.T
    else:
        scores.addmm_(change(along) - along, basis.T)
    return scores.mul_(torch.from_numpy(priors.scale)).add_(torch.from_numpy(priors.loc))
