"""One block's field, by direct evaluation of V at a rule for the other blocks."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from wpcg.core.fields import Field, FunctionField
from wpcg.core.marginals import Array
from wpcg.core.potential import Potential

NUMBERS = 2**20  # the most coordinates handed to V at once


@dataclass(frozen=True)
class Others:
    """Some ``rows`` of joint ``points`` and their weights; the block's own columns are ``span``."""

    potential: Potential
    dims: tuple[int, ...]
    span: slice
    points: Tensor
    rows: Array
    weights: Array

    def joined(self, x: Tensor) -> Tensor:
        """Every x with every row, shape (len(x)·rows, D)."""
        joint = self.points[torch.from_numpy(self.rows)].repeat(len(x), 1, 1)
        joint[..., self.span] = x[:, None]
        return joint.flatten(0, 1)

    def mean(self, values: Tensor) -> Tensor:
        weights = torch.from_numpy(self.weights).to(values.device)
        return values.reshape(-1, len(self.rows)).double() @ weights

    def __call__(self, x: Tensor) -> Tensor:
        return self.mean(self.potential(*self.joined(x).split(list(self.dims), -1))).to(x.dtype)

    def field(self) -> Field:
        return FunctionField(self, min(2**15, NUMBERS // sum(self.dims)) // len(self.rows))


def batched(requests: Sequence[tuple[Others, Tensor]]) -> list[Tensor]:
    """Several fields' values, in as few calls of V as memory allows."""
    out: list[Tensor] = []
    rows: list[int] = []
    for end, (others, x) in enumerate(requests, 1):
        rows.append(len(others.rows) * len(x))
        size = sum(others.dims)
        if end < len(requests) and sum(rows) < min(4096, NUMBERS // size):
            continue
        batch = requests[len(out) : end]
        if sum(rows) * size > 2 * NUMBERS:
            out += [rule.field()(at) for rule, at in batch]
        else:
            joint = torch.cat([rule.joined(at) for rule, at in batch])
            values = others.potential.joint(others.dims, len(joint))(joint).split(rows)
            out += [rule.mean(part) for (rule, _), part in zip(batch, values, strict=True)]
        rows = []
    return out
