"""The problems whose answer is a posterior."""

from typing import TYPE_CHECKING, Any

from wpcg.core.problem import Problem

if TYPE_CHECKING:
    from wpcg.applications.posteriors.inference.posterior import Posterior
    from wpcg.applications.posteriors.inference.target import Target


class BayesianModel(Problem):
    """A statistical model. ``minimize`` gives its mean-field fit, and ``infer`` its posterior.

    Attributes:
        level: Of the intervals that a run prints and stores.
    """

    level: float = 0.95

    def posterior_target(self) -> "Target | None":
        """The density that ``infer`` samples, if there is a better one than the blocks' exp(−V)."""
        return None

    def sample_posterior(
        self, draws: int, seed: int, effort: float, bar: Any
    ) -> "Posterior | None":
        """Draws by a sampler that exploits the model's structure, if it has one."""
        return None
