"""Trying a log density near its start, so that a mistake gets a message and not a wrong fit."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from wpcg.core.errors import InputError
from wpcg.problems.densities.density import Density, explain
from wpcg.problems.densities.parameters import Parameter, unpack

BOUNDS = "Give a restricted parameter bounds, such as [0, None] for a scale"
EDGE = (
    "If so, a fit that comes near that edge is wrong. If not, work in logarithms, with logsumexp "
    "or logsigmoid."
)
TORCH = (
    "Use torch functions on the parameters throughout: no NumPy, SciPy, math, float(), .item(), "
    ".detach() or torch.tensor([...]), for which there is torch.stack. Data must be tensors too."
)


def trial_points(parameters: Sequence[Parameter]) -> Tensor:
    """The start's centre, then points about it with each number on both sides; shape (9, D)."""
    generator, columns = np.random.default_rng(0), []
    for parameter in parameters:
        scores = generator.uniform(-1, 1, (4, parameter.size))
        scores[-1] = 4.0
        columns.append(parameter.at(np.vstack([0 * scores[:1], scores, -scores])))
    return torch.from_numpy(np.hstack(columns))


def check_density(density: Density) -> list[str]:
    """Refuse a faulty function, narrow a start that overflows, and return any warnings."""
    _check_value(density, trial_points(density.parameters)[0])
    cautions = _settle_start(density)
    points = trial_points(density.parameters)[1:4]
    _check_gradient(density, points)
    return cautions + _check_vectorised(density, points)


def _check_value(density: Density, point: Tensor) -> None:
    try:
        value, again = density.at(point), density.at(point)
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


def _fault(density: Density, point: Tensor) -> str | None:
    """What is wrong at a point, with torch's distributions checking their arguments."""
    try:
        value = density.at(point, validate=True).detach()
    except InputError:
        raise
    except Exception as error:
        return f"raised {explain(error)}"
    return None if value.isfinite() else f"is {float(value)}".replace("nan", "NaN")


def _settle_start(density: Density) -> list[str]:
    """With unscaled data, exp(x·β) overflows under a wide start although the model is sound."""
    given = density.parameters
    center, *around = trial_points(given)
    if fault := _fault(density, center):
        shown = ", ".join(_shown(n, v) for n, v in list(unpack(given, center).items())[:8])
        raise InputError(
            f"At the start ({shown}) the log density {fault}. {BOUNDS}, or an init where it is "
            "finite; and check the data for missing or impossible values."
        )
    wide = trial_points([replace(p, center=0 * p.center, spread=p.spread**0) for p in given])
    outside = _outside(density, center, [*around, *wide])
    for power in range(12):
        if not any(_fault(density, point) for point in around):
            return [f"{outside} {EDGE}"] if outside else []
        density.parameters = [replace(p, spread=p.spread / 10 ** (power + 1)) for p in given]
        around = list(trial_points(density.parameters))
    raise InputError(outside or f"The log density is not finite near the start. {BOUNDS}.")


def _outside(density: Density, center: Tensor, points: Sequence[Tensor]) -> str | None:
    """Name a parameter that by itself takes the function out of its domain."""
    start, faulty = 0, [point for point in points if _fault(density, point)]
    for parameter in density.parameters:
        part, start = slice(start, start + parameter.size), start + parameter.size
        for point in faulty:
            moved = center.clone()
            moved[part] = point[part]
            if (fault := _fault(density, moved)) and not _overflows(density, center, moved):
                return (
                    f"With {_shown(parameter.name, moved[part])} the log density {fault}. Does "
                    f"{parameter.name!r} lack bounds, such as [0, None] for a scale?"
                )
    return None


def _overflows(density: Density, inside: Tensor, outside: Tensor) -> bool:
    """Whether the range of floats gives out on the way, and not the function's domain."""
    top = density.at(inside)
    for _ in range(12):
        middle = (inside + outside) / 2
        inside, outside = (inside, middle) if _fault(density, middle) else (middle, outside)
    last = density.at(inside)
    return bool(last.abs() > 1e100 or (last < top - 30 and _fault(density, outside) == "is -inf"))


def _shown(name: str, value: Tensor) -> str:
    numbers = [f"{x:.3g}" for x in value.flatten()[:3].tolist()] + ["..."] * (value.numel() > 3)
    return f"{name} = " + (numbers[0] if len(numbers) == 1 else f"[{', '.join(numbers)}]")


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
                "improper. Give that parameter a prior, or remove it."
            )


def _gradient(density: Density, point: Tensor) -> Tensor:
    point = point.clone().requires_grad_()
    try:
        with torch.enable_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # torch's own, of a tensor that becomes a number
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


def _check_vectorised(density: Density, points: Tensor) -> list[str]:
    for density.fills in (False, True):
        try:
            density(points)
        except Exception as error:
            reason = explain(error)
        else:
            return []
    density.vectorised = False
    return [
        "The log density is evaluated one point at a time, which is hundreds of times slower, "
        f"because torch.vmap refused it ({reason}). Use torch.where for an if on a parameter, and "
        "torch.stack in place of filling a tensor."
    ]
