"""Trying a log density near its start, so that a mistake gets a message and not a wrong fit."""

import re
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from wpcg.applications.posteriors.densities.density import Density
from wpcg.applications.posteriors.densities.parameters import starts
from wpcg.applications.posteriors.densities.runtime import explain
from wpcg.applications.posteriors.densities.start import fault, settle_start
from wpcg.core.errors import InputError

TORCH = (
    "Use torch functions on the parameters throughout: no NumPy, SciPy, math, float(), .item(), "
    ".detach() or torch.tensor([...]), for which there is torch.stack. Data must be tensors too."
)


def check_density(density: Density, joined: Sequence[str]) -> list[str]:
    """Refuse a faulty function, find a start for a sound one, and return any warnings."""
    _check_value(density, starts(density.parameters)[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch's own, of a tensor that becomes a number
        try:
            density.record()
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The log density cannot be differentiated ({explain(error)}). {TORCH}"
            ) from error
        cautions = settle_start(density, joined)
        points = starts(density.parameters)
        # The density can be finite at an impossible count or label, which only torch's checks see.
        if re.search(r"Boolean|Integer|OneHot|Simplex", found := fault(density, points[0]) or ""):
            raise InputError(f"The log density {found}. Check the data for impossible values.")
        _check_gradient(density, points[1:4])
    if not density.vectorised:
        cautions.append(
            "The log density is evaluated one point at a time, which is hundreds of times slower, "
            f"because torch.vmap refused it ({density.refusal}). Use torch.where for an if on a "
            "parameter, and a fixed number of steps in a loop."
        )
    return cautions


def _check_value(density: Density, point: Tensor) -> None:
    try:
        value, again = density.at(point), density.at(point)
    except torch.linalg.LinAlgError:  # the search for a start may get past it
        return
    except InputError:
        raise
    except Exception as error:
        shapes = ", ".join(f"{p.name} {p.shape}" for p in density.parameters[:8])
        raise InputError(
            f"The log density raised {explain(error)}. It gets one point, as tensors of these "
            f"shapes: {shapes}. Set a parameter's shape if it is wrong, and keep data in tensors."
        ) from error
    if not isinstance(value, Tensor):
        advice = "Does it lack a return?" if value is None else TORCH
        raise InputError(f"The log density returned {type(value).__name__}, not a tensor. {advice}")
    if value.numel() != 1:
        raise InputError(
            f"The log density returned shape {tuple(value.shape)}, but must return one number. Add "
            "up each term by itself, as in likelihood.sum() + prior.sum()."
        )
    if not torch.allclose(value, again, rtol=1e-12, equal_nan=True):
        raise InputError(
            "The log density gave two values at one point. It must not draw random numbers or "
            "change its arguments."
        )


def _check_gradient(density: Density, points: Tensor) -> None:
    """Compare with differences, which also catches a function that loses part of its gradient."""
    gradients = [_gradient(density, point) for point in points]
    start = 0
    for parameter in density.parameters:
        part, start = slice(start, start + parameter.size), start + parameter.size
        directions = torch.zeros_like(points)
        directions[:, part] = (points.roll(1, 0) - points)[:, part]
        trials = list(zip(points, directions, gradients, strict=True))
        if not any(_agrees(density, *trial) for trial in trials):
            raise InputError(
                f"The log density cannot be differentiated in {parameter.name!r}. {TORCH}"
            )
        if all(not g[part].any() and density.at(x + d) == density.at(x) for x, d, g in trials) and (
            not all(link.sides == 2 for link in parameter.links)
        ):
            raise InputError(
                f"The log density does not change with {parameter.name!r}, so the posterior is "
                "improper. Give that parameter a prior, or remove it. If it only enters through "
                "an index, a rounding or a comparison, it is discrete: sum it out."
            )


def _gradient(density: Density, point: Tensor) -> Tensor:
    point = point.clone().requires_grad_()
    try:
        with torch.enable_grad():
            value = density.at(point).sum() + 0 * point.sum()
            return torch.autograd.grad(value, point)[0]
    except Exception as error:
        raise InputError(
            f"The log density cannot be differentiated ({explain(error)}). {TORCH}"
        ) from error


def _agrees(density: Density, point: Tensor, direction: Tensor, gradient: Tensor) -> bool:
    slope = float(gradient[direction != 0] @ direction[direction != 0])
    for step in (1e-3, 1e-5):
        above, below = (density.at(point + s * direction).item() for s in (step, -step))
        rounding = 1e-14 * abs(above) / step
        if abs((above - below) / (2 * step) - slope) <= 0.01 * abs(slope) + rounding:
            return True
    return False
