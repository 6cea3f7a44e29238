"""A function written for one point, evaluated at many."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from wpcg.applications.posteriors.densities.parameters import Parameter, starts, unpack
from wpcg.applications.posteriors.densities.runtime import explain, working_in
from wpcg.applications.posteriors.densities.tape import Call, Tape
from wpcg.applications.posteriors.inference.target import CELLS
from wpcg.potentials.black_box import BlackBox

LogDensity = Callable[[dict[str, Tensor]], Tensor]

STEP = 3000  # what one replayed operation and its gradient cost, in passes over one number


class Density:
    """A function of named parameters, as one of points (n, D). Called, it is V = −log density.

    Attributes:
        refusal: Why ``torch.vmap`` does not take the function, if points must go one at a time.
    """

    def __init__(self, function: LogDensity, parameters: Sequence[Parameter]) -> None:
        self.function, self.parameters = function, parameters
        self.refusal: str | None = None
        self.largest, self.steps, self.numbers = 1, 1, 1.0  # as a ``Tape`` counts them
        self._tape: Tape | None = None
        self._like: tuple[torch.device, torch.dtype] | None = None

    @property
    def vectorised(self) -> bool:
        return self.refusal is None

    def at(self, point: Tensor, validate: bool = False, margins: list[Tensor] | None = None) -> Any:
        """Whatever the function returns at one point (D,)."""
        values = unpack(self.parameters, point)
        with working_in(point, validate) as runtime:
            runtime.margins = margins
            return runtime.current(self.function(values))

    def record(self, points: Tensor | None = None) -> None:
        """Find the fastest way that gives the function's own values at two points (2, D).

        That is its tape under ``torch.vmap``, or else the function itself under ``torch.vmap``.
        """
        points = starts(self.parameters)[:2] if points is None else points
        self._like = points.device, points.dtype
        with torch.enable_grad():
            values = unpack(self.parameters, points[0])
            inputs = [value.detach().clone().requires_grad_() + 0 for value in values.values()]
            calls: list[Call] = []
            try:
                with working_in(points) as runtime:
                    runtime.calls = calls
                    output = runtime.current(self.function(dict(zip(values, inputs, strict=True))))
            except torch.linalg.LinAlgError as error:
                self.refusal = explain(error)
                return
            tape = Tape(calls, inputs, output)
        self.largest, self.steps, self.numbers = tape.largest, len(tape), tape.numbers
        second = points[1].clone().requires_grad_()
        with torch.enable_grad():
            expected = _with_gradient(self._one(second), second)
        reasons = []
        for self._tape in (tape, None):
            self.refusal = None
            try:
                with torch.enable_grad():
                    found = _with_gradient(self.batch(torch.stack([points[0], second]))[1], second)
            except Exception as error:
                reasons.append(explain(error))
                continue
            rounding = torch.finfo(points.dtype).eps ** 0.5
            slack = rounding * float(expected.nan_to_num(0, 0, 0).abs().max())
            if not expected[0].isfinite() or found.allclose(expected, rounding, slack, True):
                return
        self.refusal = reasons[-1] if reasons else "its values differ"

    def batch(self, points: Tensor) -> Tensor:
        """The function's values (n, …). Where a factorisation fails, as it may far out, NaN."""
        if self._like != (points.device, points.dtype):
            self.record(starts(self.parameters)[:2].to(points))
        if not self.vectorised:
            return torch.stack([self._one(point) for point in points])
        try:
            values, zeros = unpack(self.parameters, points), points.new_zeros(len(points))
            if self._tape is not None:
                return torch.vmap(self._tape)(list(values.values()), zeros)
            with working_in(points) as runtime:
                return torch.vmap(lambda one: runtime.current(self.function(one)))(values)
        except torch.linalg.LinAlgError:
            if len(points) == 1:
                return points[:, 0] * torch.nan
            return torch.cat([self.batch(half).flatten() for half in points.chunk(2)])

    def _one(self, point: Tensor) -> Tensor:
        try:
            value: Tensor = self.at(point)
        except (torch.linalg.LinAlgError, OverflowError):
            return point[0] * torch.nan
        return value.reshape(()) if value.numel() == 1 else value

    def log_density(self, points: Tensor) -> Tensor:
        # The function may hold tensors that ask for gradients of their own.
        with torch.set_grad_enabled(torch.is_grad_enabled() and points.requires_grad):
            return self.batch(points).to(points).reshape(len(points))

    def __call__(self, *xs: Tensor) -> Tensor:
        joint = torch.cat(xs, -1)
        chunks = joint.reshape(-1, joint.shape[-1]).split(max(CELLS // self.largest, 8))
        return -torch.cat([self.log_density(chunk) for chunk in chunks]).reshape(joint.shape[:-1])


def _with_gradient(value: Tensor, point: Tensor) -> Tensor:
    try:
        (gradient,) = torch.autograd.grad(value.sum() + 0 * point.sum(), point)
    except RuntimeError:  # the checks say why
        gradient = 0 * point
    return torch.cat([value.flatten().to(point), gradient]).detach()


class RecordedPotential(BlackBox):
    """V of a ``Density``. Each run records it anew, since the user's data may have changed."""

    function: Density

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        self.function.record(starts(self.function.parameters)[:2].to(device, dtype))
        return self
