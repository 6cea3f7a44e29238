"""A batch's values and gradients as a tape of torch's kernels, beneath autograd and vmap.

Searches and Markov chains ask for thousands of small batches of one size. These two layers cost
several times more than the kernels themselves do.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from wpcg.applications.posteriors.densities.tape import Call, Tape

Gradient = Callable[[Tensor], tuple[Tensor, Tensor]]

PAYS = 8  # calls of one size after which a recording, which costs about as much, is made


class _Kernels(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Call] = []
        self.branches = False  # whether a formula may have chosen its kernels by the values
        self.failed = False  # whether a factorisation did, which splits the batch

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch imports its compiler, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            out = func(*args, **(kwargs or {}))
        except torch.linalg.LinAlgError:
            self.failed = True
            raise
        self.calls.append(Call(func._op, args, kwargs or {}, out, func._schema.is_mutable))
        self.branches |= torch.Tag.data_dependent_output in func.tags
        self.branches |= func is torch.ops.aten.nonzero.default
        return out


class Replayed:
    """``gradient``, replayed for each size of batch that keeps coming.

    A batch is padded to a power of two if it has at most ``small`` points, which then cost little.
    """

    def __init__(self, gradient: Gradient, small: int) -> None:
        self._gradient, self._small = gradient, small
        self._seen: Counter[int] = Counter()
        self._tapes: dict[int, Tape] = {}
        self._usable = True

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        count = size = len(z)
        if count <= self._small:
            size = max(1 << (count - 1).bit_length(), min(self._small, 32))
        self._seen[size] += 1
        if not self._usable or self._seen[size] < PAYS:
            return self._gradient(z)
        padded = torch.cat([z, z[:1].expand(size - count, -1)])
        try:
            if size not in self._tapes:
                self._record(padded)
            if self._usable and size in self._tapes:
                with torch.inference_mode():
                    both = self._tapes[size]([padded], None)
                return both[:count, 0], both[:count, 1:]
        except torch.linalg.LinAlgError:  # the plain way finds which points are to blame
            pass
        except (RuntimeError, TypeError, AttributeError):  # it rests on torch's internals
            self._usable = False
        return self._gradient(z)

    def _record(self, z: Tensor) -> None:
        def both(points: Tensor) -> Tensor:
            value, slope = self._gradient(points)
            return torch.cat([value[:, None], slope], 1)

        with _Kernels() as kernels:
            expected = both(z)
        if kernels.failed:
            self._seen[len(z)] = 0
            return
        tape = Tape(kernels.calls, [z], expected)
        other = z.roll(1, 0) * (1 + 1e-6)
        found = tape([other], None).nan_to_num(0, 0, 0)
        self._usable = not kernels.branches and found.allclose(both(other).nan_to_num(0, 0, 0))
        self._tapes[len(z)] = tape
