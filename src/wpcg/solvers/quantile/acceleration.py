"""Under ``step=auto``: best responses, recentred by Newton's step and Anderson's extrapolation.

The extrapolation is that of Walker and Ni (2011, SIAM J. Numer. Anal. 49), safeguarded by the
watchdog technique of Chamberlain, Powell, Lemaréchal and Pedersen (1982): a few steps in a row may
fail to improve on the best so far.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from wpcg.core.block import Block
from wpcg.core.errors import DivergenceError
from wpcg.core.marginals import Array, Cloud, Marginal, QuantileMarginal
from wpcg.core.marginals.quantile import normal_in_link
from wpcg.core.solver import Acceleration, Move, Solver, Update
from wpcg.core.state import State
from wpcg.solvers.quantile.basins import fit_gaussians, local_minima
from wpcg.solvers.quantile.energy import objective, quietly
from wpcg.solvers.quantile.linearization import (
    Linearization,
    all_responses,
    best_responses,
    location,
    sweep,
)
from wpcg.solvers.quantile.memory import QuantileState

DEPTH = 7  # iterations that Anderson's method remembers
WATCHDOG = 2  # steps in a row that may lower neither F nor the error
MAX_AMPLIFICATION = 30.0  # the most by which a slow mode may multiply the estimate of the error
UNLIMITED = 1e12  # τ over a block's variance, at which a step is its best response
NARROWINGS, NARROWER = 8, 1 / 30  # of a start so wide that only V's tails are felt
LOCAL = 3.0  # sds; iterates farther than this from the minimiser mislead the extrapolation
SHORTER = (0.3, 0.05)  # shares of Newton's shift that are tried when all of it fails
FLAT = 0.1  # a rise of F, in nats, that discretisation could explain
PROGRESS = 0.9  # a step has lowered the error if that is below this share of the least so far
SETBACK = 3.0  # and the watchdog lets no step pass whose error is this many times the least


@dataclass(frozen=True)
class QuantileAcceleration(Acceleration):
    batched = True

    accuracy: float

    def taus(self, state: State, simultaneous: bool) -> list[float]:
        return [UNLIMITED * (location(m)[1] ** 2 or 1.0) for m in state.marginals]

    @quietly
    def start(self, state: State) -> State:
        return _warm_start(state)

    @quietly
    def step(self, solver: Solver, state: State, move: Move) -> list[Update]:
        if move.potential is state.average and len(move.blocks) == len(state.marginals):
            responses = all_responses(state, self.accuracy)
        else:
            responses = best_responses(move.potential, move.blocks, self.accuracy)
        return [Update(response.marginal) for response in responses]

    @quietly
    def improve(self, before: State, after: State, simultaneous: bool) -> State:
        if not simultaneous:
            return _extrapolated(after, None, self.accuracy) or after
        if better := _extrapolated(before, after, self.accuracy):
            return better
        # Together the blocks overshot, so they respond in turn.
        return sweep(before, self.accuracy).remembering(history=before.memory.history[:, :0])


def _warm_start(state: State) -> State:
    """For a posterior, a Gaussian approximation; else the start, narrowed while that helps."""
    smooth = {j: m for j, m in enumerate(state.marginals) if isinstance(m, QuantileMarginal)}
    if state.problem.is_posterior and (laplace := state.problem.potential.laplace()) is not None:
        return _gaussians(state, smooth, *laplace)
    if state.problem.is_posterior and len(smooth) > 1 and not state.problem.potential.convex:
        fits = fit_gaussians(state)
        fitted = _gaussians(state, smooth, fits.centres[fits.best], fits.spreads[fits.best])
        if _value(fitted) < fits.values[fits.best] + 1e3 < math.inf:
            return fitted.remembering(modes=local_minima(fits))
    for _ in range(NARROWINGS if smooth and len(state.marginals) > 1 else 0):
        smooth = {j: m.affine(0.0, NARROWER) for j, m in smooth.items()}
        if _value(state) < _value(narrower := state.moved(smooth)):
            break
        state = narrower
    return state


def _gaussians(
    state: State, olds: dict[int, QuantileMarginal], centres: Array, spreads: Array
) -> State:
    parts = zip(olds.items(), centres.tolist(), spreads.tolist(), strict=True)
    return state.moved({j: normal_in_link(c, s, m.link, m.like) for (j, m), c, s in parts})


def _extrapolated(state: QuantileState, moved: State | None, accuracy: float) -> State | None:
    """The first proposal that lowers F, made by shifting and stretching the blocks' responses.

    The parallel scheme's step ``moved`` holds those responses. After it, a proposal may instead
    lower the error.
    """
    model, memory = Linearization.of(state, accuracy), state.memory
    responses = moved.marginals if moved else [r.marginal for r in model.responses]
    if not np.isfinite(model.newton).all():
        return None
    best = min(memory.best, model.error)
    now = np.array([model.point, model.newton])[:, None]
    history = np.concatenate([memory.history[:, 1 - DEPTH :], now], 1)
    for change in _proposals(model, history):
        trial = _moved(model, responses, change)
        rise = _value(trial) - _value(state)
        # F is too flat near its minimum to tell progress from discretisation error.
        near = moved is not None and rise < FLAT + 1e-6 * abs(_value(state)) < math.inf
        # Anderson's method is drawn to saddles too, so it must stay below one that was left.
        near = near and _value(trial) < memory.saddle
        if not (rise <= 0 or near):
            continue
        if (error := _error(trial, accuracy)) == math.inf:
            continue
        failures = 0 if rise <= 0 or error < PROGRESS * best else memory.failures + 1
        if not failures or (failures <= WATCHDOG and error < SETBACK * best):
            return trial.remembering(history=history, best=best, failures=failures)
    return None


def amplification(state: State, model: Linearization) -> float:
    """The most that recent moves exceeded the change they made to the Newton step.

    A mode that converges slowly is this many times further off than its step suggests.
    """
    if not (history := state.memory.history).size:
        return 1.0
    now = np.array([model.point, model.newton])[:, None]
    moves, changes = np.abs((history - now) / model.units).max(2)
    return float(np.nan_to_num(moves / changes, nan=1.0).max().clip(1, MAX_AMPLIFICATION))


def _proposals(model: Linearization, history: Array) -> Iterator[Array]:
    """Changes to ``model.point``, boldest first."""
    newton, units = model.newton, model.units
    sizes = np.abs(history[1] / units).max(1)
    recent = history[:, sizes <= LOCAL]
    if recent.shape[1] > 1 and sizes[-1] <= LOCAL:
        moves, changes = np.diff(recent, axis=1)
        mix = np.linalg.lstsq((changes / units).T, newton / units, rcond=1e-6)[0]
        yield newton - mix @ (moves + changes)
    yield newton
    for fraction in SHORTER:
        yield newton * np.repeat([fraction, 1.0], len(units) // 2)


def _moved(model: Linearization, responses: Sequence[Marginal], change: Array) -> State:
    """The responses, shifted and stretched so that ``point`` changes by ``change``."""
    shifts, stretches = (change - model.plain).reshape(2, -1)
    parts = zip(
        model.state.problem.blocks,
        responses,
        shifts.tolist(),
        np.exp(stretches).tolist(),
        strict=True,
    )
    marginals = [displaced(*part) for part in parts]
    return model.state.moved(dict(enumerate(marginals)))


def displaced(block: Block, marginal: Marginal, shift: float, stretch: float = 1.0) -> Marginal:
    """Shifted, and stretched unless it is made of atoms."""
    if isinstance(marginal, QuantileMarginal):
        return marginal.affine(shift, stretch)
    return Cloud(block.domain.clip(marginal.nodes()[0] + shift))


def _value(state: State) -> float:
    try:
        value = objective(state)
    except DivergenceError:
        return math.inf
    return value if math.isfinite(value) else math.inf


def _error(state: State, accuracy: float) -> float:
    try:
        return Linearization.of(state, accuracy).error
    except DivergenceError:
        return math.inf
