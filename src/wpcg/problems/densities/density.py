"""A log density written for one point, as a potential of many."""

import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from wpcg.problems.densities.parameters import Parameter, unpack

LogDensity = Callable[[dict[str, Tensor]], Tensor]

CELLS = 2**19  # in the largest tensor made for one chunk of points, so that it stays in the cache
_NEED_FLOATS = {  # these do not promote integers themselves
    *("matmul", "__matmul__", "__rmatmul__", "mv", "mm", "dot", "einsum", "linear"),
    *("binary_cross_entropy", "binary_cross_entropy_with_logits"),
}
_FACTORIES = {
    *(torch.zeros, torch.ones, torch.empty, torch.full, torch.eye),
    *(torch.zeros_like, torch.ones_like, torch.empty_like, torch.full_like),
    *(Tensor.new_zeros, Tensor.new_ones, Tensor.new_empty, Tensor.new_full, Tensor.clone),
}


class Density:
    """V = −log density, of one tensor (..., dim) a block.

    Attributes:
        vectorised: Whether ``torch.vmap`` takes the function; if not, points go one at a time.
        fills: Whether it writes into new tensors, which must then be made for each point.
        largest: The most numbers in a tensor that the function makes for one point.
    """

    def __init__(self, function: LogDensity, parameters: Sequence[Parameter]) -> None:
        self.function, self.parameters = function, parameters
        self.vectorised, self.fills, self.largest = True, False, 1

    def at(self, point: Tensor, validate: bool = False) -> Any:
        """Whatever the function returns at one point (D,)."""
        with working_in(point, validate) as mode:
            value = self.function(unpack(self.parameters, point))
        self.largest = max(self.largest, mode.largest)
        return value

    def __call__(self, *xs: Tensor) -> Tensor:
        joint = torch.cat(xs, -1)
        points = joint.reshape(-1, joint.shape[-1])
        # The function may hold tensors that ask for gradients of their own.
        with torch.set_grad_enabled(torch.is_grad_enabled() and joint.requires_grad):
            if self.vectorised:
                chunks = points.split(max(CELLS // self.largest, 8))
                values = torch.cat([self._batch(chunk) for chunk in chunks])
            else:
                values = torch.cat([self._batch(point) for point in points.split(1)])
            return -values.to(joint).reshape(joint.shape[:-1])

    def _batch(self, points: Tensor) -> Tensor:
        """A point at which a factorisation fails, as it may in the far tails, gets NaN."""
        try:
            if not self.vectorised:
                return torch.stack([self.at(point).reshape(()) for point in points])
            values, zeros = unpack(self.parameters, points), points.new_zeros(len(points))
            with working_in(points) as mode:

                def one(values: dict[str, Tensor], zero: Tensor) -> Tensor:
                    mode.zero = zero if self.fills else None
                    return self.function(values).reshape(())

                return torch.vmap(one)(values, zeros)
        except torch.linalg.LinAlgError:
            if len(points) == 1:
                return points[:, 0] * torch.nan
            return torch.cat([self._batch(half) for half in points.chunk(2)])


class _Matching(TorchFunctionMode):
    """Brings a user's data to the dtype and device of the parameters that they meet.

    Left alone, float32 data make a product fail, and silently round a scalar's terms to float32.
    It also rewrites a few common operations that ``torch.vmap`` would refuse.
    """

    def __init__(self, like: Tensor, validate: bool) -> None:
        super().__init__()
        self.dtype, self.device, self.largest = like.dtype, like.device, 1
        self.validate = validate
        self.zero: Tensor | None = None  # one for each point of a batch

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name == "__getitem__":
            whole, index = args
            args = whole, tuple(map(_as_index, index)) if type(index) is tuple else _as_index(index)
        tensors = [arg for arg in args if isinstance(arg, Tensor)]
        if len(tensors) > 1 and any(t.dtype == self.dtype for t in tensors):
            writes = name == "__setitem__" or name.startswith("__i") or name[-2:].count("_") == 1
            args = (*args[:writes], *(self._matched(arg, name) for arg in args[writes:]))
        if func is Tensor.__setitem__ and _is_masked_fill(*args):
            func = Tensor.masked_fill_
        elif func is torch.linalg.cholesky and not self.validate:
            func = _cholesky_or_nan
        out = func(*args, **(kwargs or {}))
        if self.zero is not None and func in _FACTORIES and out.is_floating_point():
            out = out + self.zero
        if isinstance(out, Tensor) and out.requires_grad:
            self.largest = max(self.largest, out.numel())
        return out

    def _matched(self, arg: Any, name: str) -> Any:
        if not isinstance(arg, Tensor):
            return arg
        real = arg.is_floating_point() or name in _NEED_FLOATS
        return arg.to(self.device, self.dtype if real else arg.dtype)


def _as_index(index: Any) -> Any:
    """A table's numbers arrive as floats, group numbers among them."""
    is_data = isinstance(index, Tensor) and index.is_floating_point() and not index.requires_grad
    return index.long() if is_data and (index == index.round()).all() else index


def _is_masked_fill(target: Tensor, index: Any, value: Any) -> bool:
    is_mask = isinstance(index, Tensor) and index.dtype == torch.bool
    return is_mask and index.shape == target.shape and isinstance(value, int | float)


def _cholesky_or_nan(*args: Any, **kwargs: Any) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(*args, **kwargs)
    return torch.where(failed[..., None, None] == 0, factor, torch.nan)


@contextmanager
def working_in(like: Tensor, validate: bool = False) -> Iterator[_Matching]:
    """Run a user's code in the dtype of ``like``. Validation would raise in the far tails."""
    dtype, validated = torch.get_default_dtype(), Distribution._validate_args
    torch.set_default_dtype(like.dtype)
    Distribution.set_default_validate_args(validate)
    try:
        with _Matching(like, validate) as mode:
            yield mode
    finally:
        torch.set_default_dtype(dtype)
        Distribution.set_default_validate_args(validated)


def explain(error: BaseException) -> str:
    """An exception from a user's code in one line, with the last place in that code."""
    ours = str(Path(__file__).parents[2])
    own = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith((ours, "<frozen"))
        and not {"site-packages", "dist-packages"} & set(Path(frame.filename).parts)
    ]
    place = f" at line {own[-1].lineno} of {Path(own[-1].filename).name}" if own else ""
    text = " ".join(str(error).split("\n")[0].split()).partition(", but found invalid")[0]
    return f"{type(error).__name__}{place}: {text[:300].rstrip('.:')}"
