"""The paper's proximal step of one block. On a line, W2 is the L² distance of quantiles."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.special import ndtri
from torch import Tensor

from wpcg.core.block import Block
from wpcg.core.energies import Entropy
from wpcg.core.errors import DivergenceError
from wpcg.core.fields import Field
from wpcg.core.marginals import Array, Cloud, Marginal, QuantileMarginal, as_array
from wpcg.core.potential import Average
from wpcg.core.solver import Update
from wpcg.numerics.newton import backtrack
from wpcg.solvers.atoms import free_gradient
from wpcg.solvers.quantile.adaptive import AdaptiveGibbs
from wpcg.solvers.quantile.energy import column, cross_curvature, evaluate, self_field
from wpcg.solvers.quantile.newton import Proximal

_FINE = np.linspace(-8, 8, 4001)
NEWTON_STEPS = 200  # a safety limit
TOLERANCE = 1e-10  # of the atoms' last move, over the distance that they have come
FOLDED = 1e-4  # the mass in a fold that is worth a warning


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
        terms, converged = self._terms(x), False
        if not np.isfinite(terms[:2]).all():
            raise DivergenceError(
                f"V or W is NaN or infinite where block {self.block.name!r} has mass"
            )
        first = x
        for _ in range(NEWTON_STEPS):
            step = self._direction(x, terms)
            travelled = np.abs(x - first).max()
            if converged := np.abs(step).max() <= TOLERANCE * travelled + 1e-15 * np.abs(x).max():
                break
            new, terms = self._search(x, terms, step)
            converged, x = np.abs(new - x).max() <= TOLERANCE * travelled, new
            if converged:
                break
        norm = float(np.sqrt(np.mean(self._free_gradient(x, terms) ** 2)))
        return Cloud(column(x, self.like)), norm, bool(converged)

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
        return free_gradient(terms[1], x, self.block.domain.lower, self.block.domain.upper)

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
        """Backtrack until the objective falls: each atom's own, unless they interact."""
        rounding = 20 * np.finfo(self.like.cpu().numpy().dtype).eps
        new, waiting = x, np.ones(len(x), bool)

        def trial(length: float) -> Array:
            nonlocal new, waiting
            new = np.where(waiting, self.block.domain.clip(x + length * step), new)
            found = self._terms(new)
            rise = found[0] - terms[0] - rounding * np.abs(terms[0])
            waiting = ~(rise <= 0) | ~np.isfinite(found[1])
            if self.block.interaction is not None:
                waiting[:] = not (rise.mean() <= 0 and np.isfinite(found[1]).all())
            return found

        found, _, accepted = backtrack(trial, lambda *_: not waiting.any(), tries=60)
        return (new, found) if accepted else (x, terms)


def gibbs_weight(block: Block) -> float:
    """The entropy's weight if the block's best response is exp(−V_j/weight); otherwise 0."""
    if isinstance(block.internal, Entropy) and block.interaction is None:
        return block.internal.weight
    return 0.0


def proximal_step(average: Average, j: int, tau: float, explicit: bool, accuracy: float) -> Update:
    """The paper's step of length τ or, if ``explicit``, the forward-backward one."""
    block, old, field = average.blocks[j], average.marginals[j], average.field(j)
    implicit, warning = None if explicit else field, None
    marginal: Marginal
    if isinstance(old, Cloud):
        x = as_array(old.points)[:, 0]
        x = x - tau * evaluate(field, x, old.points, 1)[1] if explicit else x
        marginal, gradient, converged = AtomStep(block, implicit, tau, x, old.points).solve(old)
    else:
        assert isinstance(old, QuantileMarginal)
        anchor, warning = _pushed(old, field, tau) if explicit else (_quantiles(old), None)
        problem = Proximal(block, implicit, tau, anchor)
        solved = problem.solve(old, accuracy)
        if not solved.convex and (weight := gibbs_weight(block)):
            # Newton's method is slow to carry mass over a barrier: start from the far side too.
            try:
                other = problem.solve(
                    AdaptiveGibbs(block.name, field, old, weight).solve(accuracy)[0], accuracy
                )
                solved = other if other.value < solved.value else solved
            except DivergenceError:
                pass
        marginal, gradient, converged = solved.marginal, solved.gradient, solved.converged
    if not converged:
        warning = f"A proximal step of block {block.name!r} was not solved fully; see `residual`."
    return Update(marginal, tau * gradient, warning=warning)


def _quantiles(marginal: QuantileMarginal) -> Callable[[Array], Array]:
    return lambda scores: marginal.link(marginal.at(scores))


def _pushed(
    old: QuantileMarginal, field: Field, tau: float
) -> tuple[Callable[[Array], Array], str | None]:
    """The quantile function of x − τV_j'(x), and a warning if that map folds."""

    def image(scores: Array) -> Array:
        x = _quantiles(old)(scores)
        return x - tau * evaluate(field, x, old.like, 1)[1]

    folds = np.diff(image(old.scores)) < 0
    if not folds.any():
        return image, None
    values = image(_FINE)
    order = np.argsort(values)
    mass = np.exp(-(_FINE[order] ** 2) / 2)
    mass /= mass.sum()
    below, above = mass.cumsum() - mass / 2, mass[::-1].cumsum()[::-1] - mass / 2
    ranks = np.copysign(ndtri(np.minimum(below, above)), below - above)
    warning = (
        "The explicit step x − τV'(x) folds, so forward-backward steps of this τ do not share "
        "WPCG's fixed point. Lower τ."
    )
    serious = old.weights.sum(0) @ folds > FOLDED
    return lambda scores: np.interp(scores, ranks, values[order]), warning if serious else None
