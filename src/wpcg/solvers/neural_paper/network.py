"""A fully connected ReLU network, its Jacobian, and the gradient of a loss in both.

Where its units neither switch on nor off the network is linear, so both derivatives are plain
matrix products. Written out, they take 7 products of three hidden layers on a line and 5 of two
in the plane; differentiating the Jacobian by autograd takes 12 and 9.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

Layers = list[Tensor]  # each (inputs + 1, outputs), with the biases in the last row


def random_layers(dim: int, width: int, depth: int, generator: torch.Generator) -> Layers:
    """He's initialisation of the hidden layers. The output layer is zero, and so is the output."""
    sizes = [dim, *[width] * depth]
    hidden = [
        torch.randn(inputs + 1, outputs, generator=generator, dtype=torch.float32)
        * math.sqrt(2 / (inputs + 1))
        for inputs, outputs in pairwise(sizes)
    ]
    return [*hidden, torch.zeros(width + 1, dim, dtype=torch.float32)]


@dataclass(frozen=True)
class Evaluation:
    """The network at points (n, dim): ``values`` (n, dim) and ``jacobians`` (n, output, input)."""

    layers: Layers
    points: Tensor
    values: Tensor
    jacobians: Tensor
    features: Tensor  # the last hidden layer (n, width)
    active: list[Tensor]  # for each hidden layer (n, width): 1 where a unit is on
    sensitivities: list[Tensor]  # of each output to all but the last layer's units (dim, n, width)

    @classmethod
    def of(cls, layers: Layers, points: Tensor) -> "Evaluation":
        *hidden, output = layers
        values, active = points, []
        for layer in hidden:
            values = torch.addmm(layer[-1], values, layer[:-1]).relu_()
            active.append(values.sign())
        features, values = values, torch.addmm(output[-1], values, output[:-1])
        back = active[-1] @ (output[:-1].T[:, :, None] * hidden[-1][:-1].T)
        sensitivities: list[Tensor] = []
        for layer, on in zip(hidden[-2::-1], active[-2::-1], strict=True):
            sensitivities.insert(0, back.mul_(on))
            back = back @ layer[:-1].T
        return cls(layers, points, values, back.transpose(0, 1), features, active, sensitivities)

    def gradient(self, by_values: Tensor, by_jacobians: Tensor) -> Layers:
        """A loss's gradient in every weight, from its gradients in the values and the Jacobians."""
        *hidden, last, output = self.layers
        share = by_values.T[:, :, None]  # the input that multiplies the biases
        signal = share * self.points + by_jacobians.transpose(0, 1)
        gradients = []
        for layer, on, sensitivity in zip(hidden, self.active, self.sensitivities, strict=False):
            signal = torch.cat([signal, share], 2)
            gradients.append(signal.flatten(0, 1).T @ sensitivity.flatten(0, 1))
            signal = (signal @ layer).mul_(on)
        # One product serves both the last hidden layer and the output layer.
        shared = torch.cat([signal, share], 2).mT @ self.active[-1]
        gradients.append((shared * output[:-1].T[:, None]).sum(0))
        gradients.append(torch.cat([(shared * last).sum(1).T, by_values.sum(0, keepdim=True)]))
        return gradients
