"""The proximal step of a block without internal energy: each atom moves, and may merge."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from torch import Tensor

from wpcg.core.block import Block
from wpcg.core.errors import DivergenceError
from wpcg.core.fields import Field
from wpcg.core.marginals import Array, Cloud, as_array
from wpcg.solvers.quantile.bridge import column, cross_curvature, evaluate, self_field


@dataclass(frozen=True)
class AtomStep:
    """Minimises the mean of V_j(x) + (x − anchor)²/(2τ), plus W, by projected Newton steps."""

    block: Block
    field: Field | None
    tau: float
    anchor: Array
    like: Tensor

    def solve(self, start: Cloud) -> tuple[Cloud, float, bool]:
        """The new atoms, the norm of the gradient left, and whether the method converged."""
        x = as_array(start.points)[:, 0]
        terms, settled = self._terms(x), False
        if not np.isfinite(terms[:2]).all():
            raise DivergenceError(
                f"V or W is NaN or infinite where block {self.block.name!r} has mass"
            )
        first = x
        for _ in range(200):
            step = self._direction(x, terms)
            travelled = np.abs(x - first).max()
            if settled := np.abs(step).max() <= 1e-10 * travelled + 1e-15 * np.abs(x).max():
                break
            new, terms = self._search(x, terms, step)
            settled, x = np.abs(new - x).max() <= 1e-10 * travelled, new
            if settled:
                break
        norm = float(np.sqrt(np.mean(self._free_gradient(x, terms) ** 2)))
        return Cloud(column(x, self.like)), norm, bool(settled)

    def _terms(self, x: Array) -> Array:
        """Each atom's share of the objective, and its two derivatives."""
        pull = (x - self.anchor) / self.tau
        terms = np.array([pull * (x - self.anchor) / 2, pull, np.full_like(x, 1 / self.tau)])
        if self.field is not None:
            terms += evaluate(self.field, x, self.like, 2)
        if self.block.interaction is not None:
            own = self_field(self.block.interaction, x, np.full_like(x, 1 / len(x)), self.like)
            value, slope, bend = evaluate(own, x, self.like, 2)
            terms += value / 2, slope, np.nan_to_num(bend, posinf=0.0, neginf=0.0)
        return terms

    def _free_gradient(self, x: Array, terms: Array) -> Array:
        lower, upper = self.block.domain.lower, self.block.domain.upper
        return terms[1] * ~(((x <= lower) & (terms[1] > 0)) | ((x >= upper) & (terms[1] < 0)))

    def _direction(self, x: Array, terms: Array) -> Array:
        gradient = self._free_gradient(x, terms)
        # Where there is no curvature, the step is as long as the atoms are far from the origin.
        floor = 1e-3 * np.abs(gradient) / (1 + np.abs(x)) + 1e-300
        curvature = np.maximum(np.abs(np.nan_to_num(terms[2])), floor)
        if self.block.interaction is not None and (gradient == terms[1]).all():
            weights = np.full_like(x, len(x) ** -0.5)
            cross = cross_curvature(self.block.interaction, x, weights, self.like)
            for damping in () if cross is None else (1e-9, 1e-3, 1e-1, 1):
                matrix = cross + np.diag(terms[2] + damping * curvature.max())
                _, step, failed = lapack.dposv(matrix, -gradient)
                if not failed:
                    return np.asarray(step)
        return -gradient / curvature

    def _search(self, x: Array, terms: Array, step: Array) -> tuple[Array, Array]:
        """Halve steps until the objective falls: each atom's own, unless they interact."""
        rounding = 20 * np.finfo(self.like.cpu().numpy().dtype).eps
        for _ in range(60):
            new = self.block.domain.clip(x + step)
            found = self._terms(new)
            rise = found[0] - terms[0] - rounding * np.abs(terms[0])
            if self.block.interaction is not None:
                rise = np.full_like(rise, rise.mean())
            bad = ~(rise <= 0) | ~np.isfinite(found[1])
            if not bad.any():
                return new, found
            step = np.where(bad, step / 2, step)
        return x, terms
