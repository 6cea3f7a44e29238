"""ρ ∝ exp(−V_j/weight) of any shape: find where its mass is, then resolve it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from wpcg.core.errors import DivergenceError
from wpcg.core.fields import Field
from wpcg.core.marginals import Array, QuantileMarginal
from wpcg.solvers.quantile.energy import evaluate
from wpcg.solvers.quantile.gibbs import REFINE_ABOVE, tabulate, to_marginals

DEPTH = 28.0  # a log mass this far below the peak's is nothing
MAX_POINTS = 8193
SEARCHES, REFINEMENTS = 400, 40  # safety limits on rounds of looking for mass, and of halving cells
STEEP = 4.0  # a change of log density between two points that may hide a peak
CELL = 0.12  # the first cells' length, in sds of a Gaussian; shorter saves later halvings
_QUARTERS = np.array([0.25, 0.5, 0.75])
_OUTWARD = 2 ** (np.arange(1, 9) / 4)


@dataclass
class AdaptiveGibbs:
    """A block's Gibbs density, tabulated on a mesh in y that grows and is refined where needed."""

    name: str
    field: Field
    old: QuantileMarginal
    weight: float

    def solve(self, accuracy: float, hints: Array | None = None) -> tuple[QuantileMarginal, float]:
        """The density and its error. The search starts from the old knots and ``hints``."""
        y = self.old.values[:: 1 + len(self.old.values) // 400]
        y = np.unique(np.append(y, [] if hints is None else hints).clip(*self.old.link.reach))
        y, energy = self._search(y, self._energy(y))
        temperature = self._temperature(energy)
        logs = self._logs(y, energy, temperature)
        self._check(y, logs)
        marginal, error = self._resolve(
            _edges(y, logs), lambda at: self._logs(at, self._energy(at), temperature), accuracy
        )
        return marginal, error if temperature == self.weight else 1.0

    def _energy(self, y: Array) -> Array:
        values = evaluate(self.field, self.old.link(y), self.old.like)[0]
        return np.where(np.isfinite(values), values, np.inf)

    def _temperature(self, energy: Array) -> float:
        """The weight, raised while V is so large that its rounding would swamp the density."""
        return max(self.weight, 100 * torch.finfo(self.old.like.dtype).eps * abs(energy.min()))

    def _logs(self, y: Array, energy: Array, temperature: float) -> Array:
        return self.old.link.log_slope(y) - energy / temperature

    def _search(self, y: Array, energy: Array) -> tuple[Array, Array]:
        """Widen until both tails have died, and zoom in on every peak and slope that has mass."""
        if not np.isfinite(energy).any():
            raise DivergenceError(f"V is NaN or infinite wherever block {self.name!r} has mass")
        for _ in range(SEARCHES):
            logs = self._logs(y, energy, self._temperature(energy))
            new = np.concatenate([self._further(y, logs), _finer(y, logs)])
            if not len(new) or len(y) > MAX_POINTS:
                break
            y, first = np.unique(np.concatenate([y, new]), return_index=True)
            energy = np.concatenate([energy, self._energy(new)])[first]
        return y, energy

    def _further(self, y: Array, logs: Array) -> Array:
        alive, middle = _log_mass(y, logs) > -DEPTH, self.old.location[0]
        new = [
            (middle + (y[end] - middle) * _OUTWARD).clip(*self.old.link.reach)
            for end, reach in zip((0, -1), self.old.link.reach, strict=True)
            if alive[end] and y[end] != reach
        ]
        return np.concatenate([np.empty(0), *new])

    def _check(self, y: Array, logs: Array) -> None:
        mass, link = _log_mass(y, logs), self.old.link
        broken = ~np.isfinite(logs)
        beside = np.append(broken[1:], False) | np.append(False, broken[:-1])
        edge = np.where(beside, mass, -np.inf)
        edge[[0, -1]] = mass[[0, -1]]
        if edge.max() < -9:
            return
        where = int(edge.argmax())
        x = float(link(y[where : where + 1])[0])
        if beside[where] and abs(x) < 1e30:
            raise DivergenceError(
                f"V is NaN or infinite next to {self.name} = {x:.6g}, where that block has mass; "
                "if the parameter is restricted, give its block bounds"
            )
        side = link.lower if y[where] < y[logs.argmax()] or where == 0 else link.upper
        raise DivergenceError(
            f"the mass of block {self.name!r} escapes towards {side:g}, so there is no minimiser; "
            "for a posterior, it is improper and needs a proper prior"
        )

    def _resolve(
        self, edges: Array, logs_at: Callable[[Array], Array], accuracy: float
    ) -> tuple[QuantileMarginal, float]:
        """Halve the worst cells until the quantile function is accurate."""
        y = np.interp(np.arange(2 * len(edges) - 1) / 2, np.arange(len(edges)), edges)
        logs = logs_at(y)
        for _ in range(REFINEMENTS):
            table = tabulate(y[None], logs[None])
            errors = table.errors[0]
            cells = 2 * np.flatnonzero(
                (errors > REFINE_ABOVE * accuracy / len(errors))
                & (np.diff(y[::2]) > 1e-12 * abs(y[1::2]))
            )
            if errors.sum() <= accuracy or not len(cells) or len(y) + 2 * len(cells) > MAX_POINTS:
                break
            places = np.concatenate([cells + 1, cells + 2])
            new = (y[places - 1] + y[places]) / 2
            y, logs = np.insert(y, places, new), np.insert(logs, places, logs_at(new))
        else:
            table = tabulate(y[None], logs[None])
        scores = table.scores[0]
        # Across an empty gap between modes the score stands still, and one cell must span it.
        keep = np.append(True, np.diff(scores) > 1e-11) & (np.abs(scores) < 8.5)
        if keep.sum() < 3 or not np.isfinite(table.sd[0]):
            raise DivergenceError(f"block {self.name!r} has become too narrow for floating point")
        marginal = to_marginals(scores[None, keep], y[None, ::2][:, keep], table, [self.old])[0]
        return marginal, float(table.errors.sum())


def _log_mass(y: Array, logs: Array) -> Array:
    """Roughly the log mass around each point, relative to the peak's; it counts far tails in."""
    peak = logs.argmax()
    width = np.diff(y)[np.maximum(logs[1:], logs[:-1]) > logs[peak] - 1].sum()
    return logs - logs[peak] + np.log1p(np.abs(y - y[peak]) / width)


def _finer(y: Array, logs: Array) -> Array:
    """New points inside the intervals that may hide mass."""
    alive, rise, gaps = _log_mass(y, logs) > -DEPTH, np.diff(logs), np.diff(y)
    split = (alive[1:] | alive[:-1]) & (
        np.abs(rise) > STEEP - np.maximum(logs[1:], logs[:-1]) / 1e13
    )
    # A local maximum, however low it looks, may be the flank of a mode between two points.
    up, down = rise[:-1], -rise[1:]
    summit = (up >= 0) & (down >= 0) & (np.maximum(up, down) > 0.2 + 1e-12 * np.abs(logs[1:-1]))
    gain = np.maximum(up * gaps[1:] / gaps[:-1], down * gaps[:-1] / gaps[1:])
    summit &= logs[1:-1] + 10 * gain > logs.max() - DEPTH
    split[1:] |= summit
    split[:-1] |= summit
    split &= gaps > 1e-13 * np.abs(y[1:]) + 1e-200
    return (y[:-1][split, None] + gaps[split, None] * _QUARTERS).ravel()


def _edges(y: Array, logs: Array) -> Array:
    """Cells of about equal length in √(depth of the density): for a Gaussian, a uniform grid."""
    alive = np.flatnonzero(_log_mass(y, logs) > -DEPTH)
    span = slice(max(alive[0] - 1, 0), alive[-1] + 2)
    y, logs = y[span], logs[span]
    y, logs = y[np.isfinite(logs)], logs[np.isfinite(logs)]
    floor = logs[_log_mass(y, logs) > -DEPTH].min() - 4
    depth = np.sqrt(2 * (logs.max() - np.maximum(logs, floor)))
    arc = np.append(0, (np.abs(np.diff(depth)) + 2 * np.diff(y) / (y[-1] - y[0])).cumsum())
    cells = int(np.clip(arc[-1] / CELL, 32, MAX_POINTS // 8))
    return np.unique(np.interp(np.linspace(0, arc[-1], cells + 1), arc, y))
