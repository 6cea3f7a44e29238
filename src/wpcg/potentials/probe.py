"""Trying a user's functions once at the start, so that a mistake gets a message and not a run."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from wpcg.core.errors import InputError
from wpcg.core.fields import row_gradient
from wpcg.core.sampling import seeded
from wpcg.core.state import State
from wpcg.potentials.black_box import BlackBox
from wpcg.potentials.kernels import SelfInteraction

SHAPE = (13, 11)  # two leading axes, of sizes unlikely to broadcast with a user's data by luck

SHAPE_ADVICE = (
    "Each argument has shape (..., dim), with any leading axes, and the result must have shape "
    "(...): index with x[..., 0] and reduce with .sum(-1)."
)


def probe(state: State) -> None:
    """Raise ``InputError`` if V or a W has the wrong shape, is NaN or has no gradient."""
    problem = state.problem
    black_box = isinstance(problem.potential, BlackBox)
    # ``species`` has tried the kernel of a ``SelfInteraction`` already.
    tried = [isinstance(block.interaction, SelfInteraction | None) for block in problem.blocks]
    if not black_box and all(tried):
        return
    generator = seeded(0)

    def points(j: int) -> Tensor:
        return state.marginals[j].sample(SHAPE[0] * SHAPE[1], generator).reshape(*SHAPE, -1)

    if black_box:
        arguments = [points(j) for j in range(len(problem.blocks))]
        check_function("The potential", problem.potential, arguments, problem.names)
    for j, block in enumerate(problem.blocks):
        if block.interaction is not None:
            label = f"The interaction of block {block.name!r}"
            check_function(label, block.interaction, [points(j), points(j)], ["x", "x'"])


def check_function(
    label: str, function: Callable[..., Tensor], arguments: Sequence[Tensor], names: Sequence[str]
) -> None:
    """Check one function of tensors that share their two leading axes."""
    shape = tuple(arguments[0].shape[:-1])
    with torch.no_grad():
        try:
            value = function(*arguments)
            single = function(*(x[:1, 0] for x in arguments))
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{label} raised {type(error).__name__}: {error}. {SHAPE_ADVICE}"
            ) from error
    if not isinstance(value, Tensor):
        raise InputError(
            f"{label} returned {type(value).__name__}, not a tensor. Write it with torch "
            "functions, not NumPy or math, so that it can be differentiated."
        )
    if value.shape != shape:
        raise InputError(
            f"{label} returned shape {tuple(value.shape)} for arguments of leading shape "
            f"{shape}. {SHAPE_ADVICE}"
        )
    if value.isnan().any() or not value.isfinite().any():
        where = tuple((value.isnan() if value.isnan().any() else value.isinf()).nonzero()[0])
        at = ", ".join(
            f"{n} = {x[where].cpu().numpy().round(3)}"
            for n, x in list(zip(names, arguments, strict=True))[:8]
        )
        raise InputError(
            f"{label} is {float(value[where])} at the start ({at}). Give bounds=(lower, upper) to "
            "a parameter that is restricted, or an init where the function is finite."
        )
    if single.shape != (1,) or not torch.isclose(single[0], value[0, 0], rtol=1e-3, atol=1e-6):
        raise InputError(f"{label} mixes the points of a batch, or is random. {SHAPE_ADVICE}")
    _check_gradient(label, function, arguments, names, value)


def _check_gradient(
    label: str,
    function: Callable[..., Tensor],
    arguments: Sequence[Tensor],
    names: Sequence[str],
    value: Tensor,
) -> None:
    advice = "Use torch functions throughout: no NumPy, .item(), .detach() or torch.tensor(x)."
    dims = [x.shape[-1] for x in arguments]
    with torch.enable_grad():
        joint = torch.cat(list(arguments), -1).requires_grad_()
        try:
            gradients = row_gradient(function(*joint.split(dims, -1)), joint).split(dims, -1)
        except Exception as error:
            raise InputError(f"{label} cannot be differentiated ({error}). {advice}") from error
    for j, gradient in enumerate(gradients):
        if not gradient.any():
            moved = [x.roll(1, 0) if i == j else x for i, x in enumerate(arguments)]
            if value.isfinite().all() and not torch.allclose(function(*moved), value):
                raise InputError(
                    f"{label} depends on {names[j]!r} but cannot be differentiated in it. {advice}"
                )
