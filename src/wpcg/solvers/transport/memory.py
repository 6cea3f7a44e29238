"""What the transport solvers carry between iterations: every block's map."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from wpcg.core.marginals import Array
from wpcg.core.state import Memory
from wpcg.solvers.transport.base import Base
from wpcg.solvers.transport.maps import Map


@dataclass(frozen=True, eq=False)
class Maps(Memory):
    maps: tuple[Map, ...]
    units: tuple[float, ...]  # the root of each start's total variance; 1 if that was a point
    gain: float = math.inf  # what the last automatic step of all blocks did to F
    quadrature: float = 0.0  # how far the last finer rule for V moved the answer, in sds

    def with_block(self, j: int, kept: Map) -> Self:
        return replace(self, maps=(*self.maps[:j], kept, *self.maps[j + 1 :]))

    def to_arrays(self) -> dict[str, Array]:
        arrays = {"gain": np.array(self.gain), "quadrature": np.array(self.quadrature)}
        for j, (now, unit) in enumerate(zip(self.maps, self.units, strict=True)):
            parts = {"weights": now.weights, "coefficients": now.coefficients}
            for name, base in (("base", now.base), ("practice", now.practice)):
                if base is not None:
                    parts[name] = torch.cat([base.log_density[:, None], base.points], 1)
                    parts[f"{name}_normal"] = torch.tensor(base.normal)
            arrays |= {f"map{j}_{name}": part.cpu().numpy() for name, part in parts.items()}
            arrays[f"map{j}_unit"] = np.array(unit)
        return arrays

    def restored(self, arrays: Mapping[str, Array]) -> Self:
        def read(j: int, name: str) -> torch.Tensor:
            return torch.tensor(arrays[f"map{j}_{name}"], device=self.maps[j].weights.device)

        def base(j: int, name: str) -> Base:
            table, normal = read(j, name), bool(read(j, f"{name}_normal"))
            return Base(table[:, 1:].contiguous(), table[:, 0].contiguous(), normal)

        maps = tuple(
            Map(
                *(old.block, base(j, "base"), old.features),
                *(read(j, "weights"), read(j, "coefficients")),
                old.practice and base(j, "practice"),
            )
            for j, old in enumerate(self.maps)
        )
        numbers = {key: float(arrays[key]) for key in ("gain", "quadrature") if key in arrays}
        return type(self)(maps, self.units, **numbers)
