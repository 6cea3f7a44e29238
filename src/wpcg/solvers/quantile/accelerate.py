"""Under ``step=auto``: best responses, recentred by Newton's step and Anderson's extrapolation."""

import math
from collections.abc import Iterator

import numpy as np
import torch

from wpcg.core.errors import DivergenceError
from wpcg.core.marginals import Array, Cloud, Marginal, QuantileMarginal
from wpcg.core.marginals.quantile import normal_in_link
from wpcg.core.problem import Block
from wpcg.core.state import State
from wpcg.solvers.quantile.basins import fit_gaussians, rivals
from wpcg.solvers.quantile.energy import objective
from wpcg.solvers.quantile.outlook import Outlook
from wpcg.solvers.quantile.steps import sweep

DEPTH = 7  # iterations that Anderson's method remembers
GRACE = 2
MAX_GAIN = 30.0


def warm_start(state: State) -> State:
    """For a posterior, a Gaussian approximation; else the start, narrowed while that helps."""
    state = forget(state)
    smooth = {j: m for j, m in enumerate(state.marginals) if isinstance(m, QuantileMarginal)}
    if state.problem.is_posterior and (laplace := state.problem.potential.laplace()) is not None:
        return _gaussians(state, smooth, *laplace)
    if state.problem.is_posterior and len(smooth) > 1 and not state.problem.potential.convex:
        fits = fit_gaussians(state)
        fitted = _gaussians(state, smooth, fits.centres[fits.best], fits.spreads[fits.best])
        if _value(fitted) < fits.values[fits.best] + 1e3 < math.inf:
            return fitted.remembering({"rivals": rivals(fits)})
    for _ in range(8 if smooth and len(state.marginals) > 1 else 0):
        smooth = {j: m.affine(0.0, 1 / 30) for j, m in smooth.items()}
        if _value(state) < _value(narrower := state.moved(smooth)):
            break
        state = narrower
    return state


def _gaussians(
    state: State, olds: dict[int, QuantileMarginal], centres: Array, spreads: Array
) -> State:
    parts = zip(olds.items(), centres.tolist(), spreads.tolist(), strict=True)
    return state.moved({j: normal_in_link(c, s, m.link, m.like) for (j, m), c, s in parts})


def forget(state: State) -> State:
    """With an empty history of iterations, whose presence also marks a run as automatic."""
    empty = np.empty((2, 0, 2 * len(state.marginals)))
    return state.remembering({"history": empty, "best": np.array(math.inf), "grace": np.array(0)})


def accelerate(state: State, accuracy: float, monotone: bool) -> State | None:
    """The first proposal that lowers F or, unless ``monotone``, the least error so far."""
    outlook = Outlook.of(state, accuracy)
    if not np.isfinite(outlook.newton).all():
        return None
    best = min(float(state.memory["best"]), outlook.error)
    now = np.array([outlook.point, outlook.newton])[:, None]
    history = np.concatenate([state.memory["history"][:, 1 - DEPTH :], now], 1)
    for attempt, change in enumerate(_proposals(outlook, history)):
        trial = _moved(outlook, change)
        rise = _value(trial) - _value(state)
        # F is too flat near its minimum to tell progress from discretisation error.
        near = not monotone and rise < 0.1 + 1e-6 * abs(_value(state)) < math.inf
        # Anderson's method is drawn to saddles too, so it must stay below one that was left.
        near = near and _value(trial) < float(state.memory.get("saddle", math.inf))
        if not (rise <= 0 or near):
            continue
        sure = rise <= 0 and state.problem.is_posterior and state.problem.potential.convex
        if (error := 0.0 if sure else _error(trial, accuracy)) == math.inf:
            continue
        # Anderson's error does not fall at every step, so it gets a few steps' grace.
        grace = 0 if rise <= 0 or error < 0.9 * best else int(state.memory["grace"]) + 1
        if not grace or (grace <= GRACE and error < 3 * best):
            kept = history[:, -1:] if attempt else history
            memory = {"history": kept, "best": np.array(best), "grace": np.array(grace)}
            return trial.remembering({**state.memory, **memory})
    return None


def fall_back(state: State, accuracy: float) -> State:
    """What the parallel scheme does when no proposal helps."""
    return sweep(state, accuracy).remembering({"history": state.memory["history"][:, :0]})


def gain(state: State, outlook: Outlook) -> float:
    """The most that recent moves exceeded the change they made to the Newton step.

    A mode that converges slowly is this many times further off than its step suggests.
    """
    history = state.memory.get("history")
    if history is None or not history.size:
        return 1.0
    now = np.array([outlook.point, outlook.newton])[:, None]
    moves, changes = np.abs((history - now) / outlook.units).max(2)
    return float(np.nan_to_num(moves / changes, nan=1.0).max().clip(1, MAX_GAIN))


def _proposals(outlook: Outlook, history: Array) -> Iterator[Array]:
    """Changes to ``outlook.point``, boldest first."""
    newton, units = outlook.newton, outlook.units
    # Far from the minimiser old iterates mislead.
    sizes = np.abs(history[1] / units).max(1)
    recent = history[:, sizes <= min(3.0, 1e3 * sizes[-1])]
    if recent.shape[1] > 1 and sizes[-1] <= 3:
        moves, changes = np.diff(recent, axis=1)
        mix = np.linalg.lstsq((changes / units).T, newton / units, rcond=1e-6)[0]
        yield newton - mix @ (moves + changes)
    yield newton
    for fraction in (0.3, 0.05):
        yield newton * np.repeat([fraction, 1.0], len(units) // 2)


def _moved(outlook: Outlook, change: Array) -> State:
    """The responses, shifted and stretched so that ``point`` changes by ``change``."""
    shifts, stretches = (change - outlook.plain).reshape(2, -1)
    parts = zip(
        outlook.state.problem.blocks,
        outlook.responses,
        shifts.tolist(),
        np.exp(stretches.clip(-3, 3)).tolist(),
        strict=True,
    )
    marginals = [displaced(block, r.marginal, *affine) for block, r, *affine in parts]
    return outlook.state.moved(dict(enumerate(marginals)))


def displaced(block: Block, marginal: Marginal, shift: float, stretch: float = 1.0) -> Marginal:
    """Shifted, and stretched unless it is made of atoms."""
    if isinstance(marginal, QuantileMarginal):
        return marginal.affine(shift, stretch)
    return Cloud(torch.clamp(marginal.nodes()[0] + shift, *block.interval))


def _value(state: State) -> float:
    try:
        value = objective(state)
    except DivergenceError:
        return math.inf
    return value if math.isfinite(value) else math.inf


def _error(state: State, accuracy: float) -> float:
    try:
        return Outlook.of(state, accuracy).error
    except DivergenceError:
        return math.inf
