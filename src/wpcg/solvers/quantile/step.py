"""The paper's proximal step of one block. On a line, W2 is the L² distance of quantiles."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from wpcg.core.block import Block
from wpcg.core.energies import Entropy
from wpcg.core.errors import DivergenceError
from wpcg.core.fields import Field
from wpcg.core.marginals import Array, Cloud, Marginal, QuantileMarginal, as_array
from wpcg.core.potential import Average
from wpcg.core.solver import Update
from wpcg.solvers.quantile.atoms import AtomStep
from wpcg.solvers.quantile.bridge import evaluate
from wpcg.solvers.quantile.newton import Proximal
from wpcg.solvers.quantile.survey import Survey

_FINE = np.linspace(-8, 8, 4001)


def gibbs_weight(block: Block) -> float:
    """The entropy's weight if the block's best response is exp(−V_j/weight); otherwise 0."""
    plain = isinstance(block.internal, Entropy) and block.interaction is None
    return getattr(block.internal, "weight", 0.0) if plain else 0.0


def proximal_step(average: Average, j: int, tau: float, explicit: bool, accuracy: float) -> Update:
    """The paper's step of length τ or, if ``explicit``, the forward-backward one."""
    block, old, field = average.blocks[j], average.marginals[j], average.field(j)
    implicit, warning = None if explicit else field, None
    marginal: Marginal
    if isinstance(old, Cloud):
        x = as_array(old.points)[:, 0]
        x = x - tau * evaluate(field, x, old.points, 1)[1] if explicit else x
        marginal, gradient, settled = AtomStep(block, implicit, tau, x, old.points).solve(old)
    else:
        assert isinstance(old, QuantileMarginal)
        anchor, warning = _pushed(old, field, tau) if explicit else (_quantiles(old), None)
        problem = Proximal(block, implicit, tau, anchor)
        solved = problem.solve(old, accuracy)
        if not solved.convex and (weight := gibbs_weight(block)):
            # Newton's method is slow to carry mass over a barrier: start from the far side too.
            try:
                other = problem.solve(
                    Survey(block.name, field, old, weight).gibbs(accuracy)[0], accuracy
                )
                solved = other if other.value < solved.value else solved
            except DivergenceError:
                pass
        marginal, gradient, settled = solved.marginal, solved.gradient, solved.settled
    if not settled:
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
    serious = old.weights.sum(0) @ folds > 1e-4
    return lambda scores: np.interp(scores, ranks, values[order]), warning if serious else None
