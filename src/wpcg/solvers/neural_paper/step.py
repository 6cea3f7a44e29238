"""The proximal step of section 3.4.2: train a ReLU network T on the particles, then apply it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from wpcg.core.energies import Entropy, InternalEnergy
from wpcg.core.fields import Field, Kernel, interaction_field, row_gradient
from wpcg.solvers.neural_paper.network import Evaluation, Layers

# Adam's decays. Short memories suit a dozen or so steps with no noise in their gradients.
MOMENTUM, SQUARES = 0.5, 0.9
# Rates of the hidden layers over that of the output layer. A gradient does not see a unit's kink
# cross a particle, so faster hidden layers wander.
HIDDEN = 0.1
# The most that the output layer's rate allows for, in sds. Beyond it the first steps fold the map.
LARGEST_BEND = 0.3
# Over the estimate of a map's size, which misses what the features hardly feel. More adds noise.
HEADROOM = 3


@dataclass(frozen=True)
class Loss:
    """The mean over the particles x of V_j(T x) + e(ρ(x)/|det ∇T(x)|) + ‖T x − x‖²/(2τ), plus the
    mean of W(T x, T x') over all pairs. Here e(ρ) = h(ρ)/ρ.

    ``log_density`` is log ρ(x). Under entropy it adds only a constant, and may be zero.
    """

    points: Tensor
    log_density: Tensor
    field: Field
    internal: InternalEnergy | None
    interaction: Kernel | None
    tau: float

    def forces(self, images: Tensor) -> Tensor:
        """Each particle's gradient in its image T x."""
        total = self.field.gradient(images) + (images - self.points) / self.tau
        if self.interaction is None:
            return total
        weights = images.new_full((len(images),), 1 / len(images))
        return total + interaction_field(self.interaction, images, weights).gradient(images)

    def pressures(self, log_volume: Tensor) -> Tensor:
        """Minus each particle's derivative in log|det ∇T|."""
        if self.internal is None or isinstance(self.internal, Entropy):
            return torch.full_like(log_volume, self.internal.weight if self.internal else 0.0)
        with torch.enable_grad():
            log_density = (self.log_density - log_volume).requires_grad_()
            return row_gradient(self.internal.per_mass(log_density), log_density)


@dataclass(frozen=True)
class Transport:
    """T(x) = x + sd·N((x − mean)/sd) at the particles, for a network N.

    N's output bias is counted from the mean of its other terms, so that it alone moves the mean.
    """

    network: Evaluation
    sd: Tensor
    images: Tensor
    jacobians: Tensor  # of T in the coordinates x/sd, which have the same determinants

    @classmethod
    def of(cls, layers: Layers, points: Tensor) -> "Transport":
        sd = points.std(0, correction=0)
        sd = torch.where(sd > torch.finfo(sd.dtype).eps * points.abs().amax(0), sd, 1.0)
        network = Evaluation.of(layers, ((points - points.mean(0)) / sd).float())
        moves = network.values - network.values.mean(0) + layers[-1][-1]
        identity = torch.eye(len(sd), device=sd.device)
        return cls(network, sd, points + sd * moves, identity + network.jacobians)

    def gradient(self, loss: Loss) -> Layers:
        """The loss's gradient in every weight."""
        count = len(self.images)
        by_values = (loss.forces(self.images) * self.sd / count).float()
        by_jacobians = torch.zeros_like(self.jacobians)
        if loss.internal is not None:
            log_volume, inverse = _log_volume_and_inverse(self.jacobians)
            pressures = loss.pressures(log_volume.to(self.images)).float()
            by_jacobians = -(pressures / count)[:, None, None] * inverse.mT
        gradients = self.network.gradient(by_values - by_values.mean(0), by_jacobians)
        gradients[-1][-1] = by_values.sum(0)
        return gradients


def train(layers: Layers, loss: Loss, steps: int, rate: float) -> Transport:
    """Adam on all weights, in place, from T = Id. Its rates fall to zero in a straight line."""
    transport = Transport.of(layers, loss.points)
    means, squares = ([torch.zeros_like(layer) for layer in layers] for _ in range(2))
    for done in range(steps):
        gradients = transport.gradient(loss)
        if not done:
            rates = _rates(transport, loss, gradients[-1])
        unbiased = (1 - SQUARES ** (done + 1)) ** 0.5 / (1 - MOMENTUM ** (done + 1))
        for layer, gradient, mean, square, own in zip(
            layers, gradients, means, squares, rates, strict=True
        ):
            mean.lerp_(gradient, 1 - MOMENTUM)
            square.mul_(SQUARES).addcmul_(gradient, gradient, value=1 - SQUARES)
            direction = torch.sqrt(square, out=gradient).add_(torch.finfo().tiny)
            torch.div(mean, direction, out=direction)
            layer.addcmul_(direction, own, value=-rate * unbiased * (1 - done / steps))
        transport = Transport.of(layers, loss.points)
    return transport


def _rates(identity: Transport, loss: Loss, gradient: Tensor) -> list[Tensor]:
    """Each layer's learning rate, from the output layer's first ``gradient``.

    Adam's steps have the size of its rate whatever the gradient, while the maps of one run range
    from many sds to a thousandth of one. So the output layer's rate is scaled to the map's likely
    size: the gradient over the loss's curvature along each axis. Dividing by a layer's inputs
    makes one rate suit every width.
    """
    scores, sd = identity.network.points, identity.sd
    stiffness = (loss.forces(loss.points) * sd * scores).mean(0).abs()
    pressure = loss.pressures(torch.zeros_like(loss.log_density)).mean()
    curvature = (sd.square() / loss.tau + stiffness).float()
    spread = identity.network.features.var(0).mean().sqrt().clamp(min=torch.finfo().eps)
    bend = gradient[:-1].square().mean(0).sqrt() / spread / (curvature + pressure.float())
    output = torch.empty_like(gradient)
    output[:-1] = (HEADROOM * bend).clamp(max=LARGEST_BEND) / spread / len(gradient)
    output[-1] = gradient[-1].abs() / curvature
    hidden = identity.network.layers[:-1]
    return [*(gradient.new_tensor(HIDDEN / len(layer)) for layer in hidden), output]


def _log_volume_and_inverse(jacobians: Tensor) -> tuple[Tensor, Tensor]:
    """log|det J| and J⁻¹. Batched LAPACK calls are slow on the smallest matrices."""
    if jacobians.shape[1] == 1:
        return jacobians.abs().log().flatten(), 1 / jacobians
    if jacobians.shape[1] == 2:
        a, b, c, d = jacobians.flatten(1).unbind(1)
        det = a * d - b * c
        return det.abs().log(), (torch.stack([d, -b, -c, a], 1) / det[:, None]).view(-1, 2, 2)
    return torch.linalg.slogdet(jacobians)[1], torch.linalg.inv_ex(jacobians)[0]
